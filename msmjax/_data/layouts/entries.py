"""Histories from each subject's time of entry to each state, however the table lays those out."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._base.errors import DataError, counted, listed
from msmjax._core.graph import Graph
from msmjax._data.advice import Answer, MissingValues, Question
from msmjax._data.assemble import Draft
from msmjax._data.column_names import suggests_death, suggests_last_seen
from msmjax._data.declared_graph import declared_edges
from msmjax._data.header import folded
from msmjax._data.layouts.short_follow_up import censors_early
from msmjax._data.layouts.walk import walk
from msmjax._data.spellings import OVERALL_SURVIVAL, PROGRESSION
from msmjax._data.states import absorbing_states
from msmjax._data.stays import CENSORED, Edges, Stays
from msmjax._data.table import Table

# A line for each state after the first, and a last one for the end of follow-up.
Grid = Float[np.ndarray, "line subject"]
Seen = Bool[np.ndarray, "line subject"]
Lines = Bool[np.ndarray, " line"]
PerSubject = Float[np.ndarray, " subject"]


@dataclass(frozen=True, eq=False)
class EntryTimes:
    states: tuple[Hashable, ...]
    # What the table calls the state of each line, whatever `states=` calls it.
    kinds: Sequence[Hashable]
    # How messages refer to each line.
    names: Sequence[str]
    # NaN where the table gives no time. Where no entry was `seen`, it had not happened by then.
    time: Grid
    seen: Seen
    # A position in the table for each subject.
    row: Int[np.ndarray, " subject"]

    def lines(self, kinds: Sequence[str]) -> Lines:
        return np.array([*(folded(kind) in kinds for kind in self.kinds), False])


def draft_of(table: Table, entries: EntryTimes, truncation: np.ndarray | None) -> Draft:
    table.option("short_follow_up")
    edges = declared_edges(table, entries.states)
    absorbing = _absorbing(table, entries, edges)
    _require_an_end(table, entries, absorbing)
    final = entries.time[absorbing].min(0, where=entries.seen[absorbing], initial=np.inf)
    entries = _without_progression_at_death(table, entries, absorbing, final)
    time, entered = entries.time, np.where(entries.seen, entries.time, np.inf)
    end = _end(table, entries, absorbing, final) if edges is None else np.fmax.reduce(time)
    short = _short(table, entries, entered, end, final)
    if edges is not None:
        records, at_risk, used = walk(entered, end, edges)
        _report_unused(table, entries, entries.seen & ~used)
        short &= time < at_risk
    if short.any():
        lines, who = np.asarray(short.any(axis=1)), short.any(axis=0)
        what = listed(list(compress(entries.names, lines)))
        rows, died = entries.row[who], final[who] < np.inf
        is_usual = bool(entries.lines(PROGRESSION)[lines].all())
        if censors_early(table, rows, died, what, "there is a later time", is_usual=is_usual):
            end = np.minimum(end, np.where(short, time, np.inf).min(axis=0))
            entered[entered > end] = np.inf
            if edges is not None:
                records = walk(entered, end, edges)[0]
    if edges is None:
        records = _in_time_order(entered, end, absorbing)
    last_states = (np.flatnonzero(absorbing) + 1).tolist()
    row = entries.row[records.subject]
    return Draft(entries.states, records, row, truncation, absorbing=last_states)


def _absorbing(table: Table, entries: EntryTimes, edges: Edges | None) -> Lines:
    """Those declared or named after death; else those that end follow-up; else the last."""
    states, time, seen = entries.states, entries.time, entries.seen
    declared = absorbing_states(states, table.options)
    declared = declared if edges is None else list(Graph(len(states), edges).absorbing)
    if declared or table.options.absorbing is not None or edges is not None:
        return np.isin(np.arange(1, len(time) + 1), declared)
    absorbing = seen.any(axis=1) & ~(seen & (time < np.fmax.reduce(time))).any(axis=1)
    if (survival := entries.lines([OVERALL_SURVIVAL])).any():
        return survival | (absorbing & ~entries.lines(PROGRESSION))
    if not absorbing.any():
        fatal = [at for at, kind in enumerate(entries.kinds) if suggests_death(kind)]
        absorbing[fatal[-1] if fatal else -2] = True
    return absorbing


def _require_an_end(table: Table, entries: EntryTimes, absorbing: Lines) -> None:
    time, seen = entries.time, entries.seen
    ended = seen[absorbing].any(axis=0) | (~seen & ~np.isnan(time)).any(axis=0)
    if ended.all():
        return
    rows = entries.row[~ended]
    problem = f"None of {listed(entries.names)} gives the end of follow-up in {table.rows(rows)}"
    for name in (table.names[at] for at in table.unused):
        if suggests_last_seen(name) and "follow_up" not in table.mapped:
            when = f"if {name!r} is when each subject was last seen"
            raise Question(f"{problem}.", Answer(when, columns={"follow_up": name}))
    fix = "Give the time last seen beside a flag of 0, or in a column 'follow_up'."
    # Leaving out the subjects who have no end is fair only if some who were censored have one.
    if seen[absorbing].any(axis=0)[ended].all():
        raise DataError(f"{problem}. {fix}")
    raise MissingValues(problem, fix, rows)


def _without_progression_at_death(
    table: Table, entries: EntryTimes, absorbing: Lines, final: PerSubject
) -> EntryTimes:
    """Death is an event of PFS and its kin, so one on the day of death is that death."""
    lines = entries.lines(PROGRESSION) & ~absorbing
    if not lines.any() or table.options.same_time != "jump":
        return entries
    tied = lines[:, None] & entries.seen & (entries.time == final)
    if tied.any():
        what = listed(list(compress(entries.names, tied.any(axis=1))))
        who = counted(int(tied.any(axis=0).sum()), "subject")
        table.note(f"For {who}, the event of {what} is the death itself: a direct death.")
    return replace(entries, seen=entries.seen & ~tied)


def _end(table: Table, entries: EntryTimes, absorbing: Lines, final: PerSubject) -> PerSubject:
    """The latest time. After an absorbing state, a censored time carries no news."""
    end = np.fmax.reduce(entries.time)
    if not (later := final < end).any():
        return end
    last_event = np.where(entries.seen, entries.time, 0).max(axis=0)
    if ignored := int((later & (last_event < end)).sum()):
        lines = np.flatnonzero(absorbing).tolist()
        text = (
            f"For {counted(ignored, 'subject')}, follow-up ends on entering "
            f"{listed([repr(entries.states[line + 1]) for line in lines])}; a censored time "
            "after that is not used."
        )
        told = table.options.absorbing is not None
        kinds = [entries.kinds[line] for line in lines]
        if told or all(suggests_death(kind) or folded(kind) in PROGRESSION for kind in kinds):
            table.note(text)
        else:
            confirmed = table.call(absorbing=[entries.states[line + 1] for line in lines])
            table.warn(f"{text} {confirmed} confirms that the state cannot be left.")
    return np.where(later, last_event, end)


def _short(
    table: Table, entries: EntryTimes, entered: Grid, end: PerSubject, final: PerSubject
) -> Seen:
    """The times at which follow-up for a state stopped, while other follow-up went on."""
    time = entries.time
    short = ~entries.seen & (time < end)
    for line in range(len(time) - 1):
        # A time that stops at a move to another state marks a competing event, not a loss.
        rows = np.flatnonzero(short[line])
        short[line, rows] = ~(entered[:, rows] == time[line, rows]).any(axis=0)
    learnt = (time[-1] < final) & (final < np.inf)
    if table.options.short_follow_up is None and learnt.any():
        short[-1] &= ~learnt
        table.note(
            f"For {counted(int(learnt.sum()), 'subject')}, an absorbing state was entered after "
            f"{entries.names[-1]}. That event counts."
        )
    return short


def _report_unused(table: Table, entries: EntryTimes, unused: Seen) -> None:
    if unused.any():
        counts = zip(unused.sum(axis=1).tolist(), entries.names, strict=False)
        table.warn(
            f"Left out {counted(int(unused.sum()), 'event')} that transitions= (--transitions) "
            "does not allow from the state that the subject was in: "
            f"{listed([f'{count:,} of {name}' for count, name in counts if count])}, in "
            f"{table.rows(entries.row[unused.any(axis=0)])}."
        )


def _in_time_order(entered: Grid, end: PerSubject, absorbing: Lines) -> Stays:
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
