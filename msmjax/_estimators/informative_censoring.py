"""Aalen-Johansen when the censored fare better or worse than those who stay in view."""

import sys

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from msmjax._backend.active import Array, xp
from msmjax._backend.module import tree_leaves
from msmjax._backend.primitives import sum_into
from msmjax._backend.scans import next_slot
from msmjax._core.graph import Graph
from msmjax._core.product_integral import Entries, product_integral
from msmjax._core.risk import OnGrid, StateCounts, after, ratio, state_counts
from msmjax._core.sample import Query, Sample, Sampling, Weights
from msmjax._core.statistic import regular
from msmjax._estimators.base import Curves, Estimator, at_times

# Multipliers of e^20 already mean "at once" or "never".
LARGEST_DEPARTURE = 20


def as_departure(name: str, value: ArrayLike) -> Array:
    """A log ratio as an array, so that another value needs no other program."""
    jax = sys.modules.get("jax")
    if jax and any(isinstance(leaf, jax.Array) for leaf in tree_leaves(value)):
        return xp.asarray(value)
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iuf" or not (np.abs(numbers) <= LARGEST_DEPARTURE).all():
        raise ValueError(
            f"{name}={value!r} is on a log scale, and must be a number within "
            f"±{LARGEST_DEPARTURE}. A ratio of 2 is 0.69."
        )
    return numbers.astype(float)


def _tilt(leaving: OnGrid, staying: OnGrid, power: Array) -> OnGrid:
    """(1 − staying^power) / leaving: the factor on the hazards of the censored.

    The two shares add up to 1, but each keeps its own digits where it is small.
    """
    rare, certain = leaving * xp.maximum(power, 1) < 1e-6, (staying <= 0) & (leaving > 0.5)
    plain = ~rare & ~certain
    leaving_safe, staying_safe = xp.where(plain, leaving, 0.5), xp.where(plain, staying, 0.5)
    few = leaving_safe < 0.5
    log_staying = xp.where(
        few, xp.log1p(-xp.where(few, leaving_safe, 0)), xp.log(xp.where(few, 1, staying_safe))
    )
    factor = -xp.expm1(power * log_staying) / leaving_safe
    return xp.where(plain, factor, xp.where(rare, power * (1 - (power - 1) * leaving / 2), 1))


def _censored_share(sample: Sample, counts: dict[int, StateCounts], state: int) -> OnGrid:
    """Of those in `state` after each slot's moves, the share whose follow-up ends there."""
    censored = counts[state].endings[0]
    for origin in sample.graph.origins(state):
        stays, ending = sample.stays[origin], 1 + sample.graph.destinations(origin).index(state)
        on_last_day = (stays.last & (stays.ending == ending)).astype(censored.dtype)[:, None]
        arrived = counts[origin].weights * on_last_day
        censored = censored + sum_into(sample.n_slots, stays.exit_slot, arrived)
    remaining = next_slot(counts[state].at_risk)
    return ratio(censored, censored + remaining)


class InformativeCensoring(Estimator):
    """Aalen-Johansen with the hazards of the censored multiplied by exp(`gamma`).

    `gamma` is one number, or one per state. At each censoring after s, that share of a state's
    mass passes to an unseen copy of the state, where an exit probability a becomes
    1 − (1 − a)^exp(gamma). With 0 this is `AalenJohansen`.

    >>> import jax, msmjax as msm
    >>> sample = msm.read(msm.datasets.colon()).sample
    >>> with jax.enable_x64(True):
    ...     p = msm.InformativeCensoring(gamma=1.0)(sample, 365.0, [2600.0])  # [time, from, to]
    ...     print(f"{p[0, 0, 2]:.4f}")
    0.3770
    """

    gamma: Float[Array, "*state"]

    def __init__(self, *, gamma: ArrayLike) -> None:
        self.gamma = as_departure("gamma", gamma)

    def objection(self, graph: Graph, sampling: Sampling) -> str | None:
        if sampling != "complete":
            return "allows for right censoring only, not for delayed entry or truncation"
        return None if graph.edges else "needs at least one possible move between states"

    def curves(self, sample: Sample, query: Query, weights: Weights) -> Curves:
        graph, gamma = sample.graph, xp.asarray(self.gamma, weights.dtype)
        if gamma.shape not in ((), (graph.size,)):
            raise ValueError(
                f"gamma has shape {gamma.shape}. Give one number, or one for each of the "
                f"{graph.size} states."
            )
        power = xp.exp(xp.broadcast_to(gamma, graph.size))
        counts = {h: state_counts(sample, h, weights) for h in graph.transient}
        lost = {h: _censored_share(sample, counts, h) for h in counts}
        unseen = {h: graph.size + position for position, h in enumerate(counts)}

        # A slot's moves and then its censorings are one step of a chain on both copies.
        steps: Entries = {}
        for h, (_, _, (censored, *moves), at_risk, *_) in counts.items():
            leaving = ratio(sum(moves[1:], moves[0]), at_risk)
            staying = ratio(at_risk - sum(moves, censored) + censored, at_risk)
            tilt = _tilt(leaving, staying, power[h])
            steps[h, unseen[h]] = (1 - leaving) * lost[h]
            for j, moved in zip(graph.destinations(h), moves, strict=True):
                hazard = ratio(moved, at_risk)
                steps[unseen[h], unseen.get(j, j)] = hazard * tilt
                steps[h, j] = hazard * (1 - lost[j]) if j in unseen else hazard
                if j in unseen:
                    steps[h, unseen[j]] = hazard * lost[j]
        both = Graph(graph.size + len(unseen), tuple(sorted(steps)))
        steps = {edge: after(query.start, steps[edge]) for edge in both.edges}
        p = at_times(product_integral(both, steps, graph.transient), query)
        values = {(h, j): p[h, j] + (p[h, unseen[j]] if j in unseen else 0) for h, j in graph.pairs}
        return Curves(values, regular(weights))
