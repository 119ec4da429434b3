"""Time columns as checked durations from the origin, with near-equal values merged."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from msmjax._errors import DataError
from msmjax._tables import cells
from msmjax._tables.dates import holds_dates, read_dates
from msmjax._tables.options import DAYS_PER_UNIT, spelled
from msmjax._tables.table import Table

Times = dict[str, Float[np.ndarray, "row"]]


def read_times(table: Table, roles: Sequence[str], *, may_be_empty: bool = False) -> Times:
    """These columns and `truncation`, if there is one. Nothing is merged yet."""
    roles = [*roles, "truncation"] if table.has("truncation") else list(roles)
    dated = [role for role in roles if holds_dates(table.peek(role))]
    times = _since_origin(table, roles, dated) if dated else _durations(table, roles)
    for role, values in times.items():
        optional = may_be_empty and role != "truncation"
        cells.require_amounts(table, role, values, may_be_empty=optional)
    return times


def _since_origin(table: Table, roles: list[str], dated: list[str]) -> Times:
    if not table.has("origin"):
        raise DataError(
            f"Column {table.name(dated[0])} holds dates. Name the column with each subject's "
            f"starting date, as in {spelled('columns', {'origin': 'randomised'})}."
        )
    days = read_dates(table, ["origin", *roles])
    unit = DAYS_PER_UNIT[table.options.unit or "days"]
    return {role: time / unit for role, time in _less_origin(table, days).items()}


def _durations(table: Table, roles: list[str]) -> Times:
    unit = table.options.unit
    spans = [role for role in roles if table.peek(role).dtype.kind == "m"]
    if unit and not spans:
        raise DataError(
            f"{spelled('unit', unit)} applies to dates, and {table.name(roles[0])} holds numbers, "
            "which keep their own unit. Leave the option out."
        )
    days = DAYS_PER_UNIT[unit or "days"]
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
        return _less_origin(table, {"origin": cells.numbers(table, "origin"), **times})
    _ask_about_serial_dates(table, times)
    return times


def _ask_about_serial_dates(table: Table, times: Times) -> None:
    """A column that is merely called origin is a covariate, unless it looks like a day number."""
    column = table.peek("origin")
    if not cells.is_numeric(column):
        return
    origin = cells.floats(column)
    if origin.min() > 1000 and not any((time < origin).all() for time in times.values()):
        raise DataError(
            f"Column {table.name('origin')} could hold dates as numbers. Use "
            f"{spelled('columns', {'origin': column.name})} to count the times from it, or "
            f"{spelled('columns', {'origin': None})} to keep it as a covariate."
        )


def _less_origin(table: Table, times: Times) -> Times:
    origin = times.pop("origin")
    cells.require_filled(table, "origin", ~np.isfinite(origin))
    for role, time in times.items():
        table.refuse_values(
            time < origin,
            role,
            f"is before the origin {table.name('origin')}",
            "Correct the date, and write years with four digits.",
        )
    return {role: time - origin for role, time in times.items()}


def merged(table: Table, times: Times) -> Times:
    """Merge across all the columns, before any two times are compared."""
    tolerance = table.options.time_tolerance
    if not tolerance or all(_are_whole(values, 1 / tolerance) for values in times.values()):
        return times
    moves = _near_ties(_without_repeats(list(times.values())), tolerance)
    return {role: _moved(values, *moves) for role, values in times.items()}


def _without_repeats(columns: list[Float[np.ndarray, "row"]]) -> Float[np.ndarray, "time"]:
    """Leave out of the sort the many times that repeat a neighbour in another column."""
    *others, last = columns
    before = np.append(0, last[:-1])
    fresh = (x.compress((x != last) & (x != before) & (x > 0)) for x in others)
    return np.concatenate([last, *fresh])


def _are_whole(times: Float[np.ndarray, "row"], below: float) -> bool:
    """Whole numbers that are not huge need no sort to show that they lie apart."""
    if (times[:64] % 1 > 0).any():
        return False
    return not ((np.floor(times) < times) | (times >= below)).any()


def merge_near_ties(
    times: Float[np.ndarray, "time"], tolerance: float
) -> Float[np.ndarray, "time"]:
    """Give each run of times that are within a relative `tolerance` its smallest value."""
    return _moved(times, *_near_ties(times.copy(), tolerance))


def _near_ties(
    times: Float[np.ndarray, "time"], tolerance: float
) -> tuple[Float[np.ndarray, "moved"], Float[np.ndarray, "moved"]]:
    """The times that move, and where to. Sorts `times` in place."""
    _sort(times)
    earlier, later = times[:-1], times[1:]
    near = np.flatnonzero((earlier != later) & (earlier >= later * (1 - tolerance)))
    earlier, later = earlier[near], later[near]
    opens_run = np.ones(len(near), bool)
    opens_run[1:] = earlier[1:] != later[:-1]
    return later, earlier[opens_run][np.cumsum(opens_run) - 1]


def _moved(
    times: Float[np.ndarray, "time"],
    old: Float[np.ndarray, "moved"],
    new: Float[np.ndarray, "moved"],
) -> Float[np.ndarray, "time"]:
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


def _sort(times: Float[np.ndarray, "time"]) -> None:
    if len(times) < 200_000:
        times.sort()
        return
    # This sort is the largest cost of reading a big file, and NumPy runs it without the GIL.
    times.partition(len(times) // 2)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(np.ndarray.sort, np.split(times, [len(times) // 2])))


def _hashed(times: Float[np.ndarray, "time"], bits: int) -> Int[np.ndarray, "time"]:
    mixed = times.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed >>= np.uint64(64 - bits)
    return mixed.view(np.int64)
