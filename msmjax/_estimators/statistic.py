"""Anything computed from subject weights. The bootstrap and autodiff need nothing more."""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from msmjax._core.sample import Query, Sample, Weights
from msmjax._estimators.base import Estimator, Status

Curve = Float[Array, "point replicate"]


class Values(NamedTuple):
    """Curves at the same points, and the `FitStatus` flags of each replicate."""

    curves: list[Curve]
    status: Status


class Statistic(eqx.Module):
    """Holds its data. Column k of the result depends on column k of the weights alone."""

    @abstractmethod
    def __call__(self, weights: Weights) -> Values: ...

    def variance(self, counts: Weights) -> list[Curve]:
        """Plug-in variances for one column of counts, where a formula exists."""
        raise NotImplementedError


class Transitions(Statistic):
    """P(s, t), a curve for each of `Graph.pairs`."""

    estimator: Estimator
    sample: Sample
    query: Query

    def __call__(self, weights: Weights) -> Values:
        values, status = self.estimator.curves(self.sample, self.query, weights)
        return Values([values[pair] for pair in self.sample.graph.pairs], status)

    def variance(self, counts: Weights) -> list[Curve]:
        values = self.estimator.variance(self.sample, self.query, counts)
        return [values[pair] for pair in self.sample.graph.pairs]
