"""Maximum-likelihood presmoothers: safe when degenerate, differentiated implicitly."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from msmjax._core.newton import Coefficients, Evaluation, Maximum, maximise, solve
from msmjax._core.risk import PerStay, ratio
from msmjax._estimators.base import Status
from msmjax._estimators.presmoothing import FitStatus, Fitted, Presmoother, Regression, flag

Design = Float[Array, "term stay"]
# Under separation, a fitted value this close to its flag is on its way there.
AT_THE_LIMIT = 1e-7


def standardised_design(
    features: Float[Array, "stay feature"], baseline: Float[Array, " stay"]
) -> Design:
    """An intercept and the standardised features. The fitted values do not depend on the scaling,
    so it is shared by all replicates and has no derivative."""
    share = lax.stop_gradient(ratio(jnp.abs(baseline), jnp.abs(baseline).sum()))[None]
    values = lax.stop_gradient(features.T)
    mean = (share * values).sum(axis=1, keepdims=True)
    spread = jnp.sqrt((share * (values - mean) ** 2).sum(axis=1, keepdims=True))
    scaled = (features.T - mean) / jnp.where(spread > 1e-12 * jnp.abs(mean), spread, 1)
    return jnp.concatenate([jnp.ones_like(share), scaled])


def linear_predictor(design: Design, coefficients: Coefficients) -> PerStay:
    if design.shape[0] > 4:
        return design.T @ coefficients
    # Written out, the sum fuses with the link function.
    terms = (x[:, None] * beta[None] for x, beta in zip(design[1:], coefficients[1:], strict=True))
    return sum(terms, jnp.broadcast_to(coefficients[:1], (design.shape[1], coefficients.shape[1])))


def term_products(design: Design) -> Float[Array, "term term stay"]:
    return design[:, None] * design[None]


def degeneracy(maximum: Maximum, empty: Array, constant: Array) -> Status:
    """The status of a fit, which is skipped for an empty subsample or a constant response."""
    return (
        flag(empty, FitStatus.EMPTY)
        | flag(constant & ~empty, FitStatus.CONSTANT_RESPONSE)
        | flag(maximum.aliased.any(axis=0), FitStatus.CONSTANT_REGRESSOR)
        | flag(maximum.unbounded.any(axis=0), FitStatus.SEPARATION)
        | flag(~maximum.converged, FitStatus.NOT_CONVERGED)
    )


def fitted_or_flags(fitted: Array, flags: Array, status: Status) -> Array:
    """The fit; its limit under separation; the raw flags where there is no fit."""
    no_fit = FitStatus.EMPTY | FitStatus.CONSTANT_RESPONSE | FitStatus.NOT_CONVERGED
    reach = jnp.where(status & no_fit.value, jnp.inf, jnp.where(status > 0, AT_THE_LIMIT, -1))
    reach = jnp.broadcast_to(reach.astype(fitted.dtype), fitted.shape)
    return jnp.where(jnp.abs(fitted - flags) <= reach, flags, fitted)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(evaluate: Callable[..., Evaluation], root: Coefficients, data: tuple) -> Array:
    """`root`, a zero of the score `evaluate(root, *data)`, with its derivative in the data."""
    return root


@implicit_root.defjvp
def _root_jvp(evaluate: Callable[..., Evaluation], primals: tuple, tangents: tuple) -> tuple:
    data = primals[1]
    root = implicit_root(evaluate, *primals)
    _, change = jax.jvp(lambda data: evaluate(root, *data).score, (data,), (tangents[1],))
    return root, solve(evaluate(root, *data).information, change)[0]


class BinaryRegression(Presmoother):
    """A generalised linear model of the event flag. A subclass supplies the link.

    `features` maps the observed times [stay, regressor] to the columns to regress on. The
    regressors are Z and T for m1, entry and exit for a stay that can start late, else one time.
    """

    features: Callable[[Array], Array] | None = eqx.field(default=None, kw_only=True)

    @staticmethod
    @abstractmethod
    def probability(predictor: PerStay) -> PerStay:
        """The inverse link."""

    @staticmethod
    @abstractmethod
    def log_likelihood(predictor: PerStay, flags: Array) -> tuple[PerStay, PerStay, PerStay]:
        """Each row's log-likelihood, its derivative, and minus its second derivative."""

    def columns(self, problem: Regression) -> Float[Array, "stay feature"]:
        if self.features is None:
            return problem.regressors
        # Padding has times of 0, where a feature such as the logarithm is not finite.
        members = (problem.baseline != 0) | (problem.weights != 0).any(axis=1)
        typical = problem.regressors[members.argmax()][None]
        columns = self.features(jnp.where(members[:, None], problem.regressors, typical))
        return jnp.where(members.any(), columns.reshape(len(members), -1), 0)

    @classmethod
    def evaluate(
        cls, coefficients: Coefficients, design: Design, flags: Array, weights: PerStay
    ) -> Evaluation:
        value, slope, curvature = cls.log_likelihood(linear_predictor(design, coefficients), flags)
        return Evaluation(
            design[0] @ (weights * value),
            design @ (weights * slope),
            term_products(design) @ (weights * curvature),
        )

    def _maximise(
        self, start: Coefficients, design: Design, flags: Array, weights: PerStay
    ) -> tuple[Coefficients, Status]:
        censored, events = jnp.concatenate([1 - flags, flags], axis=1).T @ jnp.abs(weights)
        constant: Bool[Array, " replicate"] = (censored == 0) | (events == 0)
        evaluate = partial(self.evaluate, design=design, flags=flags, weights=weights)
        maximum = maximise(evaluate, start, censored + events, skip=constant)
        status = degeneracy(maximum, censored + events == 0, constant)
        return jnp.where(maximum.converged[None], maximum.coefficients, 0), status

    def coefficients(self, problem: Regression) -> tuple[Design, Coefficients, Status]:
        """The standardised design, and its coefficients in each replicate."""
        weights, dtype = problem.weights, problem.weights.dtype
        design = standardised_design(self.columns(problem), problem.baseline).astype(dtype)
        flags = problem.response.astype(dtype)[:, None]
        fixed_design, fixed_weights = lax.stop_gradient((design, weights))
        start = jnp.zeros((design.shape[0], 1), dtype)
        if weights.shape[1] > 1:
            baseline = lax.stop_gradient(problem.baseline).astype(dtype)[:, None]
            anchor, status = self._maximise(start, fixed_design, flags, baseline)
            start = jnp.repeat(jnp.where(status[None] == 0, anchor, 0), weights.shape[1], axis=1)
        root, status = self._maximise(start, fixed_design, flags, fixed_weights)
        return design, implicit_root(self.evaluate, root, (design, flags, weights)), status

    def fit(self, problem: Regression) -> Fitted:
        design, coefficients, status = self.coefficients(problem)
        fitted = self.probability(linear_predictor(design, coefficients))
        flags = problem.response.astype(fitted.dtype)[:, None]
        return Fitted(fitted_or_flags(fitted, flags, status), status)
