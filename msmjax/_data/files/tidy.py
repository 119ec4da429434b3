"""Clean the cells of a file: empty rows, unnamed columns, stray spaces, numbers held as text."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from msmjax._base.errors import DataError
from msmjax._data import cells
from msmjax._data.files.support import check_decimal, has_marked_numbers
from msmjax._data.header import TIME_ROLE, Header, folded
from msmjax._data.layouts.choose import implied_standard, is_header
from msmjax._data.layouts.wide_columns import state_roles
from msmjax._data.number_text import ask_decimal, decimal_evidence, is_number, parse_numbers
from msmjax._data.options import ReadingOptions
from msmjax._data.spellings import MISSING_TEXT, NOT_KNOWN

# Plain text with nothing to trim, and too long to be a word for a missing value.
_CLEAN = r"[0-9A-Za-z][ -~]{3,}[!-~]"


def id_position(names: Sequence[Hashable], options: ReadingOptions) -> int | None:
    header = Header(names, options)
    if not header.has("id") and (standard := implied_standard(header)):
        header = Header(names, standard.applied_to(options))
    return header.position("id") if header.has("id") else None


def deciding_columns(
    names: Sequence[Hashable], options: ReadingOptions
) -> dict[int, tuple[Hashable, int]]:
    """Where a wide table would say whether a state was reached, with the state and its time."""
    try:
        header = Header(names, options)
        places = {
            header.position(roles.flag or roles.time): (roles.state, header.position(roles.time))
            for roles in state_roles(header)
        }
    except DataError:
        # The layout says what is wrong, if it turns out to be the wide one.
        return {}
    taken = {*places, *(time_at for _, time_at in places.values())}
    if is_header([name for at, name in enumerate(names) if at not in taken], options):
        # The other columns make a layout, so these are covariates.
        return {}
    listed = None if options.states is None else set(map(folded, options.states))
    return {at: x for at, x in places.items() if listed is None or folded(x[0]) in listed}


def with_decimal_mark(frame: pd.DataFrame, options: ReadingOptions) -> pd.DataFrame:
    """A typed table is taken as it is, except that `decimal=` reads its numbers held as text."""
    if not options.decimal:
        return frame
    check_decimal(frame, options)
    frame, id_at = frame.copy(), id_position(list(frame.columns), options)
    for at, (name, column) in enumerate(list(frame.items())):
        if at == id_at or column.dtype == "category" or not has_marked_numbers(column):
            continue
        codes, found = cells.distinct(column)
        values, unreadable = parse_numbers(found, options.decimal, repr(name))
        if not unreadable.any() and not _says_not_known(list(frame.columns), at, found, options):
            frame.isetitem(at, np.append(values, np.nan)[codes])
    return frame


def without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Also gives back their type to the integer columns that the gaps had made floats."""
    dtypes, rows = frame.dtypes.tolist(), None
    if any(isinstance(dtype, np.dtype) and dtype.kind in "iub" for dtype in dtypes):
        return frame
    # Numbers first: they are quick to test, and one full column settles it.
    for at in np.argsort([dtype.kind == "O" for dtype in dtypes], kind="stable"):
        column = frame.iloc[:, at] if rows is None else frame.iloc[rows, at]
        empty = column.isna().to_numpy()
        if column.dtype.kind == "O":
            empty = empty | (column.astype(str).str.strip() == "").to_numpy(bool, na_value=True)
        rows = np.flatnonzero(empty) if rows is None else rows[empty]
        if not rows.size:
            return frame
    if rows is None:
        return frame
    frame = frame.take(np.delete(np.arange(len(frame)), rows))
    for at in range(frame.shape[1]):
        frame.isetitem(at, whole_as_integers(frame.iloc[:, at].infer_objects()))
    return frame


def whole_as_integers(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "f":
        return column
    values = cells.floats(column)
    exact = (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    return column.astype(np.int64) if exact else column


def tidied(
    frame: pd.DataFrame,
    names: Sequence[Hashable],
    options: ReadingOptions,
    mark: str | None = None,
    *,
    doubt_points: bool = False,
    keep_categories: bool = False,
) -> pd.DataFrame:
    """`mark` is the file's decimal mark; `doubt_points` says that 1.234 could be a thousand."""
    names = [cells.tidy(str(name)) for name in names]
    id_at = id_position(names, options)
    columns = [frame.iloc[:, at] for at in range(len(names))]
    numerals = {}
    for at, column in enumerate(columns):
        is_kept = at == id_at or (keep_categories and column.dtype == "category")
        if column.dtype.kind != "O" or is_kept:
            continue
        codes, found = cells.distinct(column)
        if _are_numbers(found) and not _says_not_known(names, at, found, options):
            numerals[at] = codes, found
        else:
            columns[at] = _tidy_text(column, codes, found)
    evidence = {at: decimal_evidence(map(str, found)) for at, (_, found) in numerals.items()}
    proven = {x for proof, _ in evidence.values() for x in proof} | ({mark} if mark else set())
    for at, (codes, found) in numerals.items():
        proof, doubtful = evidence[at]
        marks = {options.decimal} if options.decimal else set(proof) or proven
        if len(marks) != 1 and doubtful and ("," in doubtful or doubt_points):
            raise ask_decimal(repr(names[at]), doubtful)
        values, unreadable = parse_numbers(found, max(marks, default="."), repr(names[at]))
        if not unreadable.any():
            numbers = pd.Series(np.append(values, np.nan)[codes], frame.index)
            columns[at] = whole_as_integers(numbers)
    return _named(columns, names, frame.index)


def _says_not_known(
    names: Sequence[Hashable], at: int, found: list, options: ReadingOptions
) -> bool:
    """The wide layout must be able to tell "unknown" from an empty time or flag."""
    if not any(isinstance(cell, str) and cell.strip().lower() in NOT_KNOWN for cell in found):
        return False
    if at in deciding_columns(names, options):
        return True
    name, given = folded(names[at]), options.columns or {}
    mapped = [ours for ours, theirs in given.items() if folded(theirs) == name]
    return any(TIME_ROLE.fullmatch(str(role)) for role in mapped or [str(names[at])])


def _are_numbers(found: list) -> bool:
    if not all(cells.is_blank(cell) or is_number(str(cell)) for cell in found):
        return False
    return any(is_number(str(cell)) for cell in found)


def _tidy_text(column: pd.Series, codes: np.ndarray, found: list) -> pd.Series:
    clean = list(found)
    for at in cells.not_matching(found, _CLEAN):
        if isinstance(found[at], str):
            text = cells.tidy(found[at])
            clean[at] = None if text.lower() in MISSING_TEXT else text
    if clean == found:
        return column
    if column.dtype == "category":
        merged, texts = pd.factorize(pd.Series([*clean, None]))
        return pd.Series(pd.Categorical.from_codes(merged[codes], texts), column.index)
    return pd.Series([*clean, None]).take(codes).set_axis(column.index)


def _named(columns: list[pd.Series], names: Sequence[Hashable], index: pd.Index) -> pd.DataFrame:
    """Drop empty columns that have no name, and a first one that only numbers the rows."""
    kept: list[pd.Series] = []
    for at, (column, name) in enumerate(zip(columns, names, strict=True)):
        if name in ("", "Unnamed: 0", "...1"):
            if column.isna().all() or (not kept and column.is_unique):
                continue
            name = f"column {at + 1}"
        if isinstance(column.dtype, pd.Int64Dtype) and not column.hasnans:
            column = column.astype(np.int64)
        kept.append(column.rename(name))
    return pd.concat(kept, axis=1) if kept else pd.DataFrame(index=index)
