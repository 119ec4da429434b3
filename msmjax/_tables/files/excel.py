"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

import pandas as pd

from msmjax._errors import DataError
from msmjax._tables.files.dialect import MOST_TITLE_ROWS, likely_header, refuse_data_above
from msmjax._tables.files.support import limit_size, optional, pick
from msmjax._tables.files.tidy import tidied, whole_as_integers, without_empty_rows
from msmjax._tables.layouts.choose import is_header
from msmjax._tables.options import Options
from msmjax._tables.table import Table

# A numeric cell with a formula and no result, as programs other than spreadsheets write them.
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?: s="\d+")?(?: t="n")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


def read_xlsx(data: bytes, options: Options) -> Table:
    openpyxl = optional("openpyxl", "excel")
    with warnings.catch_warnings():
        # They are about styles and drop-down lists.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(io.BytesIO(data), True, data_only=True)) as book:
            tops = {
                sheet.title: [_names(row) for row in islice(_rows(sheet), MOST_TITLE_ROWS)]
                for sheet in book.worksheets
                if sheet.sheet_state == "visible" or options.sheet is not None
            }
            tops = {title: top for title, top in tops.items() if any(map(any, top))}
            title = pick(tops, options, "sheet with data")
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
    frame = pd.DataFrame(list(rows.values()), list(rows), dtype=object).reindex(
        columns=range(width)
    )
    frame = without_empty_rows(frame).infer_objects().apply(whole_as_integers)
    names = top[header_at] + [""] * (width - len(top[header_at]))
    return Table(tidied(frame, names, options), options)


def _rows(sheet: Any) -> Iterator[tuple]:
    # The size that a sheet states for itself is often wrong.
    sheet.reset_dimensions()
    return map(tuple, sheet.iter_rows(values_only=True))


def _names(row: tuple) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in row]


def _refuse_uncalculated(data: bytes, sheet: Any) -> None:
    """Such a cell would read as empty, and an empty time means that a state was not reached."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        found = _UNCALCULATED.search(archive.read(sheet._worksheet_path))
    if found:
        raise DataError(
            f"Cell {found[1].decode()} holds a formula that was never calculated. Open the "
            "workbook in a spreadsheet program and save it again."
        )
