"""The papers' rule for presmoothed ties: one product-limit factor per tied subject."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Int

from msmjax._core.risk import OnGrid, PerStay, rows


def _log_gamma_ratio(x: Array, m: Array) -> Array:
    """log Γ(x − m) − log Γ(x). Stirling's series avoids subtracting two large logarithms."""

    def correction(x: Array) -> Array:
        return 1 / (12 * x) - 1 / (360 * x**3) + 1 / (1260 * x**5)

    large = x > 40
    big, small = jnp.where(large, x, 40), jnp.where(large, 2, x)
    series = (big - m - 0.5) * jnp.log1p(-m / big) - m * jnp.log(big) + m
    series += correction(big - m) - correction(big)
    return jnp.where(large, series, gammaln(small - m) - gammaln(small))


def sequential_events(
    slot: Int[Array, " stay"], weights: PerStay, fitted: PerStay, at_risk: OnGrid
) -> PerStay:
    """Each stay's share of its slot's events, with factors 1 − m/(Y − k), larger m first.

    A weight of c stands for c tied subjects; their factors multiply to a ratio of gamma functions.
    """
    slots = jnp.broadcast_to(slot[:, None], weights.shape)
    order = jnp.lexsort((-lax.stop_gradient(fitted), slots), axis=0)
    count, m = (jnp.take_along_axis(x, order, axis=0) for x in (weights, fitted))
    ordered = jnp.sort(slot)
    first_tied, size = jnp.searchsorted(ordered, ordered), rows(at_risk, ordered)

    def earlier_ties(values: PerStay) -> PerStay:
        before = jnp.cumsum(values, axis=0) - values
        return before - rows(before, first_tied)

    left_before = jnp.maximum(size - earlier_ties(count), 0)
    left_after = jnp.where(left_before < count, 0, left_before - count)
    # A certain event for the last subject at risk: the factor is 0, and nobody follows.
    final = left_after + 1 - m < 1e-12
    m = jnp.where(final, 0, m)
    log_factor = _log_gamma_ratio(left_before + 1, m) - _log_gamma_ratio(left_after + 1, m)
    lost = jnp.where(final, count > 0, -jnp.expm1(log_factor))
    events = size * jnp.exp(earlier_ties(log_factor)) * lost
    return jnp.take_along_axis(events, jnp.argsort(order, axis=0), axis=0)
