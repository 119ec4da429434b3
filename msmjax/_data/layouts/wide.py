"""The wide layout: a row per subject, with a time and a flag for each state after the first."""

import numpy as np

from msmjax._data import cells
from msmjax._data.advice import MissingValues
from msmjax._data.assemble import Draft
from msmjax._data.header import folded
from msmjax._data.layouts.entries import EntryTimes, draft_of
from msmjax._data.layouts.wide_columns import StateRoles, follow_up_role, state_roles
from msmjax._data.layouts.wide_doubts import doubt_names, doubt_values
from msmjax._data.layouts.wide_states import chosen_states
from msmjax._data.missing import settle_unrecorded
from msmjax._data.outcomes import flags
from msmjax._data.spellings import NOT_KNOWN
from msmjax._data.table import RowMask, Table
from msmjax._data.times import TimesByRole, read_times


def read_wide(table: Table) -> Draft:
    found = state_roles(table)
    own = {folded(role) for role in table.given.columns or ()}
    mapped = [column.state for column in found if column.time in own]
    states, chosen = chosen_states(table, [column.state for column in found], mapped)
    columns, follow_up = [found[at] for at in chosen], follow_up_role(table)
    doubt_names(table, states, columns)
    roles = [column.time for column in columns] + ([follow_up] if follow_up else [])
    times = read_times(table, roles, optional=roles, never=roles)
    last = times[follow_up] if follow_up else np.full(len(table), np.nan)
    offered, names = [column.state for column in columns], [table.name(role) for role in roles]
    time = np.stack([*(times[column.time] for column in columns), last])
    seen = np.stack([*_seen(table, columns, times), np.zeros(len(table), bool)])
    entries = EntryTimes(states, offered, names, time, seen, np.arange(len(table)))
    if follow_up:
        table.used[table.position(follow_up)] = "end of follow-up"
    for state, column in zip(states[1:], columns, strict=True):
        table.used[table.position(column.time)] = f"time of {state}"
        if column.flag:
            table.used[table.position(column.flag)] = f"flag of {state}"
    doubt_values(table, entries, columns)
    return draft_of(table, entries, times.get("truncation"))


def _seen(table: Table, columns: list[StateRoles], times: TimesByRole) -> list[RowMask]:
    empty = {column.flag: np.isnan(times[column.time]) for column in columns if column.flag}
    for column in columns:
        _refuse_unknown(table, column, np.isnan(times[column.time]))
    seen = dict(zip(empty, flags(table, list(empty), may_be_empty=empty), strict=True))
    for column in columns:
        if column.flag and (no_time := empty[column.flag]).any():
            _require_time(table, column, seen[column.flag] & no_time)
            _settle_blanks(table, column, seen[column.flag], no_time)
    return [seen[x.flag] if x.flag else ~np.isnan(times[x.time]) for x in columns]


def _refuse_unknown(table: Table, column: StateRoles, empty: RowMask) -> None:
    role = column.flag or column.time
    if table.peek(role).dtype.kind != "O":
        return
    codes, found = cells.distinct(table.peek(role))
    doubts = [str(cell).strip().lower() in NOT_KNOWN for cell in found]
    if (unknown := empty & np.array([*doubts, False])[codes]).any():
        fault = table.fault_in_values(unknown, role, "does not say whether the state was reached")
        fix = "Give the time, or leave the cell empty if it was not reached."
        raise MissingValues(fault.removesuffix("."), fix, np.flatnonzero(unknown))


def _require_time(table: Table, column: StateRoles, lacking: RowMask) -> None:
    if cells.is_numeric(written := table.peek(column.time)) and lacking.any():
        infinite = lacking & np.isinf(cells.floats(written))
        table.refuse_values(infinite, column.time, "is infinite", "Give the time of the event.")
    # Each of these subjects had the event, so leaving them out would bias the result.
    table.refuse_missing(
        lacking,
        f"Column {table.name(str(column.flag))} marks an event but {table.name(column.time)} is "
        "missing",
        "Give the time, or correct the flag.",
        may_advise=False,
    )


def _settle_blanks(table: Table, column: StateRoles, seen: RowMask, empty: RowMask) -> None:
    """Where other rows say outright that there was no event, a blank may be a missing value."""
    blank = empty & cells.blank(table.peek(str(column.flag)))
    if blank.any() and (~seen & ~blank).any():
        problem = f"Columns {table.name(column.time)} and {table.name(str(column.flag))} are empty"
        settle_unrecorded(table, np.flatnonzero(blank), problem)
