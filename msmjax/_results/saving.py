"""Writes tables and figures atomically, with users' text kept as text."""

import json
import os
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
_SHEET_ROWS = 1_048_575
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]+")


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A scratch file beside `path`, which replaces it only if the block succeeds."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix.lower()}")
    try:
        yield scratch
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def _inert(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    runs = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if runs else value


def csv_text(frame: pd.DataFrame, path: Path | None = None, separator: str = ",") -> str | None:
    safe = frame.rename(columns=_inert)
    for name in safe.columns[[dtype.kind == "O" for dtype in safe.dtypes]]:
        changed = {v: _inert(v) for v in safe[name].unique() if _inert(v) is not v}
        if changed:
            safe[name] = safe[name].astype(object).replace(changed)
    return safe.to_csv(path, index=False, sep=separator, lineterminator="\n")


def json_text(frame: pd.DataFrame) -> str:
    """A list of rows. pandas' own writer would round to 15 decimals."""
    finite = frame.replace([float("inf"), -float("inf")], ["Infinity", "-Infinity"])
    rows = finite.astype(object).where(frame.notna(), None).to_dict("records")
    return json.dumps(rows, ensure_ascii=False, default=str)


def _write_xlsx(frame: pd.DataFrame, path: Path) -> None:
    if len(frame) > _SHEET_ROWS:
        raise ValueError(
            f"A sheet holds {_SHEET_ROWS:,} rows and this table has {len(frame):,}. "
            "Write .csv or .parquet instead."
        )
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        frame.to_excel(writer, index=False, sheet_name="result")
        for row in writer.sheets["result"].iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    # A Parquet column has one type, and labels may mix numbers with text.
    mixed = {c: "string" for c in frame if frame[c].dtype == object}
    frame.astype(mixed).to_parquet(path, index=False, engine="pyarrow")


_WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    ".csv": csv_text,
    ".tsv": lambda frame, path: csv_text(frame, path, "\t"),
    ".json": lambda frame, path: path.write_text(json_text(frame) + "\n", encoding="utf-8"),
    ".parquet": _write_parquet,
    ".xlsx": _write_xlsx,
}
_EXTRAS = {".parquet": "arrow", ".xlsx": "excel"}


def save_frame(frame: pd.DataFrame, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise ValueError(
            f"Cannot tell the format of {path}. End a table's name in {', '.join(_WRITERS)}, "
            f"and a plot's in {', '.join(FIGURE_SUFFIXES)}."
        )
    with atomically(path) as scratch:
        try:
            _WRITERS[suffix](frame, scratch)
        except ImportError as error:
            raise ImportError(
                f"Writing {suffix} files needs another package. In your clone of msmjax, run: "
                f'pip install ".[{_EXTRAS[suffix]}]"'
            ) from error


def save_figure(figure: "Figure", path: Path) -> None:
    from matplotlib import pyplot

    try:
        with atomically(path) as scratch:
            figure.savefig(scratch, dpi=150)
    finally:
        pyplot.close(figure)
