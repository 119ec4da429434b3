"""Presmoothing: fitted probabilities in place of event flags."""

from collections.abc import Callable
from enum import IntFlag
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from msmjax._core.risk import OnGrid, PerStay, rows
from msmjax._core.sample import Sample, StateStays
from msmjax._core.ties import sequential_events
from msmjax._estimators.base import Estimator, Status, regular

# m0: leaving the first state, on Z. m1: death among the ill, on Z and T. m2: death among the
# others, on T. landmark: one curve of a landmark subsample. stay: how a stay ends, on any graph.
Model = Literal["m0", "m1", "m2", "landmark", "stay"]


class FitStatus(IntFlag):
    """How a presmoother's fit was degenerate."""

    EMPTY = 1
    CONSTANT_RESPONSE = 2
    CONSTANT_REGRESSOR = 4
    SEPARATION = 8
    NOT_CONVERGED = 16


def flag(condition: Bool[Array, " replicate"], status: FitStatus) -> Status:
    return jnp.where(condition, jnp.int32(status.value), jnp.int32(0))


class Regression(eqx.Module):
    """One presmoothing problem. Rows outside its subsample have weight 0."""

    regressors: Float[Array, "stay regressor"]
    # 0 for censored and 1 for the event; with several destinations, `StateStays.ending`.
    response: Int[Array, " stay"]
    weights: PerStay
    # The weights before resampling, for scaling and for starting values.
    baseline: Float[Array, " stay"]
    model: Model = eqx.field(static=True)

    @staticmethod
    def on(
        sample: Sample,
        stays: StateStays,
        model: Model,
        regressors: list[Float[Array, " stay"]],
        response: Array,
        members: Bool[Array, " stay"],
        weights: PerStay,
    ) -> "Regression":
        """The problem for the `members` of `stays`, whose `weights` are 0 for all others."""
        baseline = jnp.where(members, rows(sample.weight, stays.subject), 0)
        return Regression(
            jnp.stack(regressors, axis=1), response.astype(jnp.int32), weights, baseline, model
        )


class Fitted(NamedTuple):
    probability: PerStay
    status: Status


class Presmoother(eqx.Module):
    """A model of the probability that an observed time is an event.

    A subclass defines either `__call__`, for one vector of weights, or `fit`, for many.
    """

    def __call__(
        self,
        regressors: Float[Array, "stay regressor"],
        response: Float[Array, " stay"],
        weights: Float[Array, " stay"],
    ) -> Float[Array, " stay"]:
        """The fitted probability of each row, finite also where the weight is 0."""
        weights, flags = jnp.asarray(weights, float), jnp.asarray(response).astype(jnp.int32)
        problem = Regression(jnp.asarray(regressors), flags, weights[:, None], weights, "stay")
        return eqx.filter_jit(type(self).fit)(self, problem).probability[:, 0]

    def fit(self, problem: Regression) -> Fitted:
        """The fitted probabilities under each column of weights."""
        if type(self).__call__ is Presmoother.__call__:
            raise NotImplementedError(f"{type(self).__name__} must define __call__ or fit.")
        weights = problem.weights
        response = problem.response.astype(weights.dtype)
        fitted = jax.vmap(lambda w: self(problem.regressors, response, w), 1, 1)(weights)
        return Fitted(fitted.astype(weights.dtype), regular(weights))

    def fit_endings(self, problem: Regression, n_destinations: int) -> tuple[list[PerStay], Status]:
        """The probability of each destination: an event or not, then each against the rest."""
        fitted: list[PerStay] = []
        remaining, status = jnp.ones_like(problem.weights), regular(problem.weights)
        for ending in range(n_destinations):
            members = problem.response >= ending
            later = self.fit(
                Regression(
                    problem.regressors,
                    (problem.response > ending).astype(jnp.int32),
                    jnp.where(members[:, None], problem.weights, 0),
                    jnp.where(members, problem.baseline, 0),
                    problem.model,
                )
            )
            fitted.append(remaining * (1 - later.probability))
            remaining, status = remaining * later.probability, status | later.status
        return [*fitted[1:], remaining], status


class FunctionPresmoother(Presmoother):
    """A user's function `(regressors, response, weights)`, as a presmoother."""

    function: Callable[[Array, Array, Array], Array]

    def __call__(self, regressors: Array, response: Array, weights: Array) -> Array:
        return self.function(regressors, response, weights)


def _as_presmoother(presmooth: Presmoother | Callable | None) -> Presmoother | None:
    if presmooth is None or isinstance(presmooth, Presmoother):
        return presmooth
    if isinstance(presmooth, type) or not callable(presmooth):
        raise ValueError(
            f"presmooth={presmooth!r} is not a presmoother. Pass one such as msmjax.Logistic()."
        )
    return FunctionPresmoother(presmooth)


class Presmoothable(eqx.Module):
    """The two options of everything that can be presmoothed."""

    presmooth: Presmoother | None = eqx.field(default=None, kw_only=True, converter=_as_presmoother)
    ties: Literal["grouped", "sequential"] = eqx.field(default="grouped", kw_only=True, static=True)

    def __check_init__(self) -> None:
        if self.ties not in ("grouped", "sequential"):
            raise ValueError(f"ties={self.ties!r} is unknown. Use 'grouped' or 'sequential'.")

    @property
    def needs_counts(self) -> bool:
        """The weights must count subjects: the sequential rule is not free of their scale."""
        return self.presmooth is not None and self.ties == "sequential"

    def expected_events(
        self, slot: Int[Array, " stay"], weights: PerStay, fitted: PerStay, at_risk: OnGrid
    ) -> PerStay:
        """Each stay's share of the events in its slot, under the tie rule."""
        if self.needs_counts:
            return sequential_events(slot, weights, fitted, at_risk)
        return weights * fitted


class PresmoothableEstimator(Presmoothable, Estimator):
    @property
    def jumps_at_moves_only(self) -> bool:
        return self.presmooth is None
