"""A test that groups have the same state occupation probabilities at all times up to a horizon."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.module import field
from msmjax._backend.primitives import rows, updated
from msmjax._core.product_integral import product_integral
from msmjax._core.risk import exceeds_rounding, ratio
from msmjax._core.sample import Sample, Weights
from msmjax._core.statistic import Curve, Values, regular
from msmjax._hypotheses.group_tests import ByGroup, GroupComparison, StateSets

# By default the curves count while each group has this share of its most under observation.
SHARE_LEFT = 0.1
Sizes = Float[Array, "group replicate"]


class OwnCurves(NamedTuple):
    """A sample, and what its replicates are measured against."""

    sample: Sample
    # The subjects who give their group's initial shares, by their state.
    initial: Float[Array, "subject state"]
    horizon: Float[Array, ""]
    # The share of the time up to the horizon for which each slot's values hold.
    widths: Float[Array, " slot"]
    centre: Float[Array, "slot point group"]
    testable: Bool[Array, " point"]


def _initial_states(
    sample: Sample, first_move: Int[Array, " subject"]
) -> Float[Array, "subject state"]:
    """As in `Occupied`: the state in which everybody starts, or else those of the subjects who are
    at risk at the first move in their group."""
    nobody = xp.zeros(sample.weight.shape, sample.weight.dtype)
    start = xp.full(sample.weight.shape, sample.n_slots, xp.int32)
    for stays in sample.stays.values():
        exits = xp.where(stays.present, stays.exit_slot, sample.n_slots)
        start = updated(start, stays.subject, "min", exits)
    first, there = [nobody] * sample.graph.size, [nobody] * sample.graph.size
    for state, stays in sample.stays.items():
        opens = stays.exit_slot == rows(start, stays.subject)
        first[state] = updated(nobody, stays.subject, "add", opens * 1.0) * (sample.weight > 0)
        periods = sample.periods(state)
        slot = rows(first_move, periods.subject)
        at_risk = (sample.watched_from(state) < slot) & (slot <= periods.exit_slot)
        factor = at_risk * getattr(periods, "weight", 1.0)
        there[state] = updated(nobody, periods.subject, "add", factor)
    firsts = xp.stack(first, axis=1)
    return xp.where(firsts.any(axis=0).sum() == 1, firsts, xp.stack(there, axis=1))


def spread(curves: Float[Array, "*any group replicate"], sizes: Sizes) -> Array:
    """The squared distances of the groups from their mean, each times the size of its group."""
    sizes = xp.broadcast_to(sizes, curves.shape)
    total, size = ((sizes * x).sum(axis=-2, keepdims=True) for x in (curves, 1))
    return (sizes * (curves - ratio(total, size)) ** 2).sum(axis=-2)


class WholeCurves(GroupComparison[OwnCurves]):
    """The mean over time of the `spread` of the groups' Aalen-Johansen curves.

    Attributes:
        states: a set of states for each point, whose curve is the probability of being in any.
        horizon: the end of the time compared. By default, the last time at which every group has
            `SHARE_LEFT` of the most that it ever has under observation.
    """

    null = "resampled"

    states: StateSets = field(static=True)
    horizon: Float[Array, ""] | None = None

    def prepare(self, sample: Sample) -> OwnCurves:
        weights, transient = sample.weight[:, None], sample.graph.transient
        counts = [self.counts(sample, state, weights) for state in transient]
        moves = sum(moved[:, :, 0] for endings, _ in counts for moved in endings[1:])
        watched = xp.stack([at_risk[:, :, 0] for _, at_risk in counts]).sum(axis=0)
        most, grid = watched.max(axis=0, keepdims=True), sample.grid[:, None]
        moved, seen = xp.asarray(moves + 0 * watched) > 0, most[0] > 0
        first_move = xp.where(moved.any(axis=0), moved.argmax(axis=0), (watched > 0).argmax(axis=0))
        members = self.members(sample)
        initial = _initial_states(sample, (members * first_move[None]).sum(axis=1))

        horizon = self.horizon
        if horizon is None:
            enough = watched >= SHARE_LEFT * (1 - 1e-9) * most
            ends = xp.where(enough, grid, 0).max(axis=0)
            horizon = xp.where(seen, ends, xp.inf).min()
        horizon = xp.where(seen.any(), horizon, 0.0)
        widths = ratio(xp.diff(xp.clip(sample.grid, 0, horizon), append=horizon), horizon)

        curves, sizes = self._curves(sample, initial, weights)
        centre, present = curves[..., 0], sizes[:, 0] > 0
        counted = (widths > 0)[:, None, None] & present[None, None]
        # A state that nobody is ever in, or that everybody stays in, tells nothing.
        varies = exceeds_rounding(xp.where(counted, centre * (1 - centre), 0), centre.dtype)
        differs = exceeds_rounding(spread(curves, sizes > 0)[..., 0] * widths[:, None], float)
        testable = (varies.any(axis=(0, 2)) | differs.any(axis=0)) & (present.sum() > 1)
        return OwnCurves(sample, initial, horizon, widths, centre, testable)

    def _start(
        self, sample: Sample, initial: Array, weights: Weights
    ) -> tuple[Float[Array, "state group replicate"], Sizes]:
        """The initial shares, and the sizes of the groups: 0 for one that has no such shares."""
        members, initial = (x.astype(weights.dtype) for x in (self.members(sample), initial))
        inside = xp.einsum("ihg,ir->hgr", initial[:, :, None] * members[:, None], weights)
        total = inside.sum(axis=0)
        return ratio(inside, total[None]), (members.T @ weights) * (total > 0)

    def _curves(
        self, sample: Sample, initial: Array, weights: Weights
    ) -> tuple[Float[Array, "slot point group replicate"], Sizes]:
        graph, hazards = sample.graph, {}
        shares, sizes = self._start(sample, initial, weights)
        for state in graph.transient:
            endings, at_risk = self.counts(sample, state, weights)
            for target, moved in zip(graph.destinations(state), endings[1:], strict=True):
                hazards[state, target] = ratio(moved, at_risk).reshape(sample.n_slots, -1)
        products = product_integral(graph, hazards, graph.transient)
        zeros: ByGroup = xp.zeros((sample.n_slots, *sizes.shape), weights.dtype)
        mixed = {(h, j): p.reshape(zeros.shape) * shares[h][None] for (h, j), p in products.items()}
        curves = [sum((p for (_, j), p in mixed.items() if j in own), zeros) for own in self.states]
        return xp.stack(curves, axis=1), sizes

    def _distances(self, data: OwnCurves, weights: Weights) -> list[Curve]:
        curves, sizes = self._curves(data.sample, data.initial, weights)
        centred = curves - data.centre[..., None].astype(weights.dtype)
        widths = data.widths[:, None, None].astype(weights.dtype)
        return [(spread(x, sizes) * widths).sum(axis=0) for x in (curves, centred)]

    def values(self, data: OwnCurves, weights: Weights) -> Values:
        curves = [
            xp.where(data.testable[:, None], x, xp.nan) for x in self._distances(data, weights)
        ]
        return Values(curves, regular(weights))
