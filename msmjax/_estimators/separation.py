"""Tells separation from collinearity in fits where the two look alike."""

import jax.numpy as jnp
from jax import lax

from msmjax._core.newton import Coefficients, solve
from msmjax._estimators.base import Status
from msmjax._estimators.binary_regression import BinaryRegression, Design, term_products
from msmjax._estimators.presmoothing import FitStatus, Regression


class SeparableRegression(BinaryRegression):
    """When part of the rows separate, their information vanishes, and a term that only they
    inform looks constant to Newton's method. The design itself shows whether it is."""

    def coefficients(self, problem: Regression) -> tuple[Design, Coefficients, Status]:
        design, coefficients, status = super().coefficients(problem)
        moments = term_products(design) @ jnp.abs(problem.weights)
        collinear = solve(*lax.stop_gradient((moments, coefficients)))[1].any(axis=0)
        constant, separation = FitStatus.CONSTANT_REGRESSOR.value, FitStatus.SEPARATION.value
        vanished = (status & constant > 0) & ~collinear
        return design, coefficients, jnp.where(vanished, status ^ constant | separation, status)
