"""The wide layout: a row per subject, with a time and a flag for each state after the first."""

from collections.abc import Hashable
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float

from msmjax._errors import DataError, listed
from msmjax._tables import cells
from msmjax._tables.assemble import Draft
from msmjax._tables.header import folded
from msmjax._tables.layouts.short_follow_up import censors_early
from msmjax._tables.layouts.wide_columns import StateRoles, follow_up_role, state_roles
from msmjax._tables.options import spelled
from msmjax._tables.spellings import NOT_KNOWN
from msmjax._tables.states import absorbing_states, given_states, limit_states, starting_state
from msmjax._tables.stays import CENSORED, Stays
from msmjax._tables.table import Table
from msmjax._tables.times import merged, read_times

# A line for each state after the first, and a last one for the end of follow-up.
Grid = Float[np.ndarray, "state row"]
Seen = Bool[np.ndarray, "state row"]


def read_wide(table: Table) -> Draft:
    states, columns = _states(table)
    follow_up = follow_up_role(table)
    roles = [column.time for column in columns] + ([follow_up] if follow_up else [])
    times = merged(table, read_times(table, roles, may_be_empty=True))
    last = times[follow_up] if follow_up else np.full(len(table), np.nan)
    time = np.stack([*(times[column.time] for column in columns), last])
    seen = np.stack(
        [
            *(_seen(table, column, times[column.time]) for column in columns),
            np.zeros_like(last, bool),
        ]
    )
    end = np.fmax.reduce(time)
    absorbing = _absorbing(table, states, time, seen, end)
    _require_an_end(table, roles, time, seen, absorbing)

    entered = np.where(seen, time, np.inf)
    short = ~seen & (time < end)
    for line in range(len(columns)):
        # A time that stops at a move to another state marks a competing event, not a loss.
        rows = np.flatnonzero(short[line])
        short[line, rows] = ~(entered[:, rows] == time[line, rows]).any(axis=0)
    if short.any():
        what = listed([table.name(roles[line]) for line in np.flatnonzero(short.any(axis=1))])
        died = seen[absorbing].any(axis=0)
        if censors_early(table, short.any(axis=0), died, what, "there is a later time"):
            end = np.minimum(end, np.where(short, time, np.inf).min(axis=0))
            entered[entered > end] = np.inf
    records = _records(entered, end, absorbing)
    final = (np.flatnonzero(absorbing) + 1).tolist()
    return Draft(states, records, records.subject, times.get("truncation"), absorbing=final)


def _states(table: Table) -> tuple[tuple[Hashable, ...], list[StateRoles]]:
    columns, given = state_roles(table), given_states(table.options)
    limit_states(len(columns) + 1, "The header")
    names = [column.state for column in columns]
    if given is None:
        start = starting_state(names, table.options)
        for column in columns:
            if reason := _doubt(table, column, columns):
                sure = [other.state for other in columns if not _doubt(table, other, columns)]
                raise DataError(
                    f"Column {table.name(column.time)} has no flag and {reason}, so it could be a "
                    f"state or a covariate. List the states, as in "
                    f"{spelled('states', [start, *(sure or names)])}, or name its flag, as in "
                    f"{spelled('columns', {f'{column.state}_status': 'yours'})}. If it is each "
                    f"subject's starting date, use {spelled('columns', {'origin': column.time})}."
                )
        return (start, *names), columns
    by_name = {folded(column.state): column for column in columns}
    chosen = [by_name.pop(folded(state), None) for state in given]
    left_out = [column for column in by_name.values() if column.time in table.mapped]
    if len(chosen) < 2 or chosen[0] or None in chosen[1:] or left_out:
        raise DataError(
            "In the wide layout, list a name for the starting state and then the states that have "
            f"columns, as in {spelled('states', ['start', *names])}."
        )
    return tuple(given), [column for column in chosen if column]


def _doubt(table: Table, column: StateRoles, columns: list[StateRoles]) -> str | None:
    """Why a column that is merely called ..._time or ..._date may not be a state's."""
    if column.flag or column.time in table.mapped:
        return None
    if table.peek(column.time).notna().all():
        return "no empty cell"
    if any(other.time in table.mapped for other in columns):
        return "is not in columns= (--columns) as other times are"
    return None


def _seen(table: Table, column: StateRoles, time: np.ndarray) -> Bool[np.ndarray, "row"]:
    empty = np.isnan(time)
    deciding = table.peek(column.flag or column.time)
    if deciding.dtype.kind == "O":
        codes, found = cells.distinct(deciding)
        doubts = [str(cell).strip().lower() in NOT_KNOWN for cell in found]
        table.refuse_values(
            empty & np.array([*doubts, False])[codes],
            column.flag or column.time,
            "does not say whether the state was reached",
            "Give the time, or leave the cell empty if it was not reached.",
        )
    if column.flag is None:
        return ~empty
    seen = cells.flags(table, column.flag, may_be_empty=empty)
    table.refuse(
        seen & empty,
        f"Column {table.name(column.flag)} marks an event but {table.name(column.time)} is missing",
        "Give the time, or correct the flag.",
    )
    return seen


def _absorbing(
    table: Table, states: tuple[Hashable, ...], time: Grid, seen: Seen, end: np.ndarray
) -> Bool[np.ndarray, "state"]:
    """Those declared or named after death; else those that end follow-up; else the last."""
    declared = absorbing_states(states, table.options)
    if declared or table.options.absorbing is not None:
        return np.isin(np.arange(1, len(time) + 1), declared)
    absorbing = seen.any(axis=1) & ~(seen & (time < end)).any(axis=1)
    absorbing[-2] |= not absorbing.any()
    return absorbing


def _require_an_end(
    table: Table, roles: list[str], time: Grid, seen: Seen, absorbing: np.ndarray
) -> None:
    ended = seen[absorbing].any(axis=0) | (~seen & ~np.isnan(time)).any(axis=0)
    table.refuse(
        ~ended,
        f"None of {listed([table.name(role) for role in roles])} gives the end of follow-up",
        "Give the time last seen beside a flag of 0, or in a column of its own, as in "
        f"{spelled('columns', {'follow_up': 'last_seen'})}.",
    )


def _records(entered: Grid, end: Float[np.ndarray, "row"], absorbing: np.ndarray) -> Stays:
    """Moves by time; those at one instant in the order of the states, absorbing ones last."""
    closed = (entered[absorbing] == end).any(axis=0)
    entered[-1] = np.where(closed, np.inf, end)
    lines = [*np.argsort(absorbing[:-1], kind="stable").tolist(), len(entered) - 1]
    # Comparing whole lines in pairs is several times faster than a short sort for each subject.
    rank = np.zeros(entered.shape, np.uint8)
    for earlier, later in combinations(lines, 2):
        in_order = entered[earlier] <= entered[later]
        rank[later] += in_order
        rank[earlier] += ~in_order
    sizes = (entered < np.inf).sum(axis=0, dtype=np.uint8)
    starts = np.cumsum(sizes, dtype=int)
    total = int(starts[-1])
    starts -= sizes
    exit, target = np.empty(total + 1), np.empty(total + 1, np.int8)
    for line in lines:
        # The states that were not reached all land in the spare last place.
        at = starts + rank[line]
        np.maximum(at, (rank[line] >= sizes) * total, out=at)
        np.minimum(at, total, out=at)
        exit[at], target[at] = entered[line], CENSORED if line == lines[-1] else line + 1
    exit, target = exit[:-1], target[:-1].astype(int)
    entry, source = np.roll(exit, 1), np.roll(target, 1)
    entry[starts] = source[starts] = 0
    subject = np.zeros(total, int)
    subject[starts[1:]] = 1
    return Stays(np.cumsum(subject, out=subject), entry, exit, source, target)
