"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import TYPE_CHECKING

import pandas as pd

from msmjax._base.errors import DataError, DataWarning, warn
from msmjax._data.files.dialect import MOST_TITLE_ROWS, likely_header, refuse_data_above
from msmjax._data.files.support import check_decimal, limit_size, optional, pick
from msmjax._data.files.tidy import tidied, whole_as_integers, without_empty_rows
from msmjax._data.layouts.choose import is_header
from msmjax._data.options import ReadingOptions, spelled
from msmjax._data.table import Table

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# A numeric cell with a formula and no result, as programs other than spreadsheets write them.
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?: s="\d+")?(?: t="n")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


def read_xlsx(data: bytes, options: ReadingOptions) -> Table:
    openpyxl = optional("openpyxl", "excel")
    with warnings.catch_warnings():
        # They are about styles and drop-down lists.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(io.BytesIO(data), True, data_only=True)) as book:
            tops = {
                sheet.title: [_names(row) for row in islice(_rows(sheet), MOST_TITLE_ROWS)]
                for sheet in book.worksheets
            }
            tops = {title: top for title, top in tops.items() if any(map(any, top))}
            hidden = [title for title in tops if book[title].sheet_state != "visible"]
            title = _choose_sheet(tops, hidden, options)
            top = tops[title]
            headers = (at for at, row in enumerate(top) if is_header(row, options))
            header_at = next(headers, likely_header(top))
            refuse_data_above(top[:header_at], top[header_at + 1 :], "Row")
            rows, width = {}, len(top[header_at])
            for number, row in islice(enumerate(_rows(book[title]), 1), header_at + 1, None):
                if row.count(None) < len(row):
                    rows[number], width = row, max(width, len(row))
                    limit_size(len(rows), width)
            _refuse_uncalculated(data, book[title])
    padded = [row + (None,) * (width - len(row)) for row in rows.values()]
    frame = pd.DataFrame(padded, list(rows), range(width), dtype=object)
    check_decimal(frame, options)
    frame = without_empty_rows(frame).infer_objects().apply(whole_as_integers)
    names = top[header_at] + [""] * (width - len(top[header_at]))
    return Table(tidied(frame, names, options), options)


def _choose_sheet(
    tops: dict[str, list[list[str]]], hidden: list[str], options: ReadingOptions
) -> str:
    """A hidden sheet is read only by name, but is mentioned if it could be the table."""
    if options.sheet is not None:
        return pick(tops, options, "sheet with data")
    shown = {title: top for title, top in tops.items() if title not in hidden}
    if hidden and not shown:
        raise DataError(f"Only hidden sheets hold data. Use {spelled('sheet', hidden[0])}.")
    chosen = pick(shown, options, "sheet with data")
    for title in hidden:
        if any(is_header(row, options) for row in tops[title]):
            warn(
                f"Read the sheet {chosen!r}, though the hidden sheet {title!r} fits a layout. Use "
                f"{spelled('sheet', title)} for it, or {spelled('sheet', chosen)} to confirm.",
                DataWarning,
            )
    return chosen


def _rows(sheet: "ReadOnlyWorksheet") -> Iterator[tuple]:
    # The size that a sheet states for itself is often wrong.
    sheet.reset_dimensions()
    return map(tuple, sheet.iter_rows(values_only=True))


def _names(row: tuple) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in row]


def _refuse_uncalculated(data: bytes, sheet: "ReadOnlyWorksheet") -> None:
    """Such a cell would read as empty, and an empty time means that a state was not reached."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        found = _UNCALCULATED.search(archive.read(sheet._worksheet_path))
    if found:
        raise DataError(
            f"Cell {found[1].decode()} holds a formula that was never calculated. Open the "
            "workbook in a spreadsheet program and save it again."
        )
