"""One vector of an R data frame as a pandas column, by its class."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from msmjax._data.dates import ZONE_NOT_STORED
from msmjax._data.files.labelled import Notes, declared_missing
from msmjax._data.files.r_objects import RObject
from msmjax._data.files.stored_dates import DAY, as_dates, instants, spans

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_CALENDAR = {"year": 1900, "mon": 1, "mday": 0, "hour": 0, "min": 0, "sec": 0}


def as_column(vector: RObject) -> pd.Series | None:
    """None for what has no value per cell, such as a list. A matrix gives all of its cells."""
    if vector.is_a("POSIXlt"):
        return _from_calendar(vector)
    if vector.kind == "STR":
        return pd.Series(vector.items(), dtype=pd.StringDtype())
    if vector.kind not in ("LGL", "INT", "REAL"):
        return None
    if vector.is_a("integer64"):
        # bit64 keeps the bits of an integer in a double.
        bits = np.asarray(vector.node.value, np.float64).view(np.int64)
        column = pd.Series(pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min))
        return column if column.hasnans else column.astype(np.int64)
    values = vector.floats()
    if vector.is_a("factor"):
        return factor(values - 1, vector.listed("levels"), ordered=vector.is_a("ordered"))
    if vector.is_a("Date"):
        return instants(values * DAY)
    if vector.is_a("POSIXct"):
        zone, times = _zone(vector), instants(values)
        return times if zone is None else times.dt.tz_localize("UTC").dt.tz_convert(zone)
    if vector.is_a("difftime"):
        return spans(values * _SECONDS[vector.listed("units")[0]])
    whole, gapped = {"LGL": (bool, "boolean"), "INT": (np.int64, "Int32")}.get(
        vector.kind, (float, float)
    )
    return pd.Series(values).astype(gapped if np.isnan(values).any() else whole)


def factor(codes: np.ndarray, levels: list, *, ordered: bool = False) -> pd.Series:
    """`codes` count from 0 and may be NaN. A level can itself be NA."""
    merged, names = pd.factorize(pd.Series([*levels, None]))
    at = np.nan_to_num(codes, nan=-1).astype(int)
    return pd.Series(pd.Categorical.from_codes(merged[at], names, ordered=ordered))


def _zone(vector: RObject) -> ZoneInfo | None:
    try:
        return ZoneInfo(vector.listed("tzone")[0])
    except (LookupError, ValueError, TypeError, OSError):
        return None


def _from_calendar(vector: RObject) -> pd.Series:
    fields = dict(zip(vector.listed("names"), vector.items(), strict=True))
    parts = [fields[name].floats() + first for name, first in _CALENDAR.items()]
    units = ("year", "month", "day", "hour", "minute", "second")
    times = pd.to_datetime(pd.DataFrame(dict(zip(units, parts, strict=True))), errors="coerce")
    summer = fields["isdst"].floats() > 0
    return times.dt.tz_localize(_zone(vector), ambiguous=summer, nonexistent="shift_forward")


def annotated(name: str, vector: RObject, column: pd.Series, notes: Notes) -> pd.Series:
    """Notes what haven kept of an SPSS, Stata or SAS column, and empties its missing codes."""
    ranges = [(code, code) for code in vector.listed("na_values") if not pd.isna(code)]
    ranges += [tuple(span)] if (span := vector.listed("na_range")) else []
    if ranges:
        notes.missing_codes[name] = declared_missing(column, ranges)
        column = column.where(notes.missing_codes[name].isna())
    elif vector.kind == "REAL" and (tags := _tags(vector)).notna().any():
        notes.missing_codes[name] = tags
    labels = vector.attribute("labels")
    if labels is not None and vector.is_a("haven_labelled", "labelled"):
        codes = labels.items()
        if labels.kind == "REAL":
            codes = [
                x if pd.isna(tag) else tag for x, tag in zip(codes, _tags(labels), strict=True)
            ]
        named = zip(codes, labels.listed("names"), strict=False)
        notes.value_labels[name] = {code: text or "" for code, text in named if not pd.isna(code)}
    if vector.is_a("POSIXct") and _zone(vector) is None:
        notes.dates[name] = column.copy()
        notes.dates[name].attrs[ZONE_NOT_STORED] = True
    for package in ("stata", "spss", "sas"):
        if column.dtype.kind in "if" and (form := vector.listed(f"format.{package}")):
            dates = as_dates(package, form[0], column.to_numpy(float, na_value=np.nan))
            notes.dates |= {} if dates is None else {name: dates}
    return column


def _tags(vector: RObject) -> pd.Series:
    """haven keeps the letter of a missing value such as .a in the spare bits of R's NA."""
    letters = (np.asarray(vector.node.value, np.float64).view(np.int64) >> 32) & 0x7F
    tagged = np.flatnonzero(np.isnan(vector.floats()) & (letters > 0))
    found = pd.Series([chr(letter) for letter in letters[tagged]], tagged, object)
    return found.reindex(range(len(letters))) if not vector.is_a("integer64") else found[:0]
