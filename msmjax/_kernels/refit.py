"""Logistic fits in bootstrap replicates, as departures from the fit to the whole sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from msmjax._kernels.risk import rows
from msmjax._kernels.scans import row_at, summed

Counts = Int[Array, "subject replicate"]
# Changes in the intercept and in two slopes.
Departures = Float[Array, "3 replicate"]

# Rows are taken this many at a time, which halves the cost of a row.
TILE = 4
# The largest change in a linear predictor that `moved_probability` is good for.
REACH = 12
# The error that is left after a step is about the square of the step.
_LAST_STEP = 5e-4
_MOST_STEPS = 12


class Anchors(NamedTuple):
    """Several models' rows, one model after another, each padded to whole tiles with zeros."""

    subject: Int[Array, " row"]
    flag: Float[Array, " row"]
    # The odds of an event under the whole sample's fit.
    odds: Float[Array, " row"]
    # 1, x1, x2, x1², x1·x2 and x2², of standardised regressors.
    products: Float[Array, "row 6"]
    # The derivative of the coefficients in the row's weight.
    influence: Float[Array, "row 3"]
    # Where each model's tiles begin, and where the last one's end.
    tiles: Int[Array, " bound"]
    # The largest size of each term; 0 for a regressor that the model lacks.
    extent: Float[Array, "model 3"]


def moved_probability(odds: Array, change: Array) -> Array:
    """The probability whose odds are `odds * exp(change)`.

    The exponential is the fourth power of a Padé ratio, which shares the one division and costs a
    quarter of `exp`. Its relative error is below 1e-12 up to a change of 6, and 2e-8 at `REACH`.
    """
    square = change * change
    even = 1 + square * (3 / 416 + square * (5 / 878592 + square / 1265172480))
    odd = change * (1 / 8 + square * (5 / 19968 + square * (1 / 11714560 + square / 283398635520)))
    event, censoring = odds * (even + odd) ** 4, (even - odd) ** 4
    return event / (event + censoring)


def _newton_step(score: Departures, information: Array, absent: Array) -> tuple[Departures, Array]:
    """Solve by elimination, and say whether the terms were clearly independent."""
    a, b, c, d, e, f = information
    f = f + absent
    second, mixed = d - b * b / a, e - b * c / a
    third = f - c * c / a - mixed * mixed / second
    middle = score[1] - b / a * score[0]
    z = (score[2] - c / a * score[0] - mixed / second * middle) / third
    y = (middle - mixed * z) / second
    step = jnp.stack([(score[0] - b * y - c * z) / a, y, z])
    return step, (second > 1e-5 * d) & (third > 1e-5 * f)


def _refit_one(anchors: Anchors, counts: Counts, model: Array) -> tuple[Departures, Array]:
    begin, end = row_at(anchors.tiles, model), row_at(anchors.tiles, model + 1)
    extent, dtype, size = row_at(anchors.extent, model), anchors.odds.dtype, counts.shape[1]

    def tile(column: Array, number: Array) -> Array:
        return lax.dynamic_slice_in_dim(column, number * TILE, TILE, allow_negative_indices=False)

    def weights(number: Array) -> Array:
        return rows(counts, tile(anchors.subject, number)).astype(dtype)

    def totals(terms: Array, values: Array) -> Array:
        return sum(terms[k, :, None] * values[k][None] for k in range(TILE))  # type: ignore[return-value]

    def add_influence(number: Array, total: Departures) -> Departures:
        return total + totals(tile(anchors.influence, number), weights(number))

    def newton(search: tuple) -> tuple:
        steps, point, done = search

        def add_derivatives(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            x, w = tile(anchors.products, number), weights(number)
            change = point[:1] + x[:, 1:2] * point[1:2] + x[:, 2:3] * point[2:]
            p = moved_probability(tile(anchors.odds, number)[:, None], change)
            residual, curvature = w * (tile(anchors.flag, number)[:, None] - p), w * p * (1 - p)
            # The barrier keeps XLA from computing these again for each term.
            residual, curvature = lax.optimization_barrier((residual, curvature))
            return sums[0] + totals(x[:, :3], residual), sums[1] + totals(x, curvature)

        nothing = jnp.zeros((3, size), dtype), jnp.zeros((6, size), dtype)
        score, information = lax.fori_loop(begin, end, add_derivatives, nothing)
        step, independent = _newton_step(score, information, (extent[2] == 0).astype(dtype))
        # A replicate that has converged is frozen, so that it does not depend on the others.
        arrived = independent & (summed(step * step, 0) < _LAST_STEP**2)
        return steps + 1, jnp.where(done[None], point, point + step), done | arrived

    linear = lax.fori_loop(begin, end, add_influence, jnp.zeros((3, size), dtype))
    _, point, done = lax.while_loop(
        lambda search: (search[0] < _MOST_STEPS) & ~search[2].all(),
        newton,
        (0, linear, jnp.zeros(size, bool)),
    )
    return point, done & (summed(jnp.abs(point) * extent[:, None], 0) <= REACH)


def refit(
    anchors: Anchors, counts: Counts
) -> tuple[Float[Array, "model 3 replicate"], Bool[Array, " replicate"]]:
    """Each model's departures, and the replicates in which all fits were regular.

    The steps are not guarded: the other replicates need the general `Logistic`.
    """
    models = jnp.arange(len(anchors.extent), dtype=jnp.int32)

    def one(regular: Array, model: Array) -> tuple[Array, Departures]:
        point, converged = _refit_one(anchors, counts, model)
        return regular & converged, point

    regular, departures = lax.scan(one, jnp.ones(counts.shape[1], bool), models)
    return departures, regular
