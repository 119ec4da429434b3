"""Delimited text to a Table, through pandas' C parser."""

import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from msmjax._base.errors import DataError, listed
from msmjax._data.files import scan
from msmjax._data.files.dialect import WHITESPACE, Dialect, sniff, split
from msmjax._data.files.support import limit_size
from msmjax._data.files.tidy import id_position, tidied, without_empty_rows
from msmjax._data.number_text import decimal_evidence, is_number
from msmjax._data.options import ReadingOptions
from msmjax._data.spellings import MISSING_NUMBER
from msmjax._data.table import Table

# A spreadsheet or pandas may write the id 7 as 7.0.
_PLAIN_INTEGER = r"(?:0|-?[1-9][0-9]{0,17})(?:\.0)?"
# Other spellings are found later, at the cost of reading their column as text.
_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "."]
# As the parser's decimal mark, this leaves numbers that have any mark as text.
_NO_MARK = "\x01"


@dataclass(frozen=True)
class _Body:
    """The rows of a text, which begin at byte `start`. `path` is a file with the same bytes."""

    data: bytes
    start: int
    path: Path | None
    dialect: Dialect
    width: int
    mark: str | None


def read_text(data: bytes, options: ReadingOptions, path: Path | None = None) -> Table:
    """`data` is UTF-8, and `path` is a file with the same bytes."""
    dialect = sniff(data, options)
    names, start = dialect.names, 0
    for _ in range(dialect.skipped):
        start = data.find(b"\n", start) + 1 or len(data)
    if start == len(data):
        return Table(pd.DataFrame(columns=[name.strip() for name in names]), options)
    lines = scan.count(data, "\n", start) + (not data.endswith(b"\n"))
    width = max(map(len, [names, *dialect.sample]))
    limit_size(lines, width)

    mark = options.decimal or _decimal_mark(dialect)
    body = _Body(data, start, path if dialect.skipped == 1 else None, dialect, width, mark)
    frame = _parse_keeping_ids(body, id_position(names, options))
    frame.index = pd.RangeIndex(dialect.skipped + 1, dialect.skipped + 1 + len(frame))
    # A cell with a line break in it makes rows, as a spreadsheet counts them, differ from lines.
    row_word = "line" if len(frame) == lines else "row"
    frame = without_empty_rows(frame)
    if not _is_rectangular(frame, body):
        _refuse_uneven_rows(body)
    frame = frame.iloc[:, : len(names)]
    frame = tidied(frame, names, options, mark, doubt_points=dialect.separator != ",")
    return Table(frame, options, row_word, categories_are_text=True)


def _decimal_mark(dialect: Dialect) -> str | None:
    proof, _ = decimal_evidence({cell for row in dialect.sample for cell in row})
    return next(iter(proof)) if len(proof) == 1 else None


def _parse_keeping_ids(body: _Body, id_at: int | None) -> pd.DataFrame:
    """Ids are opaque: 007 is not 7. Integers are much faster, so use them where nothing is lost."""
    sample = body.dialect.sample
    samples = [{row[at].strip() for row in sample if at < len(row)} for at in range(body.width)]
    # Labels are then cleaned and looked up once each.
    types: dict[int, str | type[str]] = {
        at: "category" if 2 * len(found) < len(body.dialect.sample) else str
        for at, found in enumerate(samples)
        if not all(is_number(cell) or cell.lower() in MISSING_NUMBER for cell in found)
    }
    if id_at is None:
        return _parse(body, types)
    textual = types.pop(id_at, None)
    if not textual and not all(re.fullmatch(_PLAIN_INTEGER, cell) for cell in samples[id_at]):
        return _parse(body, types | {id_at: str})
    frame = _parse(body, types)
    if textual and isinstance(frame[id_at].dtype, pd.StringDtype):
        return frame
    openers = '" \t' + ("\n" if id_at == 0 else body.dialect.separator)
    if frame[id_at].dtype.kind != "i" or scan.may_pad_integers(body.data, openers, body.start):
        text = _parse(body, types | {id_at: str})[id_at].str.strip()
        text = text.where(text != "")
        plain = text.dropna().str.fullmatch(_PLAIN_INTEGER).all()
        frame[id_at] = text.str.removesuffix(".0").astype("Int64") if plain else text
    return frame


def _parse(body: _Body, types: dict[int, str | type[str]], in_blocks: bool = True) -> pd.DataFrame:
    separator = body.dialect.separator
    rows = io.BytesIO(body.data)
    rows.seek(body.start)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("error", pd.errors.DtypeWarning)
            return pd.read_csv(
                # Only a path is parsed on several cores.
                body.path or rows,
                skiprows=1 if body.path else 0,
                compression=None,
                sep=r"\s+" if separator == WHITESPACE else separator,
                header=None,
                names=list(range(body.width)),
                index_col=False,
                dtype=types,
                decimal=body.mark or ("." if separator == "," else _NO_MARK),
                skipinitialspace=b'"' in body.data and b' "' in body.data,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=_MISSING,
                low_memory=in_blocks,
            )
    except (
        ValueError,
        TypeError,
        OverflowError,
        pd.errors.ParserWarning,
        pd.errors.DtypeWarning,
    ) as error:
        if in_blocks:
            # Blocks can disagree about a column's type.
            return _parse(body, types, in_blocks=False)
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            line = (0 if body.path else body.dialect.skipped) + int(found[1]) + 1
            raise DataError(
                f"A quote opens in line {line} and is never closed. Remove it."
            ) from None
        _refuse_uneven_rows(body, most=body.width)
        raise DataError(f"Cannot read the rows ({str(error).strip()}). Save it as CSV.") from None


def _needed(names: list[str]) -> int:
    return max((at + 1 for at, name in enumerate(names) if name.strip()), default=1)


def _is_rectangular(frame: pd.DataFrame, body: _Body) -> bool:
    """A quick test; False calls for a closer look. The parser pads short rows in silence."""
    separator, names, *_ = body.dialect
    if any(frame[at].notna().any() for at in range(len(names), body.width)):
        return False
    if not frame[_needed(names) - 1].hasnans:
        return True
    expected = len(frame) * (body.width - 1)
    return separator != WHITESPACE and scan.count(body.data, separator, body.start) == expected


def _refuse_uneven_rows(body: _Body, most: int | None = None) -> None:
    separator, names, skipped, _ = body.dialect
    width, needed = len(names), _needed(names)
    text = io.StringIO(body.data[body.start :].decode(), newline="\n")
    uneven = [
        (skipped + line, len(row))
        for line, row in split(text, separator)
        if (len(row) < needed and "".join(row).strip())
        or "".join(row[width:]).strip()
        or len(row) > (most or len(row))
    ]
    if uneven:
        lines = listed([line for line, _ in uneven])
        raise DataError(
            f"The header has {width} cells, but line {uneven[0][0]} has {uneven[0][1]}"
            + f" (uneven lines: {lines})" * (len(uneven) > 1)
            + ". Give each row a cell per column, with NA for a missing value; put quotes round "
            "cells that hold the separator; and remove notes below the table."
            + " In R, write it with row.names=FALSE."
            * (uneven[0] == (skipped + 1, width + 1))
        )
