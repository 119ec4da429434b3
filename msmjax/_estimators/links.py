"""Binary regressions with links other than the logit."""

import math

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import log_ndtr, ndtr, stop_gradient
from msmjax._core.newton import Evaluation, Parameters, solve
from msmjax._core.risk import PerStay
from msmjax._estimators.binary_regression import (
    DesignMatrix,
    SeparableRegression,
    linear_predictor,
    term_products,
)


class Probit(SeparableRegression):
    """Probit regression on the observed times, or on `features` of them.

    A model for presmoothing in the sense of Dikta (1998), Journal of Statistical Planning and
    Inference 66, 253-279.

    >>> import msmjax as msm
    >>> estimator = msm.AalenJohansen(presmooth=msm.Probit())
    """

    @staticmethod
    def probability(predictor: PerStay) -> PerStay:
        return ndtr(predictor)

    @staticmethod
    def log_likelihood(predictor: PerStay, flags: Array) -> tuple[PerStay, PerStay, PerStay]:
        sign = 2 * flags - 1
        # Rows of weight 0 can lie anywhere, and must stay finite.
        margin = xp.clip(sign * predictor, -1e3, 1e3)
        value = log_ndtr(margin)
        mills = xp.exp(-(margin**2) / 2 - value) / math.sqrt(2 * math.pi)
        return value, sign * mills, mills * (mills + margin)


def _rate(predictor: PerStay) -> PerStay:
    # Within these bounds the square of the rate fits a float32.
    return xp.exp(xp.clip(predictor, -40, 30))


class Cloglog(SeparableRegression):
    """Complementary log-log regression on the observed times, or on `features` of them.

    A model for presmoothing in the sense of Dikta (1998), Journal of Statistical Planning and
    Inference 66, 253-279.

    >>> import msmjax as msm
    >>> estimator = msm.AalenJohansen(presmooth=msm.Cloglog())
    """

    @staticmethod
    def probability(predictor: PerStay) -> PerStay:
        return -xp.expm1(-_rate(predictor))

    @staticmethod
    def log_likelihood(predictor: PerStay, flags: Array) -> tuple[PerStay, PerStay, PerStay]:
        rate = _rate(predictor)
        probability, event = -xp.expm1(-rate), flags > 0
        slope = rate * xp.exp(-rate) / probability
        value = xp.where(event, xp.log(probability), -rate)
        curvature = xp.where(event, slope * (slope + rate - 1), rate)
        return value, xp.where(event, slope, -rate), curvature


class Cauchit(SeparableRegression):
    """Regression with the Cauchy link, which an outlying time pulls less than it does the logit.

    The likelihood is not concave; the fit is the maximum that is reached from a flat curve.

    >>> import msmjax as msm
    >>> estimator = msm.AalenJohansen(presmooth=msm.Cauchit())
    """

    @staticmethod
    def probability(predictor: PerStay) -> PerStay:
        # Unlike 1/2 + arctan/π, this keeps its digits in the lower tail.
        return xp.arctan2(xp.ones_like(predictor), -predictor) / math.pi

    @staticmethod
    def log_likelihood(predictor: PerStay, flags: Array) -> tuple[PerStay, PerStay, PerStay]:
        sign = 2 * flags - 1
        margin = sign * predictor
        seen, bell = Cauchit.probability(margin), 1 / (1 + margin**2)
        slope = bell / (math.pi * seen)
        return xp.log(seen), sign * slope, slope * (slope + 2 * margin * bell)

    @classmethod
    def evaluate(
        cls, coefficients: Parameters, design: DesignMatrix, flags: Array, weights: PerStay
    ) -> Evaluation:
        """Where the likelihood curves upwards, Newton's step would lead downhill, so those rows
        count by the size of their curvature. At a maximum the information is the exact one."""
        value, slope, curvature = cls.log_likelihood(linear_predictor(design, coefficients), flags)
        score = design @ (weights * slope)
        exact, safe = (term_products(design) @ (weights * c) for c in (curvature, abs(curvature)))
        flat, aliased = (solve(*stop_gradient((m, score)))[1] for m in (exact, safe))
        concave = (flat == aliased).all(axis=0)[None, None]
        return Evaluation(design[0] @ (weights * value), score, xp.where(concave, exact, safe))
