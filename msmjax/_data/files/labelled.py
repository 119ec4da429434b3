"""Tables whose files say more than their cells do: value labels, missing codes, date formats."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from msmjax._base.errors import DataWarning, warn
from msmjax._data import cells
from msmjax._data.dates import COUNTED_IN
from msmjax._data.files.support import check_decimal
from msmjax._data.files.tidy import deciding_columns, tidied, whole_as_integers, without_empty_rows
from msmjax._data.options import ReadingOptions
from msmjax._data.table import RowFloats, Table

DAY = 86_400
# Seconds before 1970 of the day that each package counts from.
_SINCE_1960, _SINCE_1582 = 3653 * DAY, 141_428 * DAY
_STATA_PERIODS = {
    "w": ("weeks", 52),
    "m": ("months", 12),
    "q": ("quarters", 4),
    "h": ("half-years", 2),
    "y": ("years", 1),
}
# The months that began just after a leap second, which Stata's %tC counts.
_AFTER_LEAP_SECONDS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "datetime64[s]",
)
_SPSS_DATE = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR")
_SPSS_SPAN = re.compile(r"[DM]?TIME")
_SAS_INSTANT = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|EURDFDT"
)
_SAS_DATE = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|(WEEK|WORD)DAT[EX]"
    r"|(E|B|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)|WEEK[UVW]|YYWEEK[UVW]|MINGUO|NENGO"
    r"|YEAR|QTRR?|MONTH|MONNAME|DAY|WEEKDAY|DOWNAME|JULDAY"
)
_SAS_SPAN = re.compile(r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601TM")
_NEVER = re.compile(r"never\b.*|none|no event|not reached|not applicable|inapplicable", re.I)
_NO_VALUE = re.compile(r"missing|unknown|not known|don'?t know|refused|no answer|no data", re.I)


def spans(seconds: RowFloats) -> pd.Series:
    """Whole microseconds, which reach far beyond the year 9999 that may stand for "never"."""
    known = np.abs(seconds) < 9e12
    whole, part = np.divmod(np.where(known, seconds, 0), 1)
    ticks = whole.astype(np.int64) * 10**6 + np.round(part * 1e6).astype(np.int64)
    return pd.Series(ticks.astype("timedelta64[us]")).where(known)


def instants(seconds_since_1970: RowFloats) -> pd.Series:
    return pd.Series(spans(seconds_since_1970).to_numpy().view("datetime64[us]"))


def is_date_format(package: str, form: str | None) -> bool:
    return as_dates(package, form, np.zeros(0)) is not None


def as_dates(package: str, form: str | None, values: RowFloats) -> pd.Series | None:
    """Dates or lengths of time; None if the format shows plain numbers."""
    if package == "stata":
        found = re.match(r"%-?(?:t([cCdwmqhy])|d)", form or "")
        return _from_stata(found[1] or "d", values) if found else None
    name = (form or "").upper().rstrip("0123456789.")
    if (_SPSS_SPAN if package == "spss" else _SAS_SPAN).fullmatch(name):
        return spans(values)
    if package == "spss":
        return instants(values - _SINCE_1582) if _SPSS_DATE.fullmatch(name) else None
    if _SAS_INSTANT.fullmatch(name):
        return instants(values - _SINCE_1960)
    return instants(np.floor(values) * DAY - _SINCE_1960) if _SAS_DATE.fullmatch(name) else None


def _from_stata(letter: str, values: RowFloats) -> pd.Series:
    if letter == "d":
        return instants(np.floor(values) * DAY - _SINCE_1960)
    if letter in "cC":
        seconds = values / 1000 - _SINCE_1960
        leaps = np.sort(_AFTER_LEAP_SECONDS).astype(np.int64)
        passed = np.searchsorted(leaps + np.arange(1, len(leaps) + 1), seconds, side="right")
        return instants(seconds - passed * (letter == "C"))
    unit, per_year = _STATA_PERIODS[letter]
    known = np.abs(values) < 1e6
    years, part = np.divmod(np.floor(np.where(known, values, 0)).astype(np.int64), per_year)
    months = 12 * (years - (1970 if letter == "y" else 10)) + part * (12 // per_year)
    # Stata starts its 52 weeks afresh on each first of January.
    days = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    dates = instants(np.where(known, days + 7 * part * (letter == "w"), np.nan) * DAY)
    dates.attrs[COUNTED_IN] = unit
    return dates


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


def labelled_table(frame: pd.DataFrame, notes: Notes, options: ReadingOptions) -> Table:
    """A column whose values all have labels shows those, in the order of their codes."""
    check_decimal(frame, options)
    rows = pd.RangeIndex(1, len(frame) + 1)
    frame = without_empty_rows(frame.set_axis(rows))
    for at in range(frame.shape[1]):
        frame.isetitem(at, whole_as_integers(frame.iloc[:, at]))
    frame = tidied(frame, list(frame.columns), options, keep_categories=True)
    names = frame.columns.drop_duplicates(keep=False)

    def kept(columns: dict[Hashable, pd.Series]) -> dict[Hashable, pd.Series]:
        wanted = {name: column for name, column in columns.items() if name in names}
        return {name: x.set_axis(rows).loc[frame.index].rename(name) for name, x in wanted.items()}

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
