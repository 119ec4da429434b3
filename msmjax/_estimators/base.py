"""What every transition estimator is."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from msmjax._core.graph import Edge, Graph
from msmjax._core.risk import OnGrid, rows
from msmjax._core.sample import Query, Sample, Sampling, Weights, require_x64

Status = Int[Array, " replicate"]
AtTimes = dict[Edge, Float[Array, "time replicate"]]
NO_CHANGING_WEIGHTS = "cannot use weights that change along a history"


class Curves(NamedTuple):
    """Estimates for each of `Graph.pairs`, and the presmoother's `FitStatus` flags."""

    values: AtTimes
    status: Status


class Estimator(eqx.Module):
    """An estimator of P(s, t): a pure function of a sorted sample and of the subject weights.

    A subclass defines either `__call__`, for one vector of weights, or `curves`, for many.
    """

    # A Markov estimator defines every row; the others need someone in the state at s.
    markov: ClassVar[bool] = True

    def __call__(
        self,
        sample: Sample,
        s: Float[ArrayLike, ""],
        times: Float[ArrayLike, " time"],
        *,
        weights: Float[ArrayLike, " subject"] | None = None,
    ) -> Float[Array, "time from to"]:
        """P(s, t) at each time. A row that is undefined, and a time before s, is NaN."""
        require_x64()
        if reason := self.objection_to(sample):
            raise ValueError(f"{type(self).__name__} {reason}.")
        weights = jnp.asarray(sample.weight if weights is None else weights, float)
        if weights.shape != sample.weight.shape:
            raise ValueError(
                f"weights has shape {weights.shape}, but the sample has {sample.weight.shape[0]} "
                "subjects. Give one weight per subject, and use jax.vmap for several vectors."
            )
        times = jnp.atleast_1d(jnp.asarray(times, float))
        return _matrices(self, sample, jnp.asarray(s, float), times, weights)

    def curves(self, sample: Sample, query: Query, weights: Weights) -> Curves:
        """The estimates under each column of weights."""
        if type(self).__call__ is Estimator.__call__:
            raise NotImplementedError(f"{type(self).__name__} must define __call__ or curves.")
        matrices = jax.vmap(lambda w: self(sample, query.s, query.times, weights=w), 1, -1)(weights)
        return Curves({(h, j): matrices[:, h, j] for h, j in sample.graph.pairs}, regular(weights))

    def objection(self, graph: Graph, sampling: Sampling) -> str | None:
        """Why the estimator does not suit such data, as the rest of a sentence."""
        return None

    def objection_to(self, sample: Sample) -> str | None:
        """`objection`, and what an estimator refuses unless it says that it can take it."""
        if sample.has_changing_weights and not self.takes_changing_weights:
            return NO_CHANGING_WEIGHTS
        return self.objection(sample.graph, sample.sampling)

    @property
    def takes_changing_weights(self) -> bool:
        """It reads `Sample.weighted_periods`, or leaves the work to estimators that do."""
        return False

    @property
    def has_variance(self) -> bool:
        return False

    def variance(self, sample: Sample, query: Query, counts: Weights) -> AtTimes:
        """Plug-in variances for one column of counts, if `has_variance`."""
        raise NotImplementedError

    @property
    def jumps_at_moves_only(self) -> bool:
        """The curves stay level at censoring and recruitment times."""
        return False

    @property
    def uses_history_before_recruitment(self) -> bool:
        return False


class FunctionEstimator(Estimator):
    """A user's function `(sample, s, times, weights=)`, as an estimator."""

    function: Callable[..., Array]

    def __call__(self, sample: Sample, s: Any, times: Any, *, weights: Any = None) -> Array:
        weights = sample.weight if weights is None else weights
        return self.function(sample, s, times, weights=weights)


@eqx.filter_jit
def _matrices(
    estimator: Estimator, sample: Sample, s: Array, times: Array, weights: Array
) -> Float[Array, "time from to"]:
    graph = sample.graph
    values = estimator.curves(sample, Query.on(sample, s, times), weights[:, None]).values

    def entry(h: int, j: int) -> Float[Array, " time"]:
        if (h, j) in values:
            return values[h, j][:, 0]
        fixed = jnp.full(times.shape, h == j, weights.dtype)
        return (
            jnp.where(jnp.isnan(values[h, h][:, 0]), jnp.nan, fixed) if (h, h) in values else fixed
        )

    states = range(graph.size)
    matrices = jnp.stack([jnp.stack([entry(h, j) for j in states], -1) for h in states], -2)
    return jnp.where((times < s)[:, None, None], jnp.nan, matrices)


def regular(weights: Weights) -> Status:
    """The status of estimates that needed no fit."""
    return jnp.zeros(weights.shape[1], jnp.int32)


def at_times(curves: dict[Edge, OnGrid], query: Query) -> AtTimes:
    return {pair: rows(curve, query.slots) for pair, curve in curves.items()}


def only_if(defined: Bool[Array, " replicate"], values: AtTimes) -> AtTimes:
    """NaN for the replicates in which these entries do not exist."""
    return {pair: jnp.where(defined[None], value, jnp.nan) for pair, value in values.items()}


def anyone_among(members: Bool[Array, " row"], weights: Array) -> Bool[Array, " replicate"]:
    return members.astype(weights.dtype) @ weights > 0
