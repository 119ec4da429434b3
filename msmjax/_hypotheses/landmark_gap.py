"""Statistics that set an estimator against the subjects seen in each state at s."""

from typing import ClassVar

from jaxtyping import Float

from msmjax._backend.active import Array, xp
from msmjax._core.graph import Graph
from msmjax._core.sample import Query, Sample, Sampling, Weights
from msmjax._core.statistic import Values, regular
from msmjax._estimators.base import AtTimes, Curves, Estimator, anyone_among, only_if
from msmjax._estimators.transitions import Located, Transitions


class LargestGap(Transitions):
    """For each pair of states, the largest scaled distance of two estimators' gap from `centre`.

    Taking the maximum here leaves one number per replicate, however many times there are.
    """

    landmark: Estimator
    centre: Float[Array, "pair time"]
    # 0 where a value does not count.
    factors: Float[Array, "pair time"]

    def values(self, data: Located, weights: Weights) -> Values:
        landmark = Transitions(self.landmark, self.s, self.times)
        both = super().values(data, weights), landmark.values(data, weights)
        largest = []
        for first, second, centre, factor in zip(
            both[0].curves, both[1].curves, self.centre, self.factors, strict=True
        ):
            gap = xp.abs(first - second - centre[:, None]) * factor[:, None]
            largest.append(xp.where(factor[:, None] > 0, gap, 0).max(axis=0, keepdims=True))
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
            status |= xp.where(defined, own.status, 0)
        return Curves(values, status)
