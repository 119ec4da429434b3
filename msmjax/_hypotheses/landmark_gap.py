"""Statistics that set an estimator against the subjects seen in each state at s."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from msmjax._core.graph import Graph
from msmjax._core.sample import Query, Sample, Sampling, Weights
from msmjax._estimators.base import AtTimes, Curves, Estimator, anyone_among, only_if, regular
from msmjax._estimators.statistic import Statistic, Transitions, Values


class LargestGap(Statistic):
    """For each pair of states, the largest scaled distance of two estimators' gap from `centre`.

    Taking the maximum here leaves one number per replicate, however many times there are.
    """

    markov: Transitions
    landmark: Transitions
    centre: Float[Array, "pair time"]
    # 0 where a value does not count.
    scale: Float[Array, "pair time"]

    def __call__(self, weights: Weights) -> Values:
        both = zip(self.markov(weights).curves, self.landmark(weights).curves, strict=True)
        largest = []
        for (first, second), centre, scale in zip(both, self.centre, self.scale, strict=True):
            gap = jnp.abs(first - second - centre[:, None]) * scale[:, None]
            largest.append(jnp.where(scale[:, None] > 0, gap, 0).max(axis=0, keepdims=True))
        return Values(largest, regular(weights))


class WithinStates(Estimator):
    """Row h is `estimator` on the subjects seen in state h at s."""

    markov: ClassVar[bool] = False
    estimator: Estimator

    def objection(self, graph: Graph, sampling: Sampling) -> str | None:
        return self.estimator.objection(graph, sampling)

    def curves(self, sample: Sample, query: Query, weights: Weights) -> Curves:
        values: AtTimes = {}
        status = regular(weights)
        for state in sample.graph.transient:
            members = sample.in_state(state, query.start)
            own = self.estimator.curves(sample, query, weights * members[:, None])
            defined = anyone_among(members, weights)
            values |= only_if(defined, {k: v for k, v in own.values.items() if k[0] == state})
            status |= jnp.where(defined, own.status, 0)
        return Curves(values, status)
