"""Time columns as checked durations from the origin, with near-equal values merged."""

from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from msmjax._base.errors import DataError
from msmjax._data import cells
from msmjax._data.advice import Answer, Question, ask_about_role
from msmjax._data.dates import holds_dates, read_dates
from msmjax._data.options import spelled
from msmjax._data.subjects import subjects
from msmjax._data.table import RowFloats, Table

TimesByRole = dict[str, RowFloats]
_DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


def read_times(
    table: Table,
    roles: Sequence[str],
    *,
    optional: Collection[str] = (),
    never: Collection[str] = (),
    start: str | None = None,
    from_first_row: bool = False,
    merge: bool = True,
) -> TimesByRole:
    """These columns and `truncation`, if there is one.

    Args:
        optional: the roles that may be empty.
        never: the roles in which Inf says that an event did not happen. It becomes NaN.
        start: in several rows per subject, the role whose earliest date can be the origin.
        from_first_row: that date is the origin unless a column gives another.
        merge: False leaves near ties to the caller, which first derives other times.
    """
    roles = [*roles, "truncation"] if table.has("truncation") else list(roles)
    if dated := [role for role in roles if holds_dates(table.peek(role))]:
        times = _since_origin(table, roles, dated, start, from_first_row)
    else:
        times = _durations(table, roles, start)
    for role, values in times.items():
        if role not in optional and role in never:
            cells.require_filled(table, role, np.isnan(values))
        if role in never:
            values[values == np.inf] = np.nan
        cells.require_amounts(table, role, values, may_be_empty=role in (*optional, *never))
    return merged(table, times) if merge else times


def _since_origin(
    table: Table, roles: list[str], dated: list[str], start: str | None, from_first_row: bool
) -> TimesByRole:
    table.option("date_order")
    if table.has("origin"):
        days = read_dates(table, ["origin", *roles])
    elif start and from_first_row:
        days = read_dates(table, roles)
        days["origin"] = _earliest(table, days[start])
        table.note(f"Times count from each subject's first {table.name(start)}.")
    else:
        raise _ask_for_origin(table, roles, dated[0], start)
    unit = table.option("unit") or "days"
    times = _less_origin(table, days, start)
    for role in roles:
        table.meanings.setdefault(table.position(role), f"dates, as {unit} since the origin")
    return {role: time / _DAYS_IN[unit] for role, time in times.items()}


def _ask_for_origin(table: Table, roles: list[str], dated: str, start: str | None) -> DataError:
    """Of the other dates, the latest that no time comes before is the likeliest origin."""
    own = table.positions(roles)
    others = [at for at in table.unused if at not in own and holds_dates(table.at(at))]
    others.sort(key=lambda at: -_typical_day(table, at))
    names = [table.names[at] for at in others]
    answers = [Answer(f"if times count from {name!r}", columns={"origin": name}) for name in names]
    if start:
        first = table.peek(start).name
        when = f"if times count from each subject's first {first!r}"
        answers.append(Answer(when, columns={"origin": first, start: first}))
    problem = f"Column {table.name(dated)} holds dates, and no column is named as their origin."
    remark = "" if answers else "Add a column 'origin' with each subject's starting date."
    return Question(problem, *answers, remark=remark, kind="guesses")


def _typical_day(table: Table, at: int) -> float:
    trial = table.afresh(table.options.updated({"columns": {"origin": table.names[at]}}))
    try:
        return float(np.nanmedian(read_dates(trial, ["origin"])["origin"]))
    except DataError:
        return -np.inf


def _earliest(table: Table, times: RowFloats) -> RowFloats:
    """In each row, the earliest of its subject's times."""
    subject, ids = subjects(table) if table.has("id") else (np.arange(len(times)), times)
    first = np.full(len(ids), np.nan)
    np.fmin.at(first, subject, times)
    return first[subject]


def _durations(table: Table, roles: list[str], start: str | None) -> TimesByRole:
    unit = table.option("unit")
    spans = [role for role in roles if table.peek(role).dtype.kind == "m"]
    if unit and not spans:
        raise DataError(
            f"{spelled('unit', unit)} applies to dates, and {table.name(roles[0])} holds numbers, "
            "which keep their own unit. Leave the option out."
        )
    days = _DAYS_IN[unit or "days"]
    times = {
        role: cells.floats(table.take(role) / pd.Timedelta(days=days))
        if role in spans
        else cells.numbers(table, role)
        for role in roles
    }
    if not table.has("origin"):
        return times
    if "origin" in table.mapped:
        if holds_dates(table.peek("origin")):
            raise DataError(
                f"The origin {table.name('origin')} holds dates, but {table.name(roles[0])} does "
                "not. Leave the origin out if the times are durations already."
            )
        return _less_origin(table, {"origin": cells.numbers(table, "origin"), **times}, start)
    _ask_about_serial_dates(table, times)
    return times


def _ask_about_serial_dates(table: Table, times: TimesByRole) -> None:
    """A column that is merely called origin is a covariate, unless it looks like a day number."""
    column = table.peek("origin")
    if not cells.is_numeric(column):
        return
    origin = cells.floats(column)
    if origin.min() > 1000 and not any((time < origin).all() for time in times.values()):
        problem = f"Column {table.name('origin')} could hold dates as numbers."
        raise ask_about_role(problem, "if the times count from it", "origin", column.name)


def _less_origin(table: Table, times: TimesByRole, start: str | None) -> TimesByRole:
    origin = times.pop("origin")
    if table.has("id") and table.has("origin"):
        first = _earliest(table, origin)
        if start is None or table.position("origin") != table.position(start):
            problem = f"The origin {table.name('origin')} changes within a subject"
            fix = "Give it one value per subject, or give different subjects different ids."
            table.refuse(origin > first, problem, fix)
        origin = first
    cells.require_filled(
        table, "origin" if table.has("origin") else str(start), ~np.isfinite(origin)
    )
    for role, time in times.items() if table.has("origin") else ():
        fix = "Correct the date, and write years with four digits."
        problem = f"is before the origin {table.name('origin')}"
        table.refuse_values(time < origin, role, problem, fix)
    return {role: time - origin for role, time in times.items()}


def merged(table: Table, times: TimesByRole) -> TimesByRole:
    """Merge across all the columns, before any two times are compared."""
    tolerance = table.option("time_tolerance")
    if not tolerance or all(_are_whole(values, 1 / tolerance) for values in times.values()):
        return times
    moves = _near_ties(_without_repeats(list(times.values())), tolerance)
    return {role: _moved(values, *moves) for role, values in times.items()}


def _without_repeats(columns: list[RowFloats]) -> Float[np.ndarray, " time"]:
    """Leave out of the sort the many times that repeat a neighbour in another column."""
    *others, last = columns
    before = np.append(0, last[:-1])
    fresh = (x.compress((x != last) & (x != before) & (x > 0)) for x in others)
    return np.concatenate([last, *fresh])


def _are_whole(times: RowFloats, below: float) -> bool:
    """Whole numbers that are not huge need no sort to show that they lie apart."""
    if (times[:64] % 1 > 0).any():
        return False
    return not ((np.floor(times) < times) | (times >= below)).any()


def merge_near_ties(times: Float[np.ndarray, " time"], tolerance: float) -> np.ndarray:
    """Give each run of times that are within a relative `tolerance` its smallest value."""
    return _moved(times, *_near_ties(times.copy(), tolerance))


def _near_ties(
    times: Float[np.ndarray, " time"], tolerance: float
) -> tuple[Float[np.ndarray, " moved"], Float[np.ndarray, " moved"]]:
    """The times that move, and where to. Sorts `times` in place."""
    _sort(times)
    earlier, later = times[:-1], times[1:]
    near = np.flatnonzero((earlier != later) & (earlier >= later * (1 - tolerance)))
    earlier, later = earlier[near], later[near]
    opens_run = np.ones(len(near), bool)
    opens_run[1:] = earlier[1:] != later[:-1]
    return later, earlier[opens_run][np.cumsum(opens_run) - 1]


def _moved(
    times: Float[np.ndarray, " time"],
    old: Float[np.ndarray, " moved"],
    new: Float[np.ndarray, " moved"],
) -> Float[np.ndarray, " time"]:
    if not old.size:
        return times
    # Few times move. A filter on their bits finds them for much less than an argsort of all.
    bits = min(64 * len(old), 2**21).bit_length()
    marked = np.zeros(2**bits, bool)
    marked[_hashed(old, bits)] = True
    suspects = np.flatnonzero(marked[_hashed(times, bits)])
    at = np.searchsorted(old, times[suspects]).clip(max=len(old) - 1)
    found = old[at] == times[suspects]
    times = times.copy()
    times[suspects[found]] = new[at[found]]
    return times


def _sort(times: Float[np.ndarray, " time"]) -> None:
    if len(times) < 200_000:
        times.sort()
        return
    # This sort is the largest cost of reading a big file, and NumPy runs it without the GIL.
    times.partition(len(times) // 2)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(np.ndarray.sort, np.split(times, [len(times) // 2])))


def _hashed(times: Float[np.ndarray, " time"], bits: int) -> Int[np.ndarray, " time"]:
    mixed = times.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed >>= np.uint64(64 - bits)
    return mixed.view(np.int64)
