"""Delimited text to a Table, through pandas' C parser."""

import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from msmjax._errors import DataError, listed
from msmjax._tables.files.decode import as_utf8
from msmjax._tables.files.dialect import WHITESPACE, Dialect, sniff, split
from msmjax._tables.files.support import limit_size
from msmjax._tables.files.tidy import id_position, tidied, without_empty_rows
from msmjax._tables.number_text import decimal_evidence
from msmjax._tables.options import Options
from msmjax._tables.table import Table

_PLAIN_INTEGER = r"0|-?[1-9][0-9]{0,17}"
# As the parser's decimal mark, this leaves numbers that have any mark as text.
_NO_MARK = "\x01"


def read_text(data: bytes, options: Options) -> Table:
    data = as_utf8(data, options.encoding)
    dialect = sniff(data, options)
    if _has_row_names(data, dialect):
        dialect = dialect._replace(names=["", *dialect.names])
    names = dialect.names
    width = max(map(len, [names, *dialect.sample]))
    body = b"".join(data.split(b"\n", dialect.skipped)[dialect.skipped :])
    lines = body.count(b"\n") + 1
    limit_size(lines, width)
    if not dialect.sample and not body.strip():
        return Table(pd.DataFrame(columns=[name.strip() for name in names]), options)

    mark = options.decimal or _decimal_mark(dialect)
    at = id_position(names, options)
    frame = _parse(body, dialect, width, mark, at)
    frame.index = pd.RangeIndex(dialect.skipped + 1, dialect.skipped + 1 + len(frame))
    # A cell with a line break in it makes rows, as a spreadsheet counts them, differ from lines.
    row_word = "line" if len(frame) == lines else "row"
    frame = without_empty_rows(frame)
    if not _is_rectangular(frame, body, dialect):
        _refuse_uneven_rows(body, dialect)
    frame = tidied(frame.iloc[:, : len(names)], names, options, mark, dialect.separator != ",")
    return Table(frame, options, row_word)


def _has_row_names(data: bytes, dialect: Dialect) -> bool:
    """R's write.table starts each row with its name, and leaves that column out of the header."""
    rows = dialect.sample
    if not rows or any(len(row) != len(dialect.names) + 1 for row in rows):
        return False
    first = [row[0] for row in rows]
    counted = len(rows) > 1 and first == [str(number + 1) for number in range(len(rows))]
    quoted = f'\n"{first[0]}"'.encode() in data[: 2**20] and len(set(first)) == len(first)
    spaced = dialect.separator in (WHITESPACE, "\t") and len(set(first)) == len(first)
    return any(row[-1].strip() for row in rows) and (counted or quoted or spaced)


def _decimal_mark(dialect: Dialect) -> str | None:
    proof, _ = decimal_evidence({cell for row in dialect.sample for cell in row})
    if len(proof) == 1:
        return next(iter(proof))
    return None


def _parse(
    body: bytes, dialect: Dialect, width: int, mark: str | None, id_at: int | None
) -> pd.DataFrame:
    def parsed(**choices: Any) -> pd.DataFrame:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", pd.errors.ParserWarning)
                return pd.read_csv(
                    io.BytesIO(body),
                    sep=r"\s+" if dialect.separator == WHITESPACE else dialect.separator,
                    header=None,
                    names=range(width),
                    index_col=False,
                    decimal=mark or ("." if dialect.separator == "," else _NO_MARK),
                    skipinitialspace=True,
                    skip_blank_lines=False,
                    keep_default_na=False,
                    na_values=["", "NA"],
                    low_memory=False,
                    **choices,
                )
        except (ValueError, OverflowError, pd.errors.ParserWarning) as error:
            if found := re.search(r"inside string starting at row (\d+)", str(error)):
                line = dialect.skipped + int(found[1]) + 1
                raise DataError(f"A quote opens in line {line} and is never closed.") from None
            _refuse_uneven_rows(body, dialect, most=width)
            raise DataError(
                f"Cannot read the rows ({str(error).strip()}). Save it as CSV."
            ) from None

    if id_at is None:
        return parsed()
    # Ids are opaque: 007 is not 7. Integers are much faster, so use them where nothing is lost.
    ids = [cell for row in dialect.sample for cell in row[id_at : id_at + 1]]
    if not all(re.fullmatch(_PLAIN_INTEGER, cell.strip()) for cell in ids):
        return parsed(dtype={id_at: str})
    frame = parsed()
    if frame[id_at].dtype.kind != "i" or _may_pad_integers(body, dialect.separator):
        frame[id_at] = text = parsed(dtype={id_at: str})[id_at].str.strip()
        if (text.dropna().str.fullmatch(_PLAIN_INTEGER) | (text.dropna() == "")).all():
            frame[id_at] = text.where(text != "").astype("Int64")
    return frame


def _may_pad_integers(body: bytes, separator: str) -> bool:
    """Whether any cell starts with a plus, or with a zero and then a digit."""
    byte = np.frombuffer(body, np.uint8)
    at = np.flatnonzero((byte[1:-1] == ord("0")) & (byte[2:] - ord("0") < 10))
    openers = np.frombuffer(f'\n" \t{separator}'.encode(), np.uint8)
    signed = b"+" in body and re.search(rb"(?<![eE0-9A-Za-z])\+[0-9]", body)
    return bool(signed or np.isin(byte[at], openers, kind="table").any())


def _is_rectangular(frame: pd.DataFrame, body: bytes, dialect: Dialect) -> bool:
    """A quick test; False calls for a closer look. The parser pads short rows in silence."""
    names = dialect.names
    if frame.iloc[:, len(names) :].notna().any(axis=None):
        return False
    last = max((at for at, name in enumerate(names) if name.strip()), default=0)
    if not frame[last].isna().any():
        return True
    separators = body.count(dialect.separator.encode())
    return dialect.separator != WHITESPACE and separators == len(frame) * (frame.shape[1] - 1)


def _refuse_uneven_rows(body: bytes, dialect: Dialect, most: int | None = None) -> None:
    width = len(dialect.names)
    needed = max((at + 1 for at, name in enumerate(dialect.names) if name.strip()), default=0)
    uneven = [
        (dialect.skipped + line, len(row))
        for line, row in split(io.StringIO(body.decode(), newline="\n"), dialect.separator)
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
        )
