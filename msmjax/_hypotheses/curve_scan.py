"""The distances of `WholeCurves` in one pass over the ends of the stays: a fast path for a CPU.

The general form fills a table for each kind of event and each group, and passes over each several
times. Here the risk sets, the probabilities and the integrals travel together.
"""

from itertools import combinations
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import rows, scan, sum_into
from msmjax._backend.scans import lagged, one_kernel, running_sum
from msmjax._core.graph import Graph
from msmjax._core.risk import ratio
from msmjax._core.sample import Sample, Weights
from msmjax._core.statistic import Curve
from msmjax._hypotheses.group_tests import StateSets

Sizes = Float[Array, "group replicate"]
ByState = Float[Array, "state group replicate"]
# A value for each replicate, by state and group.
Cells = dict[tuple[int, int], Float[Array, " replicate"]]
# Every step is written out for each state in each group, so larger problems take the general form.
_MOST_CELLS, _MOST_GROUPS = 16, 4


class Exits(NamedTuple):
    """The ends of the stays in time order, after one that ends nothing and stands for the start."""

    group: Int[Array, " exit"]
    # The state left, the state entered, and the state whose risk set is joined; -1 for none.
    source: Int[Array, " exit"]
    target: Int[Array, " exit"]
    joins: Int[Array, " exit"]
    # No earlier exit has the same time.
    opens: Bool[Array, " exit"]
    # The share of the time up to the horizon until the next exit, and the sample's curves in it.
    width: Float[Array, " exit"]
    centre: Float[Array, "exit point group"]


def suits_scan(sample: Sample, n_groups: int) -> bool:
    is_small = n_groups <= _MOST_GROUPS and n_groups * sample.graph.size <= _MOST_CELLS
    return is_small and sample.sampling == "complete"


def exits_of(
    sample: Sample,
    group: Int[Array, " subject"],
    widths: Float[Array, " slot"],
    centre: Float[Array, "slot point group"],
) -> tuple[Int[Array, " exit"], Exits]:
    """The subject of each exit, and the exits."""
    parts = [[xp.full(1, x, xp.int32) for x in (0, 0, -1, -1, -1)]]
    for state, stays in sample.stays.items():
        targets = xp.asarray([-1, *sample.graph.destinations(state)], xp.int32)
        target = xp.where(stays.present, rows(targets, stays.ending), -1)
        source, joins = xp.where(stays.present, state, -1), xp.where(stays.last, -1, target)
        parts.append([stays.exit_slot, stays.subject, source, target, joins])
    columns = [xp.concatenate(column).astype(xp.int32) for column in zip(*parts, strict=True)]
    # XLA sorts one integer key far faster than it sorts pairs.
    size = len(columns[0])
    order = xp.sort(columns[0].astype(xp.int64) * size + xp.arange(size)) % size
    slot, subject, source, target, joins = (rows(column, order) for column in columns)
    exits_so_far = running_sum(sum_into(sample.n_slots, slot, xp.ones(size, xp.int32)))
    width = sum_into(size, exits_so_far - 1, widths)
    opens, own = slot != lagged(slot, -1), rows(group, subject).astype(xp.int32)
    return subject, Exits(own, source, target, joins, opens, width, rows(centre, slot))


class _Carry(NamedTuple):
    at_risk: Cells
    occupied: Cells
    # Probability per unit of weight at risk. It is fixed at the first of tied exits.
    rates: Cells
    # Of the squared gap of each pair of groups, at each point; without and with centring.
    integrals: dict[tuple[int, int, int, bool], Float[Array, " replicate"]]


def scan_exits(
    graph: Graph,
    states: StateSets,
    subjects: Int[Array, " exit"],
    exits: Exits,
    weights: Weights,
    at_risk: ByState,
    shares: ByState,
    sizes: Sizes,
) -> list[Curve]:
    """The statistic, and the statistic centred at the sample's curves."""
    groups, points, dtype = range(len(sizes)), range(len(states)), weights.dtype
    pairs = list(combinations(groups, 2))

    def step(carry: _Carry, inputs: tuple[Exits, Array]) -> tuple[_Carry, None]:
        exit, weight = inputs

        def marks(state: Array, cell: tuple[int, int]) -> Array:
            return ((state == cell[0]) & (exit.group == cell[1])).astype(dtype)

        rates = {
            cell: xp.where(exit.opens, ratio(carry.occupied[cell], carry.at_risk[cell]), rate)
            for cell, rate in carry.rates.items()
        }
        moved = weight * (exit.target >= 0) * sum(marks(exit.source, c) * rates[c] for c in rates)
        occupied = {
            cell: p + moved * (marks(exit.target, cell) - marks(exit.source, cell))
            for cell, p in carry.occupied.items()
        }
        at_risk = {
            cell: size + weight * (marks(exit.joins, cell) - marks(exit.source, cell))
            for cell, size in carry.at_risk.items()
        }
        integrals = {}
        for (point, one, other, centred), total in carry.integrals.items():
            gap = sum(occupied[h, one] - occupied[h, other] for h in states[point])
            gap = gap - (exit.centre[point, one] - exit.centre[point, other]) if centred else gap
            integrals[point, one, other, centred] = total + exit.width * gap**2
        return _Carry(at_risk, occupied, rates, integrals), None

    zeros = xp.zeros(weights.shape[1], dtype)
    start = _Carry(
        {(h, g): at_risk[h, g] for h in graph.transient for g in groups},
        {(h, g): shares[h, g] for h in range(graph.size) for g in groups},
        {(h, g): zeros for h in graph.transient for g in groups},
        {(k, *pair, centred): zeros for k in points for pair in pairs for centred in (False, True)},
    )
    exits = exits._replace(width=exits.width.astype(dtype), centre=exits.centre.astype(dtype))
    inputs = exits, rows(weights, subjects)
    # All of the carry is returned, because the kernel must use every operand.
    found = one_kernel(lambda x, xs: scan(step, x, xs)[0], start, inputs).integrals

    def spread(point: int, centred: bool) -> Array:
        total = sum(sizes[g] * sizes[h] * found[point, g, h, centred] for g, h in pairs)
        return ratio(xp.asarray(total), sizes.sum(axis=0))

    return [xp.stack([spread(point, centred) for point in points]) for centred in (False, True)]
