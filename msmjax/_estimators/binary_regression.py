"""Maximum-likelihood presmoothers: safe when degenerate, differentiated implicitly."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

from jaxtyping import Bool, Float

from msmjax._backend.active import Array, xp
from msmjax._backend.module import field
from msmjax._backend.primitives import stop_gradient
from msmjax._core.newton import Evaluation, Maximum, Parameters, implicit_root, maximise, solve
from msmjax._core.risk import PerStay, ratio
from msmjax._core.statistic import FitStatus, Status, flag
from msmjax._estimators.presmoothing import Fitted, Presmoother, Regression

DesignMatrix = Float[Array, "term stay"]
# Under separation, a fitted value this close to its flag is on its way there.
AT_THE_LIMIT = 1e-7


def standardised_design(
    features: Float[Array, "stay feature"], baseline: Float[Array, " stay"]
) -> DesignMatrix:
    """An intercept and the standardised features. The fitted values do not depend on the scaling,
    so it is shared by all replicates and has no derivative."""
    share = stop_gradient(ratio(xp.abs(baseline), xp.abs(baseline).sum()))[None]
    values = stop_gradient(features.T)
    mean = (share * values).sum(axis=1, keepdims=True)
    spread = xp.sqrt((share * (values - mean) ** 2).sum(axis=1, keepdims=True))
    scaled = (features.T - mean) / xp.where(spread > 1e-12 * xp.abs(mean), spread, 1)
    return xp.concatenate([xp.ones_like(share), scaled])


def linear_predictor(design: DesignMatrix, coefficients: Parameters) -> PerStay:
    if design.shape[0] > 4:
        return design.T @ coefficients
    # Written out, the sum fuses with the link function.
    terms = (x[:, None] * beta[None] for x, beta in zip(design[1:], coefficients[1:], strict=True))
    return sum(terms, xp.broadcast_to(coefficients[:1], (design.shape[1], coefficients.shape[1])))


def term_products(design: DesignMatrix) -> Float[Array, "term term stay"]:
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
    reach = xp.where(status & no_fit.value, xp.inf, xp.where(status > 0, AT_THE_LIMIT, -1))
    reach = xp.broadcast_to(reach.astype(fitted.dtype), fitted.shape)
    return xp.where(xp.abs(fitted - flags) <= reach, flags, fitted)


class BinaryRegression(Presmoother):
    """A generalised linear model of the event flag. A subclass supplies the link.

    `features` maps the observed times [stay, regressor] to the columns to regress on. The
    regressors are Z and T for m1, entry and exit for a stay that can start late, else one time.
    """

    features: Callable[[Array], Array] | None = field(default=None, kw_only=True)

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
        members, times = problem.members_and_times()
        columns = self.features(times)
        return xp.where(members.any(), columns.reshape(len(members), -1), 0)

    @classmethod
    def evaluate(
        cls, coefficients: Parameters, design: DesignMatrix, flags: Array, weights: PerStay
    ) -> Evaluation:
        value, slope, curvature = cls.log_likelihood(linear_predictor(design, coefficients), flags)
        score = design @ (weights * slope)
        information = term_products(design) @ (weights * curvature)
        return Evaluation(design[0] @ (weights * value), score, information)

    def _maximise(
        self, start: Parameters, design: DesignMatrix, flags: Array, weights: PerStay
    ) -> tuple[Parameters, Status]:
        censored, events = xp.concatenate([1 - flags, flags], axis=1).T @ xp.abs(weights)
        constant: Bool[Array, " replicate"] = (censored == 0) | (events == 0)
        evaluate = partial(self.evaluate, design=design, flags=flags, weights=weights)
        maximum = maximise(evaluate, start, censored + events, skip=constant)
        status = degeneracy(maximum, censored + events == 0, constant)
        return xp.where(maximum.converged[None], maximum.coefficients, 0), status

    def coefficients(self, problem: Regression) -> tuple[DesignMatrix, Parameters, Status]:
        """The standardised design, and its coefficients in each replicate."""
        weights, dtype = problem.weights, problem.weights.dtype
        design = standardised_design(self.columns(problem), problem.baseline).astype(dtype)
        flags = problem.response.astype(dtype)[:, None]
        fixed_design, fixed_weights = stop_gradient((design, weights))
        start = xp.zeros((design.shape[0], 1), dtype)
        if weights.shape[1] > 1:
            baseline = stop_gradient(problem.baseline).astype(dtype)[:, None]
            anchor, status = self._maximise(start, fixed_design, flags, baseline)
            start = xp.repeat(xp.where(status[None] == 0, anchor, 0), weights.shape[1], axis=1)
        root, status = self._maximise(start, fixed_design, flags, fixed_weights)
        return design, implicit_root(self.evaluate, root, (design, flags, weights)), status

    def fit(self, problem: Regression) -> Fitted:
        design, coefficients, status = self.coefficients(problem)
        fitted = self.probability(linear_predictor(design, coefficients))
        flags = problem.response.astype(fitted.dtype)[:, None]
        return Fitted(fitted_or_flags(fitted, flags, status), status)


class SeparableRegression(BinaryRegression):
    """When part of the rows separate, their information vanishes, and a term that only they
    inform looks constant to Newton's method. The design itself shows whether it is."""

    def coefficients(self, problem: Regression) -> tuple[DesignMatrix, Parameters, Status]:
        design, coefficients, status = super().coefficients(problem)
        moments = term_products(design) @ xp.abs(problem.weights)
        collinear = solve(*stop_gradient((moments, coefficients)))[1].any(axis=0)
        constant, separation = FitStatus.CONSTANT_REGRESSOR.value, FitStatus.SEPARATION.value
        vanished = (status & constant > 0) & ~collinear
        return design, coefficients, xp.where(vanished, status ^ constant | separation, status)
