"""Calendar dates, as days since 1970."""

import datetime
import re
from itertools import chain
from typing import NamedTuple, get_args
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from msmjax._base.choices import DateOrder
from msmjax._data import cells
from msmjax._data.advice import Answer, Question
from msmjax._data.table import RowFloats, Table

_CLOCK = r"(?P<clock>(?:[T ,:]\s*[0-9]{1,2}:[0-9]{2}[0-9:. ]*(?:[AP]M|Z|UTC|[-+][0-9:]{2,5})?)?)"
_DIGITS = re.compile(
    r"(?P<a>[0-9]{4}|[0-9]{1,2})(?P<mark>[-/.]) ?(?P<b>[0-9]{1,2})(?P=mark) ?"
    r"(?P<c>[0-9]{4}|[0-9]{1,2})" + _CLOCK,
    re.IGNORECASE,
)
_MONTH = r"(?P<month>jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY, _YEAR = r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?", r"(?P<year>[0-9]{4}|[0-9]{2})"
_NAMED = [
    re.compile(rf"{_DAY}[-/. ]*{_MONTH}[-/., ]*{_YEAR}{_CLOCK}", re.IGNORECASE),
    re.compile(rf"{_MONTH}[-/. ]*{_DAY}[-/., ]+{_YEAR}{_CLOCK}", re.IGNORECASE),
]
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_COMPACT = re.compile(r"(1[89][0-9]{2}|2[01][0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])(?:\.0)?")
_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?Z?)?"
_SHORT_ISO = re.compile(r"[0-9]{2}-[0-9]{2}-[0-9]{2}(?![0-9])")
_EPOCH = pd.Timestamp(0, unit="s", tz="UTC")

_OFFSET = re.compile(r"(.*:[0-9]{2}(?:\.[0-9]+)?) ?[-+][0-9:]{2,8}")

# Keys of a column's `attrs`: the periods that the file counts, such as months, and that the file
# holds instants in UTC without the zone that they were entered in.
COUNTED_IN, ZONE_NOT_STORED = "counted_in", "zone_not_stored"


class _Moments(NamedTuple):
    # NaN where there is no zone or offset.
    utc: RowFloats
    # What the local calendar and clock showed.
    local: RowFloats


def holds_dates(column: pd.Series) -> bool:
    """Whether most of the first filled cells are dates."""
    if column.dtype.kind in "Mm":
        return column.dtype.kind == "M"
    if cells.is_numeric(column):
        # Numbers are dates only as 20210325, so the first one nearly always settles it.
        first = column.array[0]
        if not pd.isna(first) and first < 18_000_000:
            return False
    sample = [x for x in column.dropna().iloc[:200].tolist() if not cells.is_blank(x)]
    found = sum(_iso(cell, "dmy") is not None for cell in sample)
    return found == len(sample) > 0 if cells.is_numeric(column) else 2 * found > len(sample)


def read_dates(table: Table, roles: list[str]) -> dict[str, RowFloats]:
    """The columns as days; NaN where empty. One order of day and month holds for all of them."""
    columns = {role: table.take(role) for role in roles}
    if (counts := _as_counted(table, columns)) is not None:
        return counts
    days = _typed(table, {role: x for role, x in columns.items() if x.dtype.kind == "M"})
    texts = {role: cells.distinct(column) for role, column in columns.items() if role not in days}
    order = _order(table, list(chain.from_iterable(found for _, found in texts.values())))
    for role, (codes, found) in texts.items():
        values = _parse(found, order)
        unreadable = np.isnan(values.local)
        unreadable[unreadable] = [not cells.is_blank(found[k]) for k in np.flatnonzero(unreadable)]
        fix = f"Write a full date, as 2021-03-25 or in the order of the others ({order})."
        table.refuse_values(np.append(unreadable, False)[codes], role, "is not a date", fix)
        days[role] = _Moments(*(np.append(x, np.nan)[codes] for x in values))
    return _on_one_clock(days, table.options.unit)


def _on_one_clock(days: dict[str, _Moments], unit: str | None) -> dict[str, RowFloats]:
    """A calendar day is one day even if the clocks change. Times of day differ by what elapsed."""
    utc, local = (np.concatenate(parts) for parts in zip(*days.values(), strict=True))
    zoned = ~np.isnan(utc)
    if not zoned.any() or (unit != "hours" and not (local % 1 > 0).any()):
        return {role: moments.local for role, moments in days.items()}
    if (zoneless := ~zoned & ~np.isnan(local)).any():
        # A time without an offset takes that of the nearest time that has one.
        known, first = np.unique(local[zoned], return_index=True)
        nearest = np.searchsorted((known[:-1] + known[1:]) / 2, local[zoneless])
        minutes = np.round((local - utc)[zoned][first][nearest] * 1440)
        utc[zoneless] = local[zoneless] - minutes / 1440
    return dict(zip(days, np.split(utc, len(days)), strict=True))


def _as_counted(table: Table, columns: dict[str, pd.Series]) -> dict[str, RowFloats] | None:
    """Stata's months and the like are numbers too, which keep their unit from a named origin."""
    periods = {column.attrs.get(COUNTED_IN) for column in columns.values()}
    if len(periods) > 1 or None in periods or table.options.unit or "origin" not in table.mapped:
        return None
    meaning = f"{periods.pop()} since {table.name('origin')}"
    table.meanings |= {table.position(role): meaning for role in columns if role != "origin"}
    table.warn(
        f"The times are {meaning}, as the file counts them. Use {table.call(unit='days')} for days."
    )
    return {role: cells.floats(table.frame.iloc[:, table.position(role)]) for role in columns}


def _typed(table: Table, columns: dict[str, pd.Series]) -> dict[str, _Moments]:
    """Dates without a zone are taken to be in that of the others."""
    in_utc = [role for role, column in columns.items() if column.attrs.get(ZONE_NOT_STORED)]
    times = {role: pd.Series(pd.DatetimeIndex(column)) for role, column in columns.items()}
    zones = [column.dt.tz for column in times.values() if column.dt.tz is not None]
    if in_utc:
        times |= {role: times[role].dt.tz_localize("UTC") for role in in_utc}
        instants = pd.concat([times[role] for role in in_utc])
        zone = _zone_of_midnights(instants)
        if zone and (len(in_utc) < len(times) or instants.dropna().dt.time.nunique() > 1):
            table.warn(
                "The file stores no time zone, but its times are all midnight in one zone, so they "
                "are read as whole days. To settle it, give them a zone in R, or use as.Date."
            )
        zones.append(zone or "UTC")
        times |= {role: times[role].dt.tz_convert(zone or zones[0]) for role in in_utc}
    found = {}
    for role, column in times.items():
        local = _days(column.dt.tz_localize(None))
        if column.dt.tz is None and not zones:
            found[role] = _Moments(np.full(len(local), np.nan), local)
            continue
        if column.dt.tz is None:
            summer = np.ones(len(column), bool)
            column = column.dt.tz_localize(zones[0], ambiguous=summer, nonexistent="shift_forward")
        # Where the clocks go forward at midnight, that day starts at one o'clock.
        just_before = _days((column - pd.Timedelta(1, "s").as_unit("s")).dt.tz_localize(None))
        jumped = (np.floor(just_before) < np.floor(local)) & (local - just_before > 0.01)
        found[role] = _Moments(_days(column), np.where(jumped, np.floor(local), local))
    return found


def _zone_of_midnights(instants: pd.Series) -> str | None:
    """A zone in which all these are midnight, as R's dates are when it stores no zone."""
    distinct = pd.DatetimeIndex(instants.dropna().unique())
    clocks = (distinct - distinct.normalize()).unique()
    if len(clocks) > 3 or not clocks.total_seconds().any() or (clocks.total_seconds() % 900).any():
        return None
    for zone in sorted(available_timezones()):
        local = distinct.tz_convert(zone).tz_localize(None)
        if (local == local.normalize()).all():
            return zone
    return None


def _order(table: Table, found: list) -> str:
    if table.options.date_order:
        return table.options.date_order
    others = [found[at] for at in cells.not_matching(found, _ISO)]
    doubtful = [cell for cell in others if _iso(cell, "dmy") != _iso(cell, "mdy")]
    if not doubtful:
        return "dmy"
    failures = {way: np.isnan(_parse(doubtful, way).local).sum() for way in get_args(DateOrder)}
    # A spreadsheet converts the dates that fit its own order, so it may have swapped them.
    half_converted = any(isinstance(cell, datetime.date) for cell in found)
    fewest = min(failures["dmy"], failures["mdy"])
    undecided = failures["dmy"] == failures["mdy"] < len(doubtful)
    # 21-03-25 is written year first as well; 21/03/25 and 21.03.25 hardly ever are.
    hyphenated = all(_SHORT_ISO.match(str(cell).strip()) for cell in doubtful)
    year_first = failures["ymd"] < fewest or (hyphenated and failures["ymd"] == 0)
    if half_converted or undecided or year_first:
        caution = "Other cells were converted to dates already: check them. " * half_converted
        answers = {"dmy": "day", "mdy": "month", "ymd": "year"}
        raise Question(
            f"Dates such as {doubtful[0]!r} can be read in more than one order. {caution}".strip(),
            *(Answer(f"if the {x} comes first", date_order=order) for order, x in answers.items()),
            kind="judgement",
        )
    return "dmy" if failures["dmy"] <= failures["mdy"] else "mdy"


def _iso(cell: object, order: str) -> str | None:
    """The cell with its year first, if it has the shape of a date."""
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    text = " ".join(str(cell).split())
    if match := _COMPACT.fullmatch(text):
        return "-".join(match.groups())
    if match := _DIGITS.fullmatch(text):
        parts = match.group("a", "b", "c")
        field = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
        year, month, day = field["y"], int(field["m"]), int(field["d"])
    elif match := _NAMED[0].fullmatch(text) or _NAMED[1].fullmatch(text):
        year, day = match["year"], int(match["day"])
        month = _MONTHS.index(match["month"].casefold()) + 1
    else:
        return None
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year
    return f"{year:x>4}-{month:02}-{day:02} {_on_24_hours(match['clock'][1:].strip())}".strip()


def _on_24_hours(clock: str) -> str:
    hour, colon, rest = clock.upper().replace("UTC", "Z").partition(":")
    if rest.endswith("M"):
        return f"{int(hour) % 12 + 12 * rest.endswith('PM'):02}:{rest[:-2]}"
    return f"{int(hour):02}:{rest}" if colon else ""


def _parse(found: list, order: str) -> _Moments:
    written, with_offset = list(found), {}
    for at in cells.not_matching(found, _ISO):
        written[at] = text = _iso(found[at], order)
        if text and len(text) > 16 and (match := _OFFSET.fullmatch(text)):
            with_offset[at], written[at] = text, match[1]
    local = _from_iso(written)
    in_utc = pd.Series(written, dtype="string").str.endswith("Z").to_numpy(bool, na_value=False)
    utc = np.where(in_utc, local, np.nan)
    if shifted := list(with_offset):
        utc[shifted] = _from_iso(list(with_offset.values()))
        local[shifted] = np.where(np.isnan(utc[shifted]), np.nan, local[shifted])
    return _Moments(utc, local)


def _from_iso(texts: list) -> RowFloats:
    column = pd.Series(texts, dtype=object)
    return _days(pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True))


def _days(column: pd.Series) -> RowFloats:
    elapsed = pd.to_datetime(column, utc=True) - _EPOCH
    return cells.floats(elapsed / pd.Timedelta(1, "D").as_unit("s"))
