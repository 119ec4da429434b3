"""Flags whose text is a list, a mapping or a path."""

import os
import re
import sys
from pathlib import Path
from typing import Any

import click


class Names(click.ParamType):
    name = "a,b,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if not isinstance(value, str):
            return value
        # A backslash keeps a comma inside a name.
        return [part.replace(r"\,", ",").strip() for part in re.split(r"(?<!\\),", value)]


class Codes(Names):
    name = "a,b,...|column=a,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        parts = super().convert(value, param, ctx)
        pairs = [part.partition("=") for part in parts]
        if not all(column and equals for column, equals, _ in pairs):
            return parts
        columns = dict.fromkeys(column for column, _, _ in pairs)
        return {name: [code for column, _, code in pairs if column == name] for name in columns}


class Numbers(Names):
    name = "x,y,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return [float(part) for part in super().convert(value, param, ctx)]
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers such as 365,730.", param, ctx)


class Renames(Names):
    name = "ours=yours,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        pairs = [part.partition("=") for part in super().convert(value, param, ctx)]
        if not all(name and equals for name, equals, _ in pairs):
            self.fail(f"{value!r} is not a list such as time1=relapse,Stime=days.", param, ctx)
        return {name.strip(): column.strip() for name, _, column in pairs}


class Given(Numbers):
    name = "column=x,y,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        column, equals, numbers = value.rpartition("=")
        if not column or not equals:
            self.fail(f"{value!r} is not of the form age=40,68.", param, ctx)
        return {column.strip(): super().convert(numbers, param, ctx)}


class NumberOrWord(click.ParamType):
    name = "number|word"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return float(value)
        except ValueError:
            return value


class OutputPath(click.Path):
    """Checked before any work starts."""

    def __init__(self, *suffixes: str) -> None:
        super().__init__(dir_okay=False, writable=True, path_type=Path)
        self.suffixes = suffixes

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        path = Path(str(super().convert(os.path.expanduser(value), param, ctx)))
        if path.suffix.lower() not in self.suffixes:
            self.fail(f"{path} must end in one of {', '.join(self.suffixes)}.", param, ctx)
        if not path.parent.is_dir():
            self.fail(f"the folder {path.parent} does not exist.", param, ctx)
        return path


def _identity(path: str | Path) -> tuple[int, int] | str | None:
    """The same for every name of one file: links, ~, and other letter case where that is alike."""
    try:
        found = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(os.path.expanduser(path))
    except (OSError, ValueError, AttributeError):
        found = None
    if found is not None and found.st_ino:
        return found.st_dev, found.st_ino
    return None if path == "-" else os.path.realpath(os.path.expanduser(path))


def refuse_overwriting(*more_outputs: Path) -> None:
    """No output of the running command may be one of its inputs, or another of its outputs."""
    ctx = click.get_current_context()
    given = ctx.params
    checkpoint = given.get("checkpoint")
    inputs = {
        "the checkpoint's own file": checkpoint and checkpoint / "study.json",
        "the file of new patients": given.get("new_data"),
        "the input file": given.get("file"),
    }
    taken = {_identity(path): what for what, path in inputs.items() if path}
    outputs = [
        (option.opts[0], given[str(option.name)])
        for option in ctx.command.params
        if isinstance(option.type, OutputPath) and given[str(option.name)]
    ]
    for flag, path in [*outputs, *(("--plot", path) for path in more_outputs)]:
        if (identity := _identity(path)) in taken:
            raise click.UsageError(f"{path} is {taken[identity]}. Choose another name.")
        taken[identity] = f"the same file as that of {flag}"
