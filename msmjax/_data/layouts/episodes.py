"""The episodes layout: a row per stay, with the state that it was spent in."""

import numpy as np

from msmjax._base.errors import counted
from msmjax._data import cells
from msmjax._data.assemble import Draft
from msmjax._data.layouts import chains
from msmjax._data.layouts.state_columns import StateColumns
from msmjax._data.states import in_order
from msmjax._data.stays import CENSORED, Stays, closes, opens, subset
from msmjax._data.subjects import subjects
from msmjax._data.table import Table
from msmjax._data.times import read_times

_TIMES = ("entry", "exit")


def read_episodes(table: Table) -> Draft:
    times = read_times(
        table, _TIMES, optional=["exit"], never=["exit"], start="entry", from_first_row=True
    )
    entry, is_open = times["entry"], np.isnan(times["exit"])
    exit = np.where(is_open, entry, times["exit"])
    chains.require_forward(table, entry, exit, _TIMES)
    subject, ids = subjects(table)
    row = np.lexsort((is_open, exit, entry, subject))
    last = np.empty(len(table), bool)
    last[row] = closes(opens(subject[row]))
    cells.require_filled(table, "exit", is_open & ~last)
    columns = StateColumns(table)
    state = columns.seen("state", last)
    cells.require_filled(table, "state", state == CENSORED)
    records = subset(Stays(subject, entry, exit, state, state), row)
    chains.require_unbroken(table, records, row, _TIMES)
    following = np.roll(records.source, -1)
    stays_on = last[row] | (following == records.source)
    records = records._replace(target=np.where(stays_on, CENSORED, following))
    can_be_left = np.isin(state, records.source[~stays_on])
    if (unfinished := is_open & can_be_left).any():
        table.warn(
            f"Column {table.name('exit')} is empty in {table.rows(unfinished)}, in a state that "
            f"can be left, so {counted(int(unfinished.sum()), 'subject')} counted as censored on "
            "entering it. That overstates the rate of leaving: fill in the time at which "
            "observation ended."
        )
    records, states = in_order(records, columns.found, table.options)
    return Draft(states, records, row, times.get("truncation"), (subject, ids))
