"""The default presmoother."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from msmjax._core.newton import Coefficients, Evaluation, maximise
from msmjax._core.risk import PerStay
from msmjax._estimators.base import Status
from msmjax._estimators.binary_regression import (
    BinaryRegression,
    Design,
    degeneracy,
    fitted_or_flags,
    implicit_root,
    standardised_design,
    term_products,
)
from msmjax._estimators.presmoothing import Regression

PerEnding = Float[Array, "ending replicate"]


class Logistic(BinaryRegression):
    """Logistic regression on the observed times; a multinomial logit for several destinations.

    Dikta (1998), Journal of Statistical Planning and Inference 66, 253-279.

    >>> import msmjax as msm
    >>> estimator = msm.AalenJohansen(presmooth=msm.Logistic())
    """

    @staticmethod
    def probability(predictor: PerStay) -> PerStay:
        return jax.nn.sigmoid(predictor)

    @staticmethod
    def log_likelihood(predictor: PerStay, flags: Array) -> tuple[PerStay, PerStay, PerStay]:
        sign = 2 * flags - 1
        margin = sign * predictor
        # The probability of the outcome that did not happen keeps its digits under separation.
        missed = jax.nn.sigmoid(-margin)
        # XLA vectorises the logarithm in float32 only, and the value needs few digits.
        smaller = jnp.minimum(missed, 1 - missed).astype(jnp.float32)
        value = jnp.minimum(margin, 0) + jnp.log1p(-smaller).astype(margin.dtype)
        return value, sign * missed, missed * (1 - missed)

    def fit_endings(self, problem: Regression, n_destinations: int) -> tuple[list[PerStay], Status]:
        if n_destinations == 1:
            return super().fit_endings(problem, 1)
        weights, dtype = problem.weights, problem.weights.dtype
        design = standardised_design(self.columns(problem), problem.baseline).astype(dtype)
        flags = jax.nn.one_hot(problem.response, n_destinations + 1, dtype=dtype, axis=0)
        totals = lax.stop_gradient(flags @ jnp.abs(weights))
        # An ending that never occurs has probability 0; the commonest is the reference.
        occurs = (totals > 0) | (totals.sum(axis=0, keepdims=True) == 0)
        free = occurs & (jnp.arange(n_destinations + 1)[:, None] != totals.argmax(axis=0)[None])
        data = (design, flags, weights, occurs.astype(dtype), free.astype(dtype))
        empty, constant = totals.sum(axis=0) == 0, (totals > 0).sum(axis=0) <= 1
        start = jnp.zeros((free.shape[0] * design.shape[0], weights.shape[1]), dtype)
        fixed = lax.stop_gradient(data)
        maximum = maximise(
            lambda trial: _multinomial(trial, *fixed), start, totals.sum(axis=0), skip=constant
        )
        aliased = maximum.aliased & jnp.repeat(free, design.shape[0], axis=0)
        status = degeneracy(maximum._replace(aliased=aliased), empty, constant)
        root = jnp.where(maximum.converged[None], maximum.coefficients, 0)
        coefficients = implicit_root(_multinomial, root, data)
        fitted = jnp.exp(_log_probabilities(coefficients, design, occurs))
        return list(fitted_or_flags(fitted, flags[:, :, None], status)[1:]), status


def _log_probabilities(
    coefficients: Coefficients, design: Design, occurs: PerEnding
) -> Float[Array, "ending stay replicate"]:
    by_ending = coefficients.reshape(occurs.shape[0], design.shape[0], -1)
    logits = jnp.einsum("etr,ts->esr", by_ending, design)
    return jax.nn.log_softmax(jnp.where(occurs[:, None] > 0, logits, -1e30), axis=0)


def _multinomial(
    coefficients: Coefficients,
    design: Design,
    flags: Float[Array, "ending stay"],
    weights: PerStay,
    occurs: PerEnding,
    free: PerEnding,
) -> Evaluation:
    log_p = _log_probabilities(coefficients, design, occurs)
    p, weighted = jnp.exp(log_p), free[:, None] * weights[None]
    products, size = term_products(design), coefficients.shape[0]

    def information_row(ending: Array) -> Array:
        own = (jnp.arange(p.shape[0]) == ending)[:, None, None]
        curvature = weighted * (own - p) * (p[ending] * free[ending][None])[None]
        return jnp.einsum("tus,esr->teur", products, curvature)

    return Evaluation(
        jnp.einsum("es,esr,sr->r", flags, log_p, weights),
        jnp.einsum("ts,esr->etr", design, weighted * (flags[:, :, None] - p)).reshape(size, -1),
        lax.map(information_row, jnp.arange(p.shape[0])).reshape(size, size, -1),
    )
