"""Presmoothing: fitted probabilities in place of event flags."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.module import Module, field
from msmjax._backend.primitives import gammaln, map_at_once, rows, stop_gradient
from msmjax._backend.programs import compiled
from msmjax._base.checks import check_choice
from msmjax._base.choices import TieRule
from msmjax._core.risk import OnGrid, PerStay
from msmjax._core.sample import Sample, StateStays
from msmjax._core.statistic import Status, regular
from msmjax._estimators.base import Estimator

# m0: leaving the first state, on Z. m1: death among the ill, on Z and T. m2: death among the
# others, on T. landmark: one curve of a landmark subsample. stay: how a stay ends, on any graph.
Model = Literal["m0", "m1", "m2", "landmark", "stay"]


def _log_gamma_ratio(x: Array, m: Array) -> Array:
    """log Γ(x − m) − log Γ(x). Stirling's series avoids subtracting two large logarithms."""

    def correction(x: Array) -> Array:
        return 1 / (12 * x) - 1 / (360 * x**3) + 1 / (1260 * x**5)

    large = x > 40
    big, small = xp.where(large, x, 40), xp.where(large, 2, x)
    series = (big - m - 0.5) * xp.log1p(-m / big) - m * xp.log(big) + m
    series += correction(big - m) - correction(big)
    return xp.where(large, series, gammaln(small - m) - gammaln(small))


def sequential_events(
    slot: Int[Array, " stay"], weights: PerStay, fitted: PerStay, at_risk: OnGrid
) -> PerStay:
    """The papers' rule for presmoothed ties: one product-limit factor per tied subject.

    This is each stay's share of its slot's events, with factors 1 − m/(Y − k), larger m first.

    A weight of c stands for c tied subjects; their factors multiply to a ratio of gamma functions.
    """
    slots = xp.broadcast_to(slot[:, None], weights.shape)
    order = xp.lexsort((-stop_gradient(fitted), slots), axis=0)
    count, m = (xp.take_along_axis(x, order, axis=0) for x in (weights, fitted))
    ordered = xp.sort(slot)
    first_tied, size = xp.searchsorted(ordered, ordered), rows(at_risk, ordered)

    def earlier_ties(values: PerStay) -> PerStay:
        before = xp.cumsum(values, axis=0) - values
        return before - rows(before, first_tied)

    left_before = xp.maximum(size - earlier_ties(count), 0)
    left_after = xp.where(left_before < count, 0, left_before - count)
    # A certain event for the last subject at risk: the factor is 0, and nobody follows.
    final = left_after + 1 - m < 1e-12
    m = xp.where(final, 0, m)
    log_factor = _log_gamma_ratio(left_before + 1, m) - _log_gamma_ratio(left_after + 1, m)
    lost = xp.where(final, count > 0, -xp.expm1(log_factor))
    events = size * xp.exp(earlier_ties(log_factor)) * lost
    return xp.take_along_axis(events, xp.argsort(order, axis=0), axis=0)


class Regression(Module):
    """One presmoothing problem. Rows outside its subsample have weight 0."""

    regressors: Float[Array, "stay regressor"]
    # 0 for censored and 1 for the event; with several destinations, `StateStays.ending`.
    response: Int[Array, " stay"]
    weights: PerStay
    # The weights before resampling, for scaling and for starting values.
    baseline: Float[Array, " stay"]
    model: Model = field(static=True)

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
        baseline = xp.where(members, rows(sample.weight, stays.subject), 0)
        columns = xp.stack(regressors, axis=1)
        return Regression(columns, response.astype(xp.int32), weights, baseline, model)

    def members_and_times(self) -> tuple[Array, Float[Array, "stay regressor"]]:
        """The rows that count, and the regressors with a member's times in the other rows.

        Padding has times of 0, where a user's function may have no value or no derivative.
        """
        members = (self.baseline != 0) | (self.weights != 0).any(axis=1)
        typical = self.regressors[members.argmax()][None]
        return members, xp.where(members[:, None], self.regressors, typical)


class Fitted(NamedTuple):
    probability: PerStay
    status: Status


class Presmoother(Module):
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
        weights, flags = xp.asarray(weights, float), xp.asarray(response).astype(xp.int32)
        problem = Regression(xp.asarray(regressors), flags, weights[:, None], weights, "stay")
        return _fit(self, problem).probability[:, 0]

    def fit(self, problem: Regression) -> Fitted:
        """The fitted probabilities under each column of weights."""
        if type(self).__call__ is Presmoother.__call__:
            raise NotImplementedError(f"{type(self).__name__} must define __call__ or fit.")
        weights = problem.weights
        response = problem.response.astype(weights.dtype)
        fitted = map_at_once(lambda w: self(problem.regressors, response, w), weights.T).T
        return Fitted(fitted.astype(weights.dtype), regular(weights))

    def fit_endings(self, problem: Regression, n_destinations: int) -> tuple[list[PerStay], Status]:
        """The probability of each destination: an event or not, then each against the rest."""
        fitted: list[PerStay] = []
        remaining, status = xp.ones_like(problem.weights), regular(problem.weights)
        for ending in range(n_destinations):
            members = problem.response >= ending
            response = (problem.response > ending).astype(xp.int32)
            weights = xp.where(members[:, None], problem.weights, 0)
            baseline = xp.where(members, problem.baseline, 0)
            chained = replace(problem, response=response, weights=weights, baseline=baseline)
            later = self.fit(chained)
            fitted.append(remaining * (1 - later.probability))
            remaining, status = remaining * later.probability, status | later.status
        return [*fitted[1:], remaining], status


class FunctionPresmoother(Presmoother):
    """A user's function `(regressors, response, weights)`, as a presmoother."""

    function: Callable[[Array, Array, Array], Array]

    def __call__(self, regressors: Array, response: Array, weights: Array) -> Array:
        return self.function(regressors, response, weights)


def as_presmoother_object(presmooth: Presmoother | Callable | None) -> Presmoother | None:
    if presmooth is None or isinstance(presmooth, Presmoother):
        return presmooth
    if isinstance(presmooth, type) or not callable(presmooth):
        raise ValueError(
            f"presmooth={presmooth!r} is not a presmoother. Pass one such as msmjax.Logistic()."
        )
    return FunctionPresmoother(presmooth)


class Presmoothable(Module):
    """The two options of everything that can be presmoothed."""

    presmooth: Presmoother | None = field(
        default=None, kw_only=True, converter=as_presmoother_object
    )
    ties: TieRule = field(default="grouped", kw_only=True, static=True)

    def __check_init__(self) -> None:
        check_choice("ties", self.ties, get_args(TieRule))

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


@compiled()
def _fit(presmoother: Presmoother, problem: Regression) -> Fitted:
    return presmoother.fit(problem)
