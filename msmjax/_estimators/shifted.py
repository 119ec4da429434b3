"""A presmoother whose linear predictor is moved after the fit."""

from jaxtyping import Float
from numpy.typing import ArrayLike

from msmjax._backend.active import Array, xp
from msmjax._core.risk import PerStay, ratio
from msmjax._core.statistic import Status
from msmjax._estimators.binary_regression import (
    BinaryRegression,
    fitted_or_flags,
    linear_predictor,
)
from msmjax._estimators.informative_censoring import as_departure
from msmjax._estimators.logistic import Logistic
from msmjax._estimators.presmoothing import Fitted, Presmoother, Regression


class ShiftedPresmoother(Presmoother):
    """`presmoother` with `shift` added to its linear predictor, or to its log odds if it has none.

    Probabilities of 0 and 1 stay, and so do the shares of the destinations in a move.

    >>> import msmjax as msm
    >>> estimator = msm.AalenJohansen(presmooth=msm.ShiftedPresmoother(msm.Probit(), shift=0.5))
    """

    presmoother: Presmoother
    shift: Float[Array, ""]

    def __init__(self, presmoother: Presmoother, *, shift: ArrayLike) -> None:
        if not isinstance(presmoother, Presmoother):
            raise ValueError(
                f"{presmoother!r} is not a presmoother. Pass one such as msmjax.Logistic()."
            )
        self.presmoother, self.shift = presmoother, as_departure("shift", shift)
        if self.shift.ndim:
            raise ValueError("shift must be one number. Use jax.vmap for several.")

    @property
    def _on_log_odds(self) -> bool:
        inner = self.presmoother
        return isinstance(inner, Logistic) or not isinstance(inner, BinaryRegression)

    def _odds_factor(self, probability: PerStay) -> PerStay:
        """What a probability is multiplied by when its odds are multiplied by exp(shift)."""
        odds = xp.exp(xp.asarray(self.shift, probability.dtype))
        return odds / (1 - probability + odds * probability)

    def fit(self, problem: Regression) -> Fitted:
        inner = self.presmoother
        if self._on_log_odds:
            fitted, status = inner.fit(problem)
            return Fitted(fitted * self._odds_factor(fitted), status)
        assert isinstance(inner, BinaryRegression)
        design, coefficients, status = inner.coefficients(problem)
        predictor = linear_predictor(design, coefficients)
        flags = problem.response.astype(predictor.dtype)[:, None]
        settled = fitted_or_flags(inner.probability(predictor), flags, status) == flags
        moved = inner.probability(predictor + xp.asarray(self.shift, predictor.dtype))
        return Fitted(xp.where(settled & (status > 0)[None], flags, moved), status)

    def fit_endings(self, problem: Regression, n_destinations: int) -> tuple[list[PerStay], Status]:
        if n_destinations == 1:
            return super().fit_endings(problem, 1)
        fitted, status = self.presmoother.fit_endings(problem, n_destinations)
        leaving = sum(fitted[1:], fitted[0])
        if self._on_log_odds:
            factor = self._odds_factor(leaving)
        else:
            factor = ratio(super().fit_endings(problem, 1)[0][0], leaving)
        return [probability * factor for probability in fitted], status
