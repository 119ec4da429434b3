"""The files of Stata, SPSS and SAS, with their value labels."""

import io
from collections.abc import Hashable, Mapping

import pandas as pd

from msmjax._tables.files.support import limit_size, optional
from msmjax._tables.files.tidy import tidied, whole_as_integers, without_empty_rows
from msmjax._tables.options import Options
from msmjax._tables.table import Table


def read_stata(data: bytes, options: Options) -> Table:
    return _read("read_dta", data, options)


def read_spss(data: bytes, options: Options) -> Table:
    return _read("read_sav", data, options)


def read_sas(data: bytes, options: Options) -> Table:
    return _read("read_sas7bdat", data, options)


def _read(function: str, data: bytes, options: Options) -> Table:
    read = getattr(optional("pyreadstat", "stats"), function)
    _, about = read(io.BytesIO(data), metadataonly=True, encoding=options.encoding)
    limit_size(about.number_rows or 0, about.number_columns)
    frame, about = read(io.BytesIO(data), encoding=options.encoding)
    for name, kind in about.readstat_variable_types.items():
        if kind == "float":
            frame[name] = frame[name].astype("float32")
    return labelled_table(frame, about.variable_value_labels, options)


def labelled_table(
    frame: pd.DataFrame, value_labels: Mapping[Hashable, Mapping], options: Options
) -> Table:
    """A column whose values all have labels shows those, in the order of their codes."""
    frame = without_empty_rows(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))
    frame = tidied(
        frame.apply(whole_as_integers), list(frame.columns), options, keep_categories=True
    )
    codes = {}
    for name, labels in value_labels.items():
        if name in frame.columns and frame[name].dropna().isin(list(labels)).all():
            codes[name] = frame[name]
            order = dict.fromkeys(labels[code] for code in sorted(labels, key=_numbers_first))
            frame[name] = pd.Categorical(codes[name].map(labels), list(order))
    return Table(frame, options, codes=codes)


def _numbers_first(code: float | str) -> tuple[bool, float | str]:
    """Stata's missing values .a to .z can have labels too."""
    return isinstance(code, str), code
