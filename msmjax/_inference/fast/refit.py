"""Logistic fits in bootstrap replicates, each started next to the fit to the whole sample."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from msmjax._backend.scans import row_at, summed
from msmjax._core.risk import rows

Counts = Int[Array, "subject replicate"]
# The intercept and two slopes.
Coefficients = Float[Array, "3 replicate"]

# Rows are taken this many at a time, which halves the cost of a row.
TILE = 4
# The error that is left after a step is about the square of the step.
_LAST_STEP = 1e-3
_MOST_STEPS = 12
# The [7/7] Padé numerator of exp(x / 16), by rising power.
_PADE = [math.comb(7, k) / math.perm(14, k) / 16**k for k in range(8)]


class Anchors(NamedTuple):
    """Several models' rows, one model after another, each padded to whole tiles with zeros."""

    subject: Int[Array, " row"]
    flag: Float[Array, " row"]
    # 1, x1, x2, x1², x1·x2 and x2², of standardised regressors.
    products: Float[Array, "row 6"]
    # The derivative of the coefficients in the row's weight.
    influence: Float[Array, "row 3"]
    # Where each model's tiles begin, and where the last one's end.
    tiles: Int[Array, " bound"]
    coefficients: Float[Array, "model 3"]
    # 1 for a model with one regressor, whose x2 is 0.
    lacks_second: Float[Array, " model"]


def sigmoid(predictor: Array) -> Array:
    """The logistic function, with an error below 1e-15.

    The exponential is a power of a Padé ratio, which shares the one division and costs a quarter
    of `exp`.
    """
    x = lax.clamp(jnp.asarray(-36, predictor.dtype), predictor, jnp.asarray(36, predictor.dtype))
    square = x * x
    even, odd = (
        a + square * (b + square * (c + square * d)) for a, b, c, d in (_PADE[::2], _PADE[1::2])
    )
    event, censoring = (even + x * odd) ** 16, (even - x * odd) ** 16
    return event / (event + censoring)


def _newton_step(
    score: Coefficients, information: Array, absent: Array
) -> tuple[Coefficients, Array]:
    """Solve by elimination, and say whether the terms were clearly independent."""
    a, b, c, d, e, f = information
    f = f + absent
    second, mixed = d - b * b / a, e - b * c / a
    third = f - c * c / a - mixed * mixed / second
    middle = score[1] - b / a * score[0]
    z = (score[2] - c / a * score[0] - mixed / second * middle) / third
    y = (middle - mixed * z) / second
    step = jnp.stack([(score[0] - b * y - c * z) / a, y, z])
    return step, (a > 1e-4) & (second > 1e-5 * d) & (third > 1e-5 * f)


def _refit_one(anchors: Anchors, counts: Counts, model: Array) -> tuple[Coefficients, Array]:
    begin, end = row_at(anchors.tiles, model), row_at(anchors.tiles, model + 1)
    dtype, size = anchors.flag.dtype, counts.shape[1]

    def tile(column: Array, number: Array) -> Array:
        return lax.dynamic_slice_in_dim(column, number * TILE, TILE, allow_negative_indices=False)

    def weights(number: Array) -> Array:
        return rows(counts, tile(anchors.subject, number)).astype(dtype)

    def totals(terms: Array, values: Array) -> Array:
        return sum(terms[k, :, None] * values[k][None] for k in range(TILE))  # type: ignore[return-value]

    def add_influence(number: Array, total: Coefficients) -> Coefficients:
        return total + totals(tile(anchors.influence, number), weights(number))

    def newton(search: tuple) -> tuple:
        steps, point, done = search

        def add_derivatives(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            x, w = tile(anchors.products, number), weights(number)
            p = sigmoid(point[:1] + x[:, 1:2] * point[1:2] + x[:, 2:3] * point[2:])
            residual, curvature = w * (tile(anchors.flag, number)[:, None] - p), w * p * (1 - p)
            return sums[0] + totals(x[:, :3], residual), sums[1] + totals(x, curvature)

        nothing = jnp.zeros((3, size), dtype), jnp.zeros((6, size), dtype)
        score, information = lax.fori_loop(begin, end, add_derivatives, nothing)
        step, independent = _newton_step(score, information, row_at(anchors.lacks_second, model))
        # A replicate that has converged is frozen, so that it does not depend on the others.
        arrived = independent & (summed(step * step, 0) < _LAST_STEP**2)
        return steps + 1, jnp.where(done[None], point, point + step), done | arrived

    whole = jnp.repeat(row_at(anchors.coefficients, model)[:, None], size, axis=1)
    linear = lax.fori_loop(begin, end, add_influence, whole)
    _, point, done = lax.while_loop(
        lambda search: (search[0] < _MOST_STEPS) & ~search[2].all(),
        newton,
        (0, linear, jnp.zeros(size, bool)),
    )
    return point, done


def refit(
    anchors: Anchors, counts: Counts
) -> tuple[Float[Array, "model 3 replicate"], Bool[Array, " replicate"]]:
    """Each model's coefficients, and the replicates in which all fits were regular.

    The steps are not guarded: the other replicates need the general `Logistic`.
    """
    models = jnp.arange(len(anchors.coefficients), dtype=jnp.int32)

    def one(regular: Array, model: Array) -> tuple[Array, Coefficients]:
        point, converged = _refit_one(anchors, counts, model)
        return regular & converged, point

    regular, coefficients = lax.scan(one, jnp.ones(counts.shape[1], bool), models)
    return coefficients, regular
