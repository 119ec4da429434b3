"""When each subject leaves a set of states for good, and the curves of those times."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxtyping import Int

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import rows, sum_into, updated
from msmjax._backend.scans import lagged, running_sum
from msmjax._core.risk import OnGrid, ratio, without_rounding
from msmjax._core.sample import Sample, Weights


class SetExits(NamedTuple):
    # 0 for subjects outside the subsample.
    slot: Int[Array, " subject"]
    # The state entered, or -1 if follow-up ended inside the set.
    target: Int[Array, " subject"]


def exits_from(sample: Sample, states: Collection[int], members: Array) -> SetExits:
    """The end of each member's last stay in `states`, on a progressive graph."""
    slot = xp.zeros(members.shape, xp.int32)
    target = slot - 1
    for state in sorted(states):
        stays = sample.stays[state]
        outside = [-1 if j in states else j for j in sample.graph.destinations(state)]
        entered = rows(xp.asarray([-1, *outside], xp.int32), stays.ending)
        slot = updated(slot, stays.subject, "max", stays.exit_slot)
        target = updated(target, stays.subject, "max", xp.where(stays.present, entered, -1))
    return SetExits(xp.where(members, slot, 0), xp.where(members, target, -1))


def _arrivals(exits: SetExits, weights: Weights, size: int, state: int) -> OnGrid:
    return sum_into(size, exits.slot, xp.where((exits.target == state)[:, None], weights, 0))


def absorption_curves(
    exits: SetExits, weights: Weights, at_risk: OnGrid, survival: OnGrid, ends: Sequence[int]
) -> list[OnGrid]:
    """The cumulative incidence of each absorbing state."""
    per_subject = ratio(lagged(survival, 1), at_risk)
    return running_sum([per_subject * _arrivals(exits, weights, len(at_risk), j) for j in ends])


def incidence_variances(
    exits: SetExits, counts: Weights, at_risk: OnGrid, survival: OnGrid, ends: Sequence[int]
) -> list[OnGrid]:
    """Aalen's variances of `absorption_curves`; with one end, S(t)² Σ dN/Y²."""
    noise = {k: ratio(_arrivals(exits, counts, len(at_risk), k), at_risk**2) for k in ends}
    variances = []
    curves = absorption_curves(exits, counts, at_risk, survival, ends)
    for j, curve in zip(ends, curves, strict=True):
        # An arrival in k at u moves F_j(t) by level_k(u) - F_j(t); the square expands into sums.
        level = {k: curve + survival * (k == j) for k in ends}
        moments = running_sum([sum(noise[k] * level[k] ** p for k in ends) for p in range(3)])
        variance = moments[2] - 2 * curve * moments[1] + curve**2 * moments[0]
        variances.append(without_rounding(variance, moments[2]))
    return variances


def martingale_residuals(exits: SetExits, events: OnGrid, at_risk: OnGrid) -> tuple[Array, OnGrid]:
    """Each subject's final integral of dM/Y, and the running compensator."""
    compensator = running_sum(ratio(events, at_risk**2))
    own_jump = ratio((exits.target >= 0).astype(at_risk.dtype)[:, None], rows(at_risk, exits.slot))
    return own_jump - rows(compensator, exits.slot), compensator
