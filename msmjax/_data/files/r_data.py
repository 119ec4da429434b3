"""R's .rds and .rda files."""

from collections.abc import Hashable, Iterator
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from msmjax._base.errors import DataError, DataWarning, listed, warn
from msmjax._data.cells import label
from msmjax._data.dates import ZONE_NOT_STORED
from msmjax._data.files.labelled import (
    DAY,
    Notes,
    as_dates,
    declared_missing,
    instants,
    labelled_table,
    spans,
)
from msmjax._data.files.r_objects import RObject, parse
from msmjax._data.files.support import limit_size, no_effect, pick
from msmjax._data.header import folded
from msmjax._data.layouts.choose import is_header
from msmjax._data.options import ReadingOptions
from msmjax._data.table import Table

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_CALENDAR = {"year": 1900, "mon": 1, "mday": 0, "hour": 0, "min": 0, "sec": 0}
# The kinds of `Surv` whose times are exact or right-censored.
_SURV_PARTS = {
    **dict.fromkeys(("right", "mright"), ("time", "status")),
    **dict.fromkeys(("counting", "mcounting"), ("start", "stop", "status")),
}
_ENDS = ["from", "to"]
_COUNTING = ("tstart", "tstop", "event")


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
    types = {"LGL": (bool, "boolean"), "INT": (np.int64, "Int32")}
    whole, gapped = types.get(vector.kind, (float, float))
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
            codes = [x if pd.isna(t) else t for x, t in zip(codes, _tags(labels), strict=True)]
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


def read_rds(data: bytes, options: ReadingOptions) -> Table:
    found = parse(data, options.encoding)
    if not _is_frame(found):
        raise DataError(
            "The .rds file holds no data frame. Save one with saveRDS(as.data.frame(x))."
        )
    return _table(found, options)


def read_rda(data: bytes, options: ReadingOptions) -> Table:
    frames = {name: x for name, x in parse(data, options.encoding).pairs() if _is_frame(x)}
    headers = {name: [_header(frame, options)] for name, frame in frames.items()}
    return _table(frames[pick(headers, options, "data frame")], options)


def _is_frame(found: RObject) -> bool:
    return found.kind == "VEC" and found.is_a("data.frame")


def _vectors(frame: RObject, prefix: str = "") -> Iterator[tuple[str, RObject]]:
    vectors = frame.items()
    for name, vector in zip(frame.listed("names") or [""] * len(vectors), vectors, strict=True):
        if _is_frame(vector):
            yield from _vectors(vector, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name or ''}", vector


def _names(frame: RObject, options: ReadingOptions) -> list[list[str]]:
    """The names of the columns that each vector becomes."""
    vectors = list(_vectors(frame))
    others = [name for name, vector in vectors if not vector.is_a("Surv")]
    return [
        _surv_names(name, vector, others, len(vectors) - len(others), options)
        if vector.is_a("Surv")
        else [f"{name}.{part}" for part in _matrix_parts(vector)] or [name]
        for name, vector in vectors
    ]


def _header(frame: RObject, options: ReadingOptions) -> list[str]:
    return [name for names in _names(frame, options) for name in names]


def _matrix_parts(vector: RObject) -> list:
    """Empty for a plain vector, and for the single column that scale() gives."""
    width = int(np.prod(vector.listed("dim")[1:]))
    sides = vector.listed("dimnames")
    named = sides[1].items() if len(sides) == 2 else []
    return [] if width == 1 else named or list(range(1, width + 1))


def _surv_names(
    name: str, vector: RObject, others: list[str], count: int, options: ReadingOptions
) -> list[str]:
    """A `Surv` is the outcome, unless the other columns are a table of histories already."""
    parts = _SURV_PARTS.get(vector.listed("type")[0])
    dotted = [f"{name}.{part}" for part in parts or _matrix_parts(vector)]
    if not set(map(folded, dotted)).isdisjoint(map(folded, (options.columns or {}).values())):
        return dotted
    if parts is None or is_header(others, options):
        # No layout takes such a name for one of its own.
        return [f"{name}[{part}]" for part in parts or _matrix_parts(vector)]
    roles = list(_COUNTING[-len(parts) :])
    return roles if count == 1 and set(roles).isdisjoint(map(folded, others)) else dotted


def _table(source: RObject, options: ReadingOptions) -> Table:
    columns: list[pd.Series] = []
    notes, left_out = Notes(), []
    for (name, vector), names in zip(_vectors(source), _names(source, options), strict=True):
        whole = as_column(vector)
        if whole is None:
            left_out.append(repr(name))
            continue
        size = len(whole) // len(names)
        limit_size(size, len(columns) + len(names))
        if len(names) == 1:
            whole = annotated(name, vector, whole, notes)
        for at, part in enumerate(names):
            columns.append(whole.iloc[at * size :][:size].reset_index(drop=True).rename(part))
        if vector.is_a("Surv") and (states := vector.listed("states")):
            columns[-1] = factor(columns[-1].to_numpy(), ["censored", *states]).rename(names[-1])
    if left_out:
        warn(f"Left out the columns that hold lists or objects: {listed(left_out)}.", DataWarning)
    if source.decode.saw_marked and not source.decode.saw_unmarked:
        no_effect(options, "encoding", "R stored the encoding of each label")
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    states = _state_names(frame, source, options)
    notes.value_labels |= {end: dict(enumerate(states, 1)) for end in _ENDS if states}
    table = labelled_table(frame, notes, options)
    table.implied = {"states": states} if states else {}
    return table


def _state_names(frame: pd.DataFrame, source: RObject, options: ReadingOptions) -> list[Hashable]:
    """An `msdata` numbers its states, and names them in its matrix of transitions."""
    matrix = source.attribute("trans")
    sides = [] if matrix is None else matrix.listed("dimnames")
    names = [label(name) for name in sides[0].items()] if sides else []
    numbers = dict(enumerate(names, 1))
    # A caller who speaks of the states by number gets them by number.
    moved = [end for move in options.moves for end in move]
    spoken = map(label, [*(options.absorbing or ()), *moved])
    by_number = any(state in numbers and state not in names for state in spoken)
    if options.states is not None or by_number or None in names or len(set(names)) < len(names):
        return []
    if set(_ENDS) & set(map(folded, options.columns or {})) or not set(_ENDS) <= set(frame):
        return []
    return names if frame[_ENDS].isin(list(numbers)).all(axis=None) else []
