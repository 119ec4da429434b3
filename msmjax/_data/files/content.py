"""The bytes of a path, of standard input or of an open file, unpacked and within the limit."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from msmjax._base.errors import DataError, listed
from msmjax._data.files.support import limit_bytes, reading

# A path, "-" for standard input, or an open file.
PathOrFile = str | os.PathLike[str] | IO[bytes] | IO[str]
_PACKED: tuple[tuple[bytes, Callable[[IO[bytes]], io.BufferedIOBase]], ...] = (
    (rb"\x1f\x8b", gzip.open),
    (rb"BZh[1-9]1AY", bz2.open),
    (rb"\xfd7zXZ", lzma.open),
)
_MOST_LAYERS = 3


def content(source: PathOrFile) -> tuple[bytes, Path | None]:
    """The bytes, and the path of an ordinary file that holds just those, if there is one."""
    data, path = _stored(source)
    for _ in range(_MOST_LAYERS):
        with reading("a compressed file"):
            inner = _unpacked(data)
        if inner is None:
            return data, path
        data, path = inner, None
    raise DataError("The file is compressed several times over. Unpack it first.")


def _stored(source: PathOrFile) -> tuple[bytes, Path | None]:
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("Nothing was piped to standard input. Pipe a table in, or give a path.")
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        with reading("text"):
            return b"".join(_chunks(source.read)), None
    try:
        path = Path(source).expanduser()
        limit_bytes(path.stat().st_size)
        with path.open("rb") as file:
            if path.is_file() and not path.is_symlink():
                return file.read(), path.absolute()
            return b"".join(_chunks(file.read)), None
    except DataError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot open {str(source)[:200]!r}: {reason}. Check the path.") from None


def _chunks(read: Callable[[int], bytes | str]) -> Iterator[bytes]:
    size = 0
    while chunk := read(2**22):
        size += len(chunk)
        limit_bytes(size)
        yield chunk.encode() if isinstance(chunk, str) else chunk


def _unpacked(data: bytes) -> bytes | None:
    """None when the data is not packed, or is a workbook."""
    for signature, unpack in _PACKED:
        if re.match(signature, data):
            # Measure first, keeping nothing, so that an oversized file takes no memory.
            with unpack(io.BytesIO(data)) as file:
                for _ in _chunks(file.read):
                    pass
                file.seek(0)
                return file.read()
    if not data.startswith(b"PK\x03\x04"):
        return None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never returns more than a member's stated size.
        limit_bytes(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not re.match(r"__MACOSX/|.*/$", name)]
        if "[Content_Types].xml" in names:
            return None
        if len(names) != 1:
            raise DataError(f"The archive holds {listed(names)}. Give one table, as CSV or .xlsx.")
        with archive.open(names[0]) as member:
            return b"".join(_chunks(member.read))
