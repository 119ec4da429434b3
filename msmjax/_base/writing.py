"""Writes a file whole or not at all, and keeps what protected the file that it replaces."""

import errno
import hashlib
import os
import re
import shutil
import stat
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

_ACL = "system.posix_acl_access"


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A scratch file, whose content becomes that of `path` only if the block succeeds."""
    path = Path(os.path.expanduser(path))
    old, target = _existing(path), Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    is_ordinary = old is None or stat.S_ISREG(old.st_mode)
    folder = target.parent if is_ordinary else path.parent
    scratch = folder / f".{uuid.uuid4().hex}.part"
    try:
        # Only its owner can read it until it has the old file's rights.
        scratch.touch(0o666 if old is None else 0o600, exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
            # A rename would cut a file off from its other names, and would replace a pipe.
            in_place = old is not None and not (
                is_ordinary and old.st_nlink == 1 and _took_rights(scratch, target, old)
            )
            if in_place:
                with path.open("wb") as same_file:
                    shutil.copyfileobj(file, same_file)
        if not in_place:
            os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _existing(path: Path) -> os.stat_result | None:
    try:
        old = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    if stat.S_ISDIR(old.st_mode):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    if not os.access(path, os.W_OK):
        raise PermissionError(
            f"Cannot write {path}: it is read-only. Choose another name, or make it writable."
        )
    return old


def _took_rights(scratch: Path, target: Path, old: os.stat_result) -> bool:
    """Whether the scratch file could be given the owner, group, ACL and mode of the old one."""
    try:
        new = scratch.stat()
        if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
            os.chown(scratch, old.st_uid, old.st_gid)
        names = _attribute_names(target)
        if _ACL in _attribute_names(scratch):
            # It came from the folder's default, and could let in more people than the old file.
            os.removexattr(scratch, _ACL)
        for name in names:
            os.setxattr(scratch, name, os.getxattr(target, name))
        scratch.chmod(stat.S_IMODE(old.st_mode))
    except OSError:
        return False
    return True


def _attribute_names(path: Path) -> list[str]:
    """Only Linux shows them to Python, and not on every file system."""
    with suppress(OSError, AttributeError):
        return os.listxattr(path)
    return []


def subfolder(checkpoint: str | os.PathLike[str], design: Mapping[str, object]) -> Path:
    """A scenario's folder in a checkpoint is named by its labels, and not by its number, so that
    others can be added."""
    # A folder that is itself called ~ may hold a study that was begun.
    folder = Path(checkpoint if os.path.isdir(checkpoint) else os.path.expanduser(checkpoint))
    if not design:
        return folder
    text = ",".join(f"{name}={value}" for name, value in sorted(design.items()))
    readable = re.sub(r"[^A-Za-z0-9=,.]+", "_", text)[:80]
    return folder / f"{readable}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
