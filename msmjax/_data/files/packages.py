"""The files of Stata, SPSS and SAS, with their value labels, missing codes and dates."""

import io
import re
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmjax._base.errors import DataError, DataWarning, warn
from msmjax._data.files.decode import OTHER_PAGES
from msmjax._data.files.labelled import (
    Notes,
    as_dates,
    declared_missing,
    is_date_format,
    labelled_table,
)
from msmjax._data.files.support import limit_size, optional, pick
from msmjax._data.files.tidy import deciding_columns
from msmjax._data.options import ReadingOptions, spelled
from msmjax._data.table import Table

if TYPE_CHECKING:
    from pyreadstat import metadata_container
TRANSPORT_SIGNATURES = (
    b"HEADER RECORD*******LIBRARY HEADER",
    b"HEADER RECORD*******LIBV8   HEADER",
)
_CARD = 80
Reader = Callable[..., tuple[pd.DataFrame, Any]]


def _cards(data: bytes, kind: bytes) -> list[int]:
    found = re.finditer(rb"HEADER RECORD\*{7}(?:%b) *HEADER RECORD!{7}" % kind, data)
    return [card.start() for card in found if card.start() % _CARD == 0]


def _members(data: bytes) -> list[bytes]:
    """A file of its own for each data set. pyreadstat would take the later ones for rows."""
    starts = _cards(data, b"MEMBER|MEMBV8")
    if not starts or len(data) % _CARD:
        raise ValueError("it does not end with a whole record")
    ends = [*starts[1:], len(data)]
    return [data[: starts[0]] + data[start:end] for start, end in zip(starts, ends, strict=True)]


def _special_missing(
    member: bytes, about: "metadata_container", size: int
) -> dict[Hashable, pd.Series]:
    """The letters of .A to .Z and ._, each stored as that letter followed by zeros."""
    widths = [about.variable_storage_width[name] for name in about.column_names]
    body = member[_cards(member, b"OBS|OBSV8")[0] + _CARD :]
    if body[size * sum(widths) :].strip(b" \0"):
        raise ValueError("its last row is not whole")
    rows = np.frombuffer(body, np.uint8, size * sum(widths)).reshape(size, sum(widths))
    found: dict[Hashable, pd.Series] = {}
    fields = np.split(rows, np.cumsum(widths)[:-1], axis=1)
    for name, field in zip(about.column_names, fields, strict=True):
        if about.readstat_variable_types[name] != "string":
            first = field[:, 0]
            special = (first >= ord("A")) & (first <= ord("_")) & ~field[:, 1:].any(axis=1)
            if special.any():
                found[name] = pd.Series(first).map(chr).where(special)
    return found


def read_transport(data: bytes, options: ReadingOptions) -> Table:
    members, headers = {}, {}
    for member in _members(data):
        _, about = _call("read_xport", member, "latin1", metadataonly=True)
        members[about.table_name], headers[about.table_name] = member, [about.column_names]
    chosen = members[pick(headers, options, "data set")]
    try:
        return _read("read_xport", "sas", chosen, options)
    except _WrongEncoding:
        if options.encoding:
            raise
    # A transport file does not name its code page.
    warn(
        f"The file is not UTF-8, and was read as Western European text. {OTHER_PAGES}", DataWarning
    )
    return _read("read_xport", "sas", chosen, replace(options, encoding="cp1252"))


class _WrongEncoding(DataError):
    pass


def _call(
    function: str, data: bytes, encoding: str | None, **how: object
) -> tuple[pd.DataFrame, Any]:
    library = optional("pyreadstat", "stats")
    try:
        return getattr(library, function)(io.BytesIO(data), encoding=encoding, **how)
    except (UnicodeError, library.ReadstatError) as error:
        words = ("character set", "encoding")
        if isinstance(error, UnicodeError) or any(word in str(error) for word in words):
            tried = f" with {spelled('encoding', encoding)}" if encoding else ""
            raise _WrongEncoding(f"Cannot read the file's text{tried}. {OTHER_PAGES}") from None
        raise


def _read(function: str, package: str, data: bytes, options: ReadingOptions) -> Table:
    read = partial(_call, function, data, options.encoding)
    _, about = read(metadataonly=True)
    limit_size(about.number_rows or 0, about.number_columns)
    frame, about = read()
    for name, kind in about.readstat_variable_types.items():
        if kind == "float" and frame[name].dtype.kind == "f":
            frame[name] = frame[name].astype("float32")
    notes = Notes(dict(about.variable_value_labels))
    if function == "read_xport":
        notes.missing_codes = _special_missing(data, about, len(frame))
    else:
        read = partial(read, user_missing=True)
    _add_stored_values(notes, read, package, about, options)
    return labelled_table(frame, notes, options)


def _add_stored_values(
    notes: Notes, read: Reader, package: str, about: Any, options: ReadingOptions
) -> None:
    """pyreadstat empties missing codes and knows few date formats, so some columns are reread."""
    names, forms = about.column_names, about.original_variable_types
    wanted = {names[at] for at in deciding_columns(names, options)}
    wanted |= {name for name in names if is_date_format(package, forms[name])}
    if not wanted:
        return
    stored, details = read(usecols=list(wanted), disable_datetime_conversion=True)
    for name, column in stored.items():
        ranges = [(span["lo"], span["hi"]) for span in details.missing_ranges.get(name, ())]
        ranges += [(letter, letter) for letter in details.missing_user_values.get(name, ())]
        if ranges:
            notes.missing_codes[name] = declared_missing(column, ranges)
            column = column.where(notes.missing_codes[name].isna())
        if about.readstat_variable_types[name] != "string":
            dates = as_dates(package, forms[name], column.to_numpy(float, na_value=np.nan))
            if dates is not None:
                notes.dates[name] = dates


read_stata = partial(_read, "read_dta", "stata")
read_spss = partial(_read, "read_sav", "spss")
read_sas = partial(_read, "read_sas7bdat", "sas")
