"""An estimator's flows in order of time, as the lists that `scan_events` works through."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array
from msmjax._backend.primitives import shareable
from msmjax._backend.sizes import padded, reserve
from msmjax._core.graph import Edge
from msmjax._core.sample import Query
from msmjax._inference.fast.flows import Flows

# An entry is one integer: its step, its kind, and an item such as a subject or a row of the table.
ITEM_BITS, KIND_BITS = 26, 12
_STEP_BITS = 63 - ITEM_BITS - KIND_BITS
# The rows of a page, which should stay in the cache.
PAGE = 1536
Numbers = Int[np.ndarray, " entry"]


class Schedule(NamedTuple):
    """A step is a time at which somebody moves. Two more stand at s, and part the two periods."""

    # Four lists, each in order of the steps:
    # - a subject's weight enters a sum; the kind is twice the sum, plus 1 if the weight leaves it;
    # - the fitted value of a row of the models enters a sum, which is the kind;
    # - a flow takes place;
    # - a curve, which is the kind, is written down.
    entries: Int[Array, " entry"]
    # Where each step begins in each list.
    firsts: Int[Array, "step 4"]
    # The first step of the period after s.
    after_s: Int[Array, ""]
    # The fields of each `Flow` and `Reading`.
    flows: Int[Array, "flow 6"]
    curves: Int[Array, "curve 6"]


class Layout(NamedTuple):
    schedule: Schedule
    # What they start from.
    masses: Float[np.ndarray, " mass"]
    sums: Float[np.ndarray, " sum"]
    # The points of one curve after another, and which of them differ from the point before.
    is_new: Bool[np.ndarray, " cell"]
    # A page has room for so many written values. For each page: its first step and its end, and
    # where its values belong among the cells that are new.
    page_size: int
    pages: list[tuple[Int[np.ndarray, " 2"], Numbers]]


def _packed(step: Numbers, kind: Numbers | int, item: Numbers | int) -> Numbers:
    return step << ITEM_BITS + KIND_BITS | (item + (np.int64(kind) << ITEM_BITS))


def _in_order(parts: Iterable[Numbers]) -> Numbers:
    entries = np.concatenate([np.zeros(0, np.int64), *parts])
    entries.sort()
    return entries


def _table(rows: Sequence, capacity: int, dtype: np.dtype | type) -> Array:
    return padded(np.array(rows, dtype), capacity)


def lay_out(
    flows: Flows,
    pairs: Sequence[Edge],
    query: Query,
    n_points: int,
    n_slots: int,
    first_rows: Sequence[int],
    dtype: np.dtype,
) -> Layout | None:
    """The schedule for these curves at the first `n_points` times; None if its numbers overflow.

    Args:
        first_rows: where each model begins among the rows of all.
    """
    curves, start = [flows.curves[pair] for pair in pairs], int(query.start)
    slots = query.slots[:n_points]
    moving = {number: np.zeros(n_slots, bool) for number in flows.most_moves}
    for moves in flows.moves:
        moving[moves.number][moves.slot] = True
    # Nothing after the last time matters.
    moving = {number: np.flatnonzero(mask[: slots[-1] + 1]) for number, mask in moving.items()}
    steps_at = np.zeros(n_slots + 1, np.int64)
    for jumps in moving.values():
        steps_at[jumps] = 1
    before = int(steps_at[: start + 1].sum())
    # The steps up to and including each slot, which is the number of the first one after it.
    passed = np.cumsum(steps_at)
    passed[start + 1 :] += 2
    n_steps = max(int(passed[-1]), before + 2)

    def counted() -> Iterable[Numbers]:
        for number, subject, since, until in flows.risk_sets:
            enters, leaves = passed[since], passed[until]
            for kind, step in enumerate((enters, leaves), start=2 * number):
                yield _packed(step, kind, subject)[(enters < leaves) & (step < n_steps)]
        for number, slot, who, model in flows.moves:
            if model is None:
                yield _packed(passed[slot] - 1, 2 * number, who)[slot <= slots[-1]]

    def fitted() -> Iterable[Numbers]:
        for number, slot, who, model in flows.moves:
            if model is not None:
                yield _packed(passed[slot] - 1, number, first_rows[model] + who)[slot <= slots[-1]]

    is_new = np.zeros((len(curves), n_points), bool)
    is_new[:, 0] = True
    next_point = np.cumsum(np.bincount(slots + 1, minlength=n_slots))
    for row, curve in zip(is_new, curves, strict=True):
        read = {curve.mass, curve.first, curve.second}
        changing = {flow.moves for flow in flows.flows if read & {flow.debit, flow.credit}}
        for number in changing:
            row[next_point[moving[number]]] = True
    curve_of_row, point_of_row = np.nonzero(is_new)
    last_step = np.maximum(passed[slots] - 1, before + 1)

    # Room for every s, so that another s needs no other program.
    most_moves = sum(flows.most_moves.values()) + sum(
        flows.most_moves[x.moves] for x in flows.flows
    )
    most_written = len(curves) * min(len(query.times), n_slots)
    most = 2 * flows.most_at_risk + most_moves + most_written, n_slots + 3
    n_entries, most_steps = reserve("schedule", most, slack=100_000 + sum(most), least=1024)
    small = len(flows.flows), len(curves), len(flows.masses), flows.n_sums
    n_flows, n_curves, n_masses, n_sums = reserve("flows", small, slack=100)
    largest = max(n_entries >> ITEM_BITS, n_steps >> _STEP_BITS)
    if largest or max(2 * flows.n_sums, len(curves)) >> KIND_BITS:
        return None

    lists = [
        _in_order(counted()),
        _in_order(fitted()),
        _in_order(_packed(passed[moving[x.moves]] - 1, 0, k) for k, x in enumerate(flows.flows)),
        _in_order([_packed(last_step[point_of_row], curve_of_row, np.arange(len(curve_of_row)))]),
    ]
    # What lies beyond the last step is never read.
    entries, firsts = (
        shareable((n_entries,), np.dtype(np.int64)),
        shareable((most_steps, 4), np.dtype(np.int32)),
    )
    filled = 0
    for column, part in zip(firsts.T, lists, strict=True):
        entries[filled : filled + len(part)] = part
        sizes = np.bincount((part >> ITEM_BITS + KIND_BITS) + 1, minlength=n_steps + 1)
        column[: n_steps + 1], filled = filled + np.cumsum(sizes), filled + len(part)
    tables = _table(flows.flows, n_flows, np.int32), _table(curves, n_curves, np.int32)
    schedule = Schedule(entries, firsts, np.asarray(before + 1, np.int32), *tables)

    page_size, places = max(PAGE, 2 * n_curves), lists[3] & (1 << ITEM_BITS) - 1
    written = firsts[: n_steps + 1, 3] - firsts[0, 3]
    # A step writes each curve at most once.
    full = np.arange(0, len(places), page_size - len(curves))
    ends = np.unique(np.append(np.searchsorted(written, full), n_steps)).astype(np.int32)
    pages = [(np.array([a, b]), places[written[a] : written[b]]) for a, b in pairwise(ends)]
    start_values = _table(flows.masses, n_masses, dtype), _table([1], n_sums, dtype)
    return Layout(schedule, *start_values, is_new.ravel(), page_size, pages)
