"""Tell what a source is, by its type or by its first bytes, and hand it to its reader."""

import os
from typing import Protocol, TypeAlias

import pandas as pd

from msmjax._base.errors import DataError
from msmjax._data.files import arrow, excel, packages, r_data
from msmjax._data.files.content import PathOrFile, content
from msmjax._data.files.decode import as_utf8
from msmjax._data.files.json_rows import is_json, json_frame
from msmjax._data.files.support import limit_size, no_effect, reading
from msmjax._data.files.text import read_text
from msmjax._data.files.tidy import with_decimal_mark, without_empty_rows
from msmjax._data.options import ReadingOptions, spelled
from msmjax._data.table import Table


class ArrowStream(Protocol):
    """A table of polars or pyarrow, or any other that speaks Arrow's stream protocol."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


TableSource: TypeAlias = PathOrFile | pd.DataFrame | ArrowStream
_SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cf")
# Stata 12 and older: the format's number, the byte order, then 1 and 0.
_OLD_STATA = tuple(bytes([number, order, 1, 0]) for number in range(104, 116) for order in (1, 2))
_ARROW_STREAM = b"\xff\xff\xff\xff"
# What it is, how it starts, its reader, and which of `sheet` and `encoding` that reader uses.
_FORMATS = (
    ("an Excel workbook", (b"PK\x03\x04",), excel.read_xlsx, ("sheet",)),
    ("Parquet", (b"PAR1",), arrow.read_parquet, ()),
    ("an Arrow file", (b"ARROW1\0\0", _ARROW_STREAM), arrow.read_ipc, ()),
    ("a Stata file", (b"<stata_dta>", *_OLD_STATA), packages.read_stata, ("encoding",)),
    ("an SPSS file", (b"$FL2", b"$FL3"), packages.read_spss, ("encoding",)),
    ("a SAS file", (_SAS,), packages.read_sas, ("encoding",)),
    (
        "a SAS transport file",
        packages.TRANSPORT_SIGNATURES,
        packages.read_transport,
        ("sheet", "encoding"),
    ),
    ("an R file", (b"X\n\0\0", b"A\n2\n", b"A\n3\n"), r_data.read_rds, ("encoding",)),
    (
        "an R file",
        (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"),
        r_data.read_rda,
        ("sheet", "encoding"),
    ),
)
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as plain .xlsx",
    b"**COMPRESSED**": "a file from SAS's PROC CPORT. Save it with the XPORT engine, as .sas7bdat",
    b"FEA1": "a Feather file of version 1. Save it as Feather version 2, Parquet",
}
_WHY_UNUSED = {"sheet": "this source is a single table", "encoding": "this source is Unicode"}


def load(source: TableSource, options: ReadingOptions) -> Table:
    if isinstance(source, pd.DataFrame):
        _warn_of_unused(options)
        return _from_frame(source, options)
    if hasattr(source, "__arrow_c_stream__") and not isinstance(source, pd.Series):
        _warn_of_unused(options)
        with reading("an Arrow table"):
            return arrow.read_arrow(source, options)
    if not (isinstance(source, str | os.PathLike) or hasattr(source, "read")):
        raise DataError(
            f"Cannot read a {type(source).__name__}. Pass a path, an open file, or a pandas, "
            "polars or Arrow table."
        )
    data, path = content(source)
    for description, signatures, reader, used in _FORMATS:
        if data.startswith(signatures):
            _warn_of_unused(options, used)
            with reading(description):
                return reader(data, options)
    for signature, advice in _NOT_READ.items():
        if data.startswith(signature):
            raise DataError(f"This is {advice} or CSV.")
    if options.sheet is not None:
        raise DataError(f"{spelled('sheet', options.sheet)} does not apply to a text file.")
    text = as_utf8(data, options)
    if is_json(text):
        with reading("JSON"):
            return _from_frame(json_frame(text), options)
    return read_text(text, options, path if text is data else None)


def _warn_of_unused(options: ReadingOptions, used: tuple[str, ...] = ()) -> None:
    for name, reason in _WHY_UNUSED.items():
        if name not in used:
            no_effect(options, name, reason)


def _from_frame(frame: pd.DataFrame, options: ReadingOptions) -> Table:
    limit_size(*frame.shape)
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The frame has several levels of column names. Flatten them to one.")
    frame = without_empty_rows(frame)
    # An id is often the index.
    if levels := [x for x in frame.index.names if x is not None and x not in frame.columns]:
        frame = frame.reset_index(levels).set_axis(frame.index)
    return Table(with_decimal_mark(frame, options), options)
