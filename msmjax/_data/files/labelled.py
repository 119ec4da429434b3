"""Tables whose files say more than their cells do: value labels, missing codes, date formats."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from msmjax._base.errors import DataWarning, warn
from msmjax._data import cells
from msmjax._data.files.tidy import (
    deciding_columns,
    tidied,
    whole_as_integers,
    without_empty_rows,
)
from msmjax._data.files.unused import check_decimal
from msmjax._data.options import Options
from msmjax._data.table import Table

_NEVER = re.compile(r"never\b.*|none|no event|not reached|not applicable|inapplicable", re.I)
_NO_VALUE = re.compile(r"missing|unknown|not known|don'?t know|refused|no answer|no data", re.I)


@dataclass
class Notes:
    """What a file says of its columns, by name. Each series has a value per row of the file."""

    value_labels: dict[Hashable, Mapping] = field(default_factory=dict)
    # The code where the cell holds one that is declared missing, such as 999 or Stata's .a.
    missing_codes: dict[Hashable, pd.Series] = field(default_factory=dict)
    dates: dict[Hashable, pd.Series] = field(default_factory=dict)


class _NotKnown(str):
    """The word that layouts refuse in place of a time. Messages show the code behind it."""

    code: object

    def __repr__(self) -> str:
        shown = f".{self.code}" if isinstance(self.code, str) else cells.label(self.code)
        return f"{shown} (declared missing)"


def labelled_table(frame: pd.DataFrame, notes: Notes, options: Options) -> Table:
    """A column whose values all have labels shows those, in the order of their codes."""
    check_decimal(frame, options)
    rows = pd.RangeIndex(1, len(frame) + 1)
    frame = without_empty_rows(frame.set_axis(rows))
    for at in range(frame.shape[1]):
        frame.isetitem(at, whole_as_integers(frame.iloc[:, at]))
    frame = tidied(frame, list(frame.columns), options, keep_categories=True)
    names = frame.columns.drop_duplicates(keep=False)

    def kept(columns: dict[Hashable, pd.Series]) -> dict[Hashable, pd.Series]:
        return {
            name: column.set_axis(rows).loc[frame.index].rename(name)
            for name, column in columns.items()
            if name in names
        }

    codes = {}
    for name, labels in notes.value_labels.items():
        if name not in names:
            continue
        if frame[name].dropna().isin(list(labels)).all():
            codes[name] = frame[name]
            order = dict.fromkeys(labels[code] for code in sorted(labels, key=_numbers_first))
            frame[name] = pd.Categorical(codes[name].map(labels), list(order))
        else:
            _warn_of_undeclared_codes(frame[name], labels)
    table = Table(frame, options, codes=codes)
    table.meant = {name: dates for name, dates in kept(notes.dates).items() if name not in codes}
    _mark_not_known(table, kept(notes.missing_codes), notes.value_labels)
    return table


def _numbers_first(code: float | str) -> tuple[bool, float | str]:
    """Stata's missing values .a to .z can have labels too."""
    return isinstance(code, str), code


def _warn_of_undeclared_codes(column: pd.Series, labels: Mapping) -> None:
    for code, text in labels.items():
        says_so = _NO_VALUE.fullmatch(text.strip()) or text.strip().lower() == "never"
        if says_so and cells.is_numeric(column) and code != 0 and column.isin([code]).any():
            warn(
                f"Column {column.name!r} holds {cells.label(code)}, which is labelled {text!r} but "
                "not declared missing, so it is read as a number. If it is not one, declare it "
                "missing or empty those cells.",
                DataWarning,
            )


def _mark_not_known(
    table: Table,
    missing_codes: dict[Hashable, pd.Series],
    value_labels: Mapping[Hashable, Mapping],
) -> None:
    """An empty time says that a state was not reached, which a missing code does not say."""
    for at, (state, time_at) in deciding_columns(table.names, table.options).items():
        name = table.names[at]
        if name not in missing_codes:
            continue
        codes, labels = missing_codes[name].where(table.at(time_at).isna()), value_labels.get(name)
        for code in codes.dropna().unique():
            text = (labels or {}).get(code, "").strip()
            if _NEVER.fullmatch(text) or text.lower() == f"no {state}".lower():
                continue
            word = _NotKnown("unknown")
            word.code = code
            column = table.at(at).to_numpy(object, copy=True)
            column[codes.isin([code]).to_numpy()] = np.array([word], object)
            table.meant[name] = pd.Series(column, codes.index, object, name)


def declared_missing(column: pd.Series, ranges: list[tuple]) -> pd.Series:
    """The cells that lie in one of the closed ranges, and NaN in place of the others."""
    inside = np.zeros(len(column), bool)
    for low, high in ranges:
        found = column.isin([low]) if low == high else column.between(low, high)
        inside |= found.to_numpy(bool, na_value=False)
    return column.where(inside)
