"""The numbers that Stata, SPSS and SAS store for dates, told by their display formats."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from msmjax._data.dates import COUNTED_IN

Numbers = Float[np.ndarray, " row"]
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


def spans(seconds: Numbers) -> pd.Series:
    """Whole microseconds, which reach far beyond the year 9999 that may stand for "never"."""
    known = np.abs(seconds) < 9e12
    whole, part = np.divmod(np.where(known, seconds, 0), 1)
    ticks = whole.astype(np.int64) * 10**6 + np.round(part * 1e6).astype(np.int64)
    return pd.Series(ticks.astype("timedelta64[us]")).where(known)


def instants(seconds_since_1970: Numbers) -> pd.Series:
    return pd.Series(spans(seconds_since_1970).to_numpy().view("datetime64[us]"))


def is_date_format(package: str, form: str | None) -> bool:
    return as_dates(package, form, np.zeros(0)) is not None


def as_dates(package: str, form: str | None, values: Numbers) -> pd.Series | None:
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


def _from_stata(letter: str, values: Numbers) -> pd.Series:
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
