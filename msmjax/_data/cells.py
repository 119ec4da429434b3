"""Columns as numbers, labels and ids. Text is interpreted once per distinct value."""

import re
import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd

from msmjax._base.errors import DataError
from msmjax._data.number_text import parse_numbers
from msmjax._data.spellings import MISSING_NUMBER, MISSING_TEXT
from msmjax._data.table import RowFloats, RowInts, RowMask, Table

_WHOLE = re.compile(r"-?[0-9]{1,15}(?:[.,]0{1,2})?")
_FRACTION = re.compile(r"-?[0-9]{1,9}\.[0-9]{0,5}[1-9]")
# The apostrophe that keeps a spreadsheet from running a label such as -ve or =1.
_FORMULA_GUARD = re.compile(r"^'(?=\s*[-+=@])")
# Stata and SAS write numbers beyond this for a missing value, and sums of them overflow.
_HUGE = 1e100


def tidy(text: str) -> str:
    return _FORMULA_GUARD.sub("", unicodedata.normalize("NFC", text).strip().strip("\ufeff\u200b"))


def split_list(text: str) -> list[str]:
    """The items of "a,b". A backslash keeps a comma inside an item."""
    return [item.replace(r"\,", ",") for item in re.split(r"(?<!\\),", text)]


def not_matching(found: list, pattern: str) -> list[int]:
    """Positions to look at one by one: all of a short list, else those that miss the pattern."""
    if len(found) < 1000:
        return list(range(len(found)))
    matches = pd.Series(found).astype(str).str.fullmatch(pattern).to_numpy(bool, na_value=False)
    return np.flatnonzero(~matches).tolist()


def label(cell: Hashable) -> Hashable | None:
    """One form for 2, 2.0 and " 2", so that columns of different types agree; None if missing."""
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, str):
        cell = tidy(cell)
        if _WHOLE.fullmatch(cell):
            return int(cell.replace(",", ".").partition(".")[0])
        if _FRACTION.fullmatch(cell):
            return float(cell)
        return None if cell.lower() in MISSING_TEXT else cell
    if isinstance(cell, bool | float) and float(cell).is_integer() and abs(cell) < 1e15:
        return int(cell)
    return cell


def distinct(column: pd.Series) -> tuple[RowInts, list]:
    """Each row's position in a list of the distinct values; -1 where the cell is empty."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.array.codes.astype(int), column.dtype.categories
        occurs = np.zeros(len(values) + 1, bool)
        for part in (codes[:4096], codes):
            occurs[part] = True
            if occurs[:-1].all():
                return codes, values.tolist()
    codes, values = factorize(column)
    return codes, values.tolist()


def factorize(column: pd.Series) -> tuple[RowInts, pd.Index]:
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {column.name!r} holds lists. Give each cell one value.") from None


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iufb"


def floats(column: pd.Series) -> RowFloats:
    if not isinstance(column.dtype, np.dtype):
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype == np.float32:
        # Stata's default type. Its 0.1 is the 0.1 that the user will ask about.
        values, codes = np.unique(column.to_numpy(), return_inverse=True)
        return values.astype(str).astype(float)[codes]
    # A copy: Histories must not change with the caller's frame.
    return np.array(column.values, float)


def numbers(table: Table, role: str) -> RowFloats:
    """NaN where the cell is empty."""
    column = table.take(role)
    if is_numeric(column) and column.dtype.kind != "b":
        return floats(column)
    codes, cells = distinct(column)
    values, unreadable = parse_numbers(cells, table.options.decimal, table.name(role))
    fix = "Write a plain number, with no unit or note."
    table.refuse_values(np.append(unreadable, False)[codes], role, "is not a number", fix)
    return np.append(values, np.nan)[codes]


def require_amounts(
    table: Table, role: str, values: RowFloats, *, may_be_empty: bool = False
) -> None:
    """Refuse numbers that are missing, infinite or negative."""
    if values.min() >= 0 and values.max() < _HUGE:
        return
    if not may_be_empty:
        require_filled(table, role, np.isnan(values))
    fix = "Give the value that was observed."
    table.refuse_values(np.abs(values) >= _HUGE, role, "is infinite", fix)
    table.refuse_values(
        values < 0, role, "is negative", "Correct the value, or empty the cell if it is not known."
    )


def require_filled(table: Table, role: str, empty: RowMask) -> None:
    table.refuse_missing(empty, f"Column {table.name(role)} is missing", "Fill it in if you can.")


def labels(column: pd.Series) -> tuple[RowInts, list[Hashable]]:
    """As `distinct`, with the spellings of one label taken together."""
    codes, cells = distinct(column)
    found: dict[Hashable, int] = {}
    merged = [-1 if x is None else found.setdefault(x, len(found)) for x in map(label, cells)]
    return codes if len(found) == len(cells) else np.array([*merged, -1])[codes], list(found)


def is_blank(cell: object) -> bool:
    return str(cell).strip().lower() in MISSING_NUMBER


def blank(column: pd.Series) -> RowMask:
    """The cells that are empty, or hold a word for a missing number."""
    if is_numeric(column) or column.dtype.kind in "Mm":
        return column.isna().to_numpy()
    codes, found = distinct(column)
    return np.array([*map(is_blank, found), True])[codes]


def has_time(column: pd.Series) -> RowMask:
    """Neither blank nor the Inf that stands for never."""
    return np.isfinite(floats(column)) if is_numeric(column) else ~blank(column)
