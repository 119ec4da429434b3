"""The counting layout: a row per interval, with the state entered at its end."""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Int

from msmjax._errors import DataError, listed
from msmjax._tables import cells
from msmjax._tables.assemble import Draft
from msmjax._tables.layouts import chains
from msmjax._tables.layouts.long import in_sequence
from msmjax._tables.layouts.state_columns import StateColumns
from msmjax._tables.options import spelled
from msmjax._tables.spellings import CENSORING, MAYBE_CENSORING
from msmjax._tables.states import in_order, starting_state
from msmjax._tables.stays import CENSORED, Stays, opens, subset
from msmjax._tables.subjects import subjects
from msmjax._tables.table import Table
from msmjax._tables.times import Times, merged, read_times

_TIMES = ("tstart", "tstop")


def read_counting(table: Table) -> Draft:
    times = _times(table)
    entry, exit = times["tstart"], times["tstop"]
    # Without `tstart` each row is a subject, as in the usual table of competing risks.
    known = subjects(table) if table.has("tstart") else None
    subject = np.arange(len(table)) if known is None else known[0]
    columns = StateColumns(table)
    target = columns.reached("event", _no_event(table))
    if table.has("istate"):
        source = columns.occupied("istate")
        records, row = in_sequence(Stays(subject, entry, exit, source, target))
    else:
        row = chains.time_order(subject, chains.middle(entry, exit))
        columns.found.append(starting_state(columns.found, table.options))
        records = subset(Stays(subject, entry, exit, target, target), row)
        records = records._replace(source=_last_entered(records, len(columns.found) - 1))
    if known is not None:
        chains.require_unbroken(table, records, row, _TIMES)
    if table.has("istate"):
        chains.require_linked(table, records, row, "istate")
    table.refuse(
        row[records.source == records.target],
        f"Column {table.name('event')} repeats the subject's current state",
        "Number repeated events as states of their own, or write 'censor' where nothing happened.",
    )
    records, states = in_order(records, columns.found, table.options)
    return Draft(states, records, row, times.get("truncation"), known)


def _times(table: Table) -> Times:
    if not table.has("tstart"):
        chains.require_no_start(table, "tstart")
        return merged(table, read_times(table, ["tstop"])) | {"tstart": np.zeros(len(table))}
    if not table.has("id"):
        raise DataError(
            "The counting layout needs a column 'id'. Add it, or name your column for it, as in "
            f"{spelled('columns', {'id': 'yours'})}."
        )
    times = merged(table, read_times(table, _TIMES))
    chains.require_forward(table, times["tstart"], times["tstop"], _TIMES)
    return times


def _no_event(table: Table) -> Hashable | None:
    """The label that marks an interval without a move; None for a usual word or an empty cell."""
    if table.options.censored is not None:
        return table.options.censored
    codes, found = cells.labels(table.take("event", labelled=True))
    words = {str(label).lower(): label for label in found}
    if words.keys() & CENSORING:
        return None
    # Beside `istate`, a column with no likely mark shows that nobody was censored.
    if table.has("istate") and not words.keys() & MAYBE_CENSORING:
        return None
    marks = [words[word] for word in ("0", "false", "no", "none") if word in words]
    has_empty = bool((codes < 0).any())
    if len(marks) + has_empty == 1:
        return None if has_empty else marks[0]
    example = marks[0] if marks else "alive"
    raise DataError(
        f"Column {table.name('event')} holds {listed(found, 10)}{' and empty cells' * has_empty}. "
        f"Name the value that means no event, as in {spelled('censored', example)}, "
        f"or use {spelled('censored', 'cens')} if none of them does."
    )


def _last_entered(records: Stays, start: int) -> Int[np.ndarray, "stay"]:
    entered = np.where(opens(records.subject), start, np.roll(records.target, 1))
    return entered[np.maximum.accumulate(np.arange(len(entered)) * (entered != CENSORED))]
