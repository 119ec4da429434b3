"""The visits layout: a row for each time that a subject's state was seen."""

import numpy as np

from msmjax._tables.assemble import Draft
from msmjax._tables.layouts import chains
from msmjax._tables.layouts.state_columns import StateColumns
from msmjax._tables.states import in_order
from msmjax._tables.stays import CENSORED, Stays, closes, opens
from msmjax._tables.subjects import subjects
from msmjax._tables.table import Table
from msmjax._tables.times import merged, read_times


def read_visits(table: Table) -> Draft:
    times = merged(table, read_times(table, ["time"]))
    subject, ids = subjects(table)
    columns = StateColumns(table)
    state, time = columns.occupied("state", table.options.censored), times["time"]
    order = chains.time_order(subject, time)
    chains.refuse_pairs(
        table,
        subject[order],
        order,
        np.diff(time[order]) == 0,
        f"A subject has two visits at the same {table.name('time')}",
        "Keep one of them, or give different subjects different ids.",
    )
    first = opens(subject[order])
    last = closes(first)
    # A subject who was seen once has one record, of zero length.
    starts = np.flatnonzero(first | ~last)
    row, end = order[starts], order[starts + ~last[starts]]
    target = np.where(state[end] == state[row], CENSORED, state[end])
    records = Stays(subject[row], time[row], time[end], state[row], target)
    records, states = in_order(records, columns.found, table.options)
    return Draft(states, records, row, times.get("truncation"), (subject, ids), panel=True)
