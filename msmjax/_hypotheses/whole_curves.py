"""A test that groups have the same state occupation probabilities at all times up to a horizon."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.module import field
from msmjax._backend.primitives import rows, updated
from msmjax._backend.scans import by_platform
from msmjax._core.product_integral import product_integral
from msmjax._core.risk import exceeds_rounding, ratio
from msmjax._core.sample import Sample, Weights
from msmjax._core.statistic import Curve, Values, regular
from msmjax._hypotheses.curve_scan import ByState, Exits, Sizes, exits_of, scan_exits, suits_scan
from msmjax._hypotheses.group_tests import GroupComparison, StateSets

# By default the curves count while each group has this share of its most under observation.
SHARE_LEFT = 0.1
# 1 for a subject in its group and state, and 0 elsewhere.
Places = Float[Array, "subject state group"]


class OwnCurves(NamedTuple):
    """A sample, and what its replicates are measured against."""

    sample: Sample
    # Where the subjects start who are ever at risk, and those who give the initial shares.
    starts: Places
    initial: Places
    horizon: Float[Array, ""]
    # The share of the time up to the horizon for which each slot's values hold.
    widths: Float[Array, " slot"]
    centre: Float[Array, "slot point group"]
    testable: Bool[Array, " point"]
    # For the fast path, where it applies.
    exits: tuple[Int[Array, " exit"], Exits] | None


def _in_states(sample: Sample, marks: dict[int, Array]) -> Bool[Array, "subject state"]:
    """Who has a marked stay in each state."""
    nobody = xp.zeros(sample.weight.shape, bool)
    found = {h: updated(nobody, sample.stays[h].subject, "max", x) for h, x in marks.items()}
    return xp.stack([found.get(h, nobody) for h in range(sample.graph.size)], axis=1)


def _starts(sample: Sample) -> Bool[Array, "subject state"]:
    """The first state of each subject who counts for something."""
    first_exit = xp.full(sample.weight.shape, sample.n_slots, xp.int32)
    for stays in sample.stays.values():
        exits = xp.where(stays.present, stays.exit_slot, sample.n_slots)
        first_exit = updated(first_exit, stays.subject, "min", exits)
    first = {h: x.exit_slot == rows(first_exit, x.subject) for h, x in sample.stays.items()}
    watched = {h: sample.watched_from(h) < x.exit_slot for h, x in sample.stays.items()}
    counts = _in_states(sample, watched).any(axis=1) & (sample.weight > 0)
    return _in_states(sample, first) & counts[:, None]


def _at_risk_in(sample: Sample, slots: Int[Array, " subject"]) -> Bool[Array, "subject state"]:
    marks = {}
    for state, stays in sample.stays.items():
        slot = rows(slots, stays.subject)
        marks[state] = (sample.watched_from(state) < slot) & (slot <= stays.exit_slot)
    return _in_states(sample, marks)


def _totals(places: Places, weights: Weights) -> ByState:
    return xp.einsum("ihg,ir->hgr", places.astype(weights.dtype), weights)


def _beginning(starts: Places, initial: Places, weights: Weights) -> tuple[ByState, ByState, Sizes]:
    """The weight that starts in each state, the initial shares, and the sizes of the groups.

    A replicate can miss all who give a group's shares, and then that group has size 0.
    """
    starting, inside = _totals(starts, weights), _totals(initial, weights)
    total = inside.sum(axis=0)
    return starting, ratio(inside, total[None]), starting.sum(axis=0) * (total > 0)


def spread(curves: Float[Array, "slot point group replicate"], sizes: Sizes) -> Array:
    """The squared distances of the groups from their mean, each times the size of its group."""
    sizes = sizes[None, None]
    total, size = ((sizes * x).sum(axis=2, keepdims=True) for x in (curves, 1))
    return (sizes * (curves - ratio(total, size)) ** 2).sum(axis=2)


class WholeCurves(GroupComparison[OwnCurves]):
    """The mean over time of the `spread` of the groups' Aalen-Johansen curves.

    It takes sampling weights, but not weights that change along a history.

    Attributes:
        states: a set of states for each point, whose curve is the probability of being in any.
        horizon: the end of the time compared. By default, the last time at which every group has
            `SHARE_LEFT` of the most that it ever has under observation.
    """

    null = "resampled"

    states: StateSets = field(static=True)
    horizon: Float[Array, ""] | None = None

    def prepare(self, sample: Sample) -> OwnCurves:
        weights, members = sample.weight[:, None], self.members(sample)
        counts = [self.counts(sample, state, weights) for state in sample.graph.transient]
        moves = xp.stack([x[..., 0] for endings, _ in counts for x in endings[1:]]).sum(axis=0)
        watched = xp.stack([at_risk[..., 0] for _, at_risk in counts]).sum(axis=0)
        group = members.argmax(axis=1)

        # As in `Occupied`: unless all start alike, those at risk at the group's first move.
        moved, first = moves > 0, _starts(sample)
        first_move = xp.where(moved.any(axis=0), moved.argmax(axis=0), (watched > 0).argmax(axis=0))
        alike = first.any(axis=0).sum() == 1
        sharing = xp.where(alike, first, _at_risk_in(sample, rows(first_move, group)))
        starts, initial = (1.0 * (x[:, :, None] & members[:, None]) for x in (first, sharing))
        _, shares, sizes = _beginning(starts, initial, weights)
        curves, present = self._curves(sample, shares, weights), sizes[:, 0] > 0

        enough = watched >= SHARE_LEFT * (1 - 1e-9) * watched.max(axis=0, keepdims=True)
        ends = xp.where(enough, sample.grid[:, None], 0).max(axis=0)
        horizon = xp.where(present, ends, xp.inf).min() if self.horizon is None else self.horizon
        horizon = xp.where(present.any(), horizon, 0.0)
        widths = ratio(xp.diff(xp.clip(sample.grid, 0, horizon), append=horizon), horizon)

        # A state that nobody is ever in, or that everybody stays in, tells nothing.
        centre, counted = curves[..., 0], (widths > 0)[:, None, None] & present[None, None]
        some, not_all = (exceeds_rounding(x * counted, x.dtype) for x in (centre, 1 - centre))
        testable = some.any(axis=(0, 2)) & not_all.any(axis=(0, 2)) & (present.sum() > 1)
        fast = suits_scan(sample, self.n_groups)
        exits = exits_of(sample, group, widths, centre) if fast else None
        return OwnCurves(sample, starts, initial, horizon, widths, centre, testable, exits)

    def _curves(
        self, sample: Sample, shares: ByState, weights: Weights
    ) -> Float[Array, "slot point group replicate"]:
        graph, hazards = sample.graph, {}
        for state in graph.transient:
            endings, at_risk = self.counts(sample, state, weights)
            for target, moved in zip(graph.destinations(state), endings[1:], strict=True):
                hazards[state, target] = ratio(moved, at_risk).reshape(sample.n_slots, -1)
        products = product_integral(graph, hazards, graph.transient)
        zeros = xp.zeros((sample.n_slots, *shares.shape[1:]), weights.dtype)
        mixed = {(h, j): p.reshape(zeros.shape) * shares[h][None] for (h, j), p in products.items()}
        curves = [sum((p for (_, j), p in mixed.items() if j in own), zeros) for own in self.states]
        return xp.stack(curves, axis=1)

    def _on_the_grid(self, data: OwnCurves, weights: Weights) -> list[Curve]:
        _, shares, sizes = _beginning(data.starts, data.initial, weights)
        curves = self._curves(data.sample, shares, weights)
        centred = curves - data.centre[..., None].astype(weights.dtype)
        widths = data.widths[:, None, None].astype(weights.dtype)
        return [(spread(x, sizes) * widths).sum(axis=0) for x in (curves, centred)]

    def _in_one_pass(self, data: OwnCurves, weights: Weights) -> list[Curve]:
        assert data.exits is not None
        beginning = _beginning(data.starts, data.initial, weights)
        return scan_exits(data.sample.graph, self.states, *data.exits, weights, *beginning)

    def values(self, data: OwnCurves, weights: Weights) -> Values:
        on_cpu = self._on_the_grid if data.exits is None else self._in_one_pass
        both = by_platform(data, weights, cpu=on_cpu, parallel=self._on_the_grid)
        return Values([xp.where(data.testable[:, None], x, xp.nan) for x in both], regular(weights))
