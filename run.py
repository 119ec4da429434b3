#!/usr/bin/env python3
"""Runs msmjax from this clone, after installing it into .venv if that is missing or stale.

python3 run.py transitions --dataset colon    any msmjax command
python3 run.py test                           the tests; further arguments go to pytest
python3 run.py lint                           ruff, mypy and import-linter
python3 run.py benchmark                      the benchmarks
"""

import hashlib
import os
import subprocess
import sys
import venv
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = Path(os.environ.get("MSMJAX_VENV") or ROOT / ".venv").resolve()
PROGRAMS = HOME / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(PROGRAMS / ("python.exe" if os.name == "nt" else "python"))


def install(extra: str) -> None:
    stamp = HOME / f"installed-{extra or 'package'}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {HOME}. This happens once, and takes a minute.", file=sys.stderr)
    # Debian ships Python without ensurepip; its own pip can then fill the environment.
    own_pip = find_spec("ensurepip") is not None
    if not own_pip and find_spec("pip") is None:
        sys.exit("This Python has no pip. On Debian or Ubuntu: sudo apt install python3-venv")
    if not (HOME / "pyvenv.cfg").exists():
        venv.create(HOME, with_pip=own_pip, symlinks=os.name != "nt")
    pip = [PYTHON, "-m", "pip"] if own_pip else [sys.executable, "-m", "pip", "--python", PYTHON]
    options = ["--quiet", "--disable-pip-version-check", "--editable"]
    target = f"{ROOT}[{extra}]" if extra else str(ROOT)
    if subprocess.call([*pip, "install", *options, target], stdout=sys.stderr):
        sys.exit("The installation failed; pip's message is above.")
    stamp.write_text(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("msmjax needs Python 3.11 or newer.")
    task, rest = arguments[0] if arguments else "", arguments[1:]
    install(task if task in ("test", "lint") else "")
    tasks = {
        "test": [[PYTHON, "-m", "pytest", "-q", "-n", "auto", "--maxprocesses=8", *rest]],
        "lint": [
            [PYTHON, "-m", "ruff", "check"],
            [PYTHON, "-m", "ruff", "format", "--check"],
            [PYTHON, "-m", "mypy"],
            [str(PROGRAMS / "lint-imports")],
        ],
        "benchmark": [[PYTHON, "-m", "experiments.benchmarks", *rest]],
    }
    if task not in tasks:
        return subprocess.call([PYTHON, "-m", "msmjax", *arguments])
    failures = [subprocess.call(command, cwd=ROOT) != 0 for command in tasks[task]]
    return int(any(failures))


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
