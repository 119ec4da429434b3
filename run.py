#!/usr/bin/env python3
"""Runs msmjax from this clone, after installing it into .venv if that is missing or stale.

python3 run.py transitions --dataset colon    any msmjax command
python3 run.py test                           the tests; further arguments go to pytest
python3 run.py test --lowest                  the same at the lower bounds of pyproject.toml
python3 run.py lint                           ruff, mypy and import-linter
python3 run.py benchmark                      the benchmarks

MSMJAX_VENV names another place for .venv. The lower bounds get their own, with -lowest added.
"""

import hashlib
import os
import re
import subprocess
import sys
import venv
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = Path(os.environ.get("MSMJAX_VENV") or ROOT / ".venv").resolve()


def program(home: Path, name: str) -> str:
    return str(home / "Scripts" / f"{name}.exe" if os.name == "nt" else home / "bin" / name)


def lowest_pins() -> list[str]:
    """Each requirement that has a lower bound, held to exactly that version."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    bounds = (re.match(r"([\w.-]+).*?>=\s*([\w.]+)", line) for group in groups for line in group)
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


def install(home: Path, extra: str, pins: list[str]) -> None:
    stamp, python = home / f"installed-{extra or 'package'}", program(home, "python")
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {home}. This happens once, and takes a minute.", file=sys.stderr)
    # Debian ships Python without ensurepip; its own pip can then fill the environment.
    own_pip = find_spec("ensurepip") is not None
    if not own_pip and find_spec("pip") is None:
        sys.exit("This Python has no pip. On Debian or Ubuntu: sudo apt install python3-venv")
    if not (home / "pyvenv.cfg").exists():
        venv.create(home, with_pip=own_pip, symlinks=os.name != "nt")
    pip = [python, "-m", "pip"] if own_pip else [sys.executable, "-m", "pip", "--python", python]
    options = ["--quiet", "--disable-pip-version-check"]
    if pins:
        (home / "lowest.txt").write_text("\n".join(pins) + "\n")
        options += ["--constraint", str(home / "lowest.txt")]
    target = f"{ROOT}[{extra}]" if extra else str(ROOT)
    if subprocess.call([*pip, "install", *options, "--editable", target], stdout=sys.stderr):
        sys.exit("The installation failed; pip's message is above.")
    stamp.write_text(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("msmjax needs Python 3.11 or newer.")
    task, rest = arguments[0] if arguments else "", arguments[1:]
    extra, home, pins = task if task in ("test", "lint") else "", HOME, []
    if task == "test" and "--lowest" in rest:
        if sys.version_info >= (3, 12):
            sys.exit("The lowest versions include that of Python. Run this with python3.11.")
        rest.remove("--lowest")
        home, pins = HOME.with_name(f"{HOME.name}-lowest"), lowest_pins()
    install(home, extra, pins)
    python = program(home, "python")
    tasks = {
        "test": [[python, "-m", "pytest", "-q", "-n", "auto", "--maxprocesses=8", *rest]],
        "lint": [
            [python, "-m", "ruff", "check"],
            [python, "-m", "ruff", "format", "--check"],
            [python, "-m", "mypy"],
            [program(home, "lint-imports")],
        ],
        "benchmark": [[python, "-m", "experiments.benchmarks", *rest]],
    }
    if task not in tasks:
        return subprocess.call([python, "-m", "msmjax", *arguments])
    failures = [subprocess.call(command, cwd=ROOT) != 0 for command in tasks[task]]
    return int(any(failures))


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
