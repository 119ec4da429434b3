"""Product-limit curves under many vectors of counts, in one pass over a `Schedule`.

The general estimators fill a table for each kind of event, and pass over each several times. Here
the risk sets and the probabilities travel together, and only what changes is touched.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.cursors import row_at, with_row
from msmjax._backend.primitives import fori_loop, rows
from msmjax._core.risk import exceeds_rounding
from msmjax._inference.fast.draws import Counts
from msmjax._inference.fast.flows import Flow, Reading
from msmjax._inference.fast.refit import Fits, fitted_value
from msmjax._inference.fast.schedule import ITEM_BITS, KIND_BITS, Layout, Schedule

Page = Float[Array, "row replicate"]
# Sampling weights, as shares of the largest, may be this small. A smaller sum is an empty one.
LEAST_WEIGHT = 1e-6
_EMPTY = LEAST_WEIGHT / 2
_COARSE = 2.0**26


def split_weights(weight: Float[np.ndarray, " subject"]) -> Float[np.ndarray, "subject 2"]:
    """Each weight as a multiple of 2^-26, whose sums are exact, and the small rest.

    A risk set is what remains of everyone who entered it. Summed in one piece, its last members
    would drown in the rounding of all the others.
    """
    coarse = np.round(weight * _COARSE) / _COARSE
    return np.column_stack([coarse, weight - coarse])


class State(NamedTuple):
    """Where the scan stands between two steps."""

    # One table for each part of the weights.
    sums: list[Float[Array, "sum replicate"]]
    masses: Float[Array, "mass replicate"]
    # What each curve is divided by, which is NaN where it is undefined.
    totals: Float[Array, "curve replicate"]


def first_state(layout: Layout, n_parts: int, size: int) -> State:
    start = layout.sums, layout.masses, np.ones(len(layout.schedule.curves), layout.sums.dtype)
    sums, masses, totals = (np.repeat(x[:, None], size, axis=1) for x in start)
    return State([sums, *(0 * sums for _ in range(1, n_parts))], masses, totals)


def scan_events(
    schedule: Schedule,
    weights: Float[Array, "subject 2"] | None,
    counts: Counts,
    fits: Fits | None,
    start: State,
    steps: Int[Array, " 2"],
    *,
    page_size: int,
) -> tuple[State, Page]:
    """The state after these steps, and the values that they write. NumPy changes `start`."""
    dtype, size = start.masses.dtype, counts.shape[1]
    first_written = row_at(schedule.firsts, steps[0])[3]

    def entry(position: Array) -> tuple[Int[Array, ""], Int[Array, ""]]:
        packed = row_at(schedule.entries, position)
        return packed >> ITEM_BITS & (1 << KIND_BITS) - 1, packed & (1 << ITEM_BITS) - 1

    def flow_at(position: Array) -> tuple[Int[Array, ""], Flow]:
        number = entry(position)[1]
        return number, Flow(*row_at(schedule.flows, number))

    def added(table: Array, row: Array | int, values: Array) -> Array:
        return with_row(table, row, row_at(table, row) + values)

    def with_subject(sums: list[Array], number: Array, subject: Array, factor: Array) -> list:
        parts = [factor] if weights is None else [factor * x for x in row_at(weights, subject)]
        drawn = row_at(counts, subject).astype(dtype)
        return [added(table, number, drawn * x) for table, x in zip(sums, parts, strict=True)]

    def count(position: Array, sums: list[Array]) -> list[Array]:
        kind, subject = entry(position)
        return with_subject(sums, kind >> 1, subject, (1 - 2 * (kind & 1)).astype(dtype))

    def count_fitted(position: Array, sums: list[Array]) -> list[Array]:
        assert fits is not None
        kind, row = entry(position)
        return with_subject(sums, kind, row_at(fits.subject, row), fitted_value(fits, row))

    def step(number: Array, carry: tuple[State, Array, Page]) -> tuple[State, Array, Page]:
        (sums, masses, totals), carried, page = carry
        first, end = row_at(schedule.firsts, number), row_at(schedule.firsts, number + 1)
        sums = fori_loop(first[0], end[0], count, sums)
        if fits is not None:
            sums = fori_loop(first[1], end[1], count_fitted, sums)

        def find(position: Array, carried: Array) -> Array:
            k, flow = flow_at(position)
            moves, at_risk = (reduce(add, (row_at(x, i) for x in sums)) for i in flow[:2])
            hazard = moves / xp.maximum(at_risk, _EMPTY)
            return with_row(carried, k, hazard * row_at(masses, flow.source))

        def take_place(position: Array, both: tuple[list, Array]) -> tuple[list, Array]:
            (k, flow), (sums, masses) = flow_at(position), both
            masses = added(masses, flow.debit, -row_at(carried, k))
            masses = added(masses, flow.credit, xp.asarray(flow.sign, dtype) * row_at(carried, k))
            return [with_row(x, flow.moves, xp.zeros(size, dtype)) for x in sums], masses

        def write(position: Array, page: Page) -> Page:
            k = entry(position)[0]
            curve = Reading(*row_at(schedule.curves, k))
            smaller = xp.minimum(row_at(masses, curve.first), row_at(masses, curve.second))
            value = row_at(masses, curve.mass) + xp.asarray(curve.sign, dtype) * smaller
            return with_row(page, position - first_written, value / row_at(totals, k))

        # All flows of a step are found before any mass changes.
        carried = fori_loop(first[2], end[2], find, carried)
        sums, masses = fori_loop(first[2], end[2], take_place, (sums, masses))
        return State(sums, masses, totals), carried, fori_loop(first[3], end[3], write, page)

    def period(number: Array, carry: tuple[State, Array, Page]) -> tuple[State, Array, Page]:
        middle = xp.maximum(steps[0], schedule.after_s)
        first, end = xp.where(number, middle, steps[0]), xp.where(number, steps[1], middle)
        (sums, masses, totals), carried, page = fori_loop(first, end, step, carry)
        *_, total, witness = schedule.curves.T
        at_s, witnesses = rows(masses, total), rows(reduce(add, sums), witness)
        defined = (witnesses > _EMPTY) & exceeds_rounding(at_s, dtype)
        totals = xp.where(end == schedule.after_s, xp.where(defined, at_s, xp.nan), totals)
        return State(sums, masses, totals), carried, page

    carried, page = (xp.zeros((n_rows, size), dtype) for n_rows in (len(schedule.flows), page_size))
    state, _, page = fori_loop(0, 2, period, (start, carried, page))
    return state, page
