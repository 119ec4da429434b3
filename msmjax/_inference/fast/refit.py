"""Logistic fits in bootstrap replicates, each started next to the fit to the whole sample."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import fori_loop, rows, scan, while_loop
from msmjax._backend.scans import summed
from msmjax._backend.sizes import padded
from msmjax._core.newton import Parameters

Counts = Int[Array, "subject replicate"]

# Rows are taken this many at a time, which halves the cost of a row.
TILE = 4
# The error that is left after a step is about the square of the step.
_LAST_STEP = 1e-3
_MOST_STEPS = 12
# The [7/7] Padé numerator of exp(x / 16), by rising power.
_PADE = [math.comb(7, k) / math.perm(14, k) / 16**k for k in range(8)]
_FIRST, _SECOND = np.triu_indices(3)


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
    x = lax.clamp(xp.asarray(-36, predictor.dtype), predictor, xp.asarray(36, predictor.dtype))
    square = x * x
    halves = _PADE[::2], _PADE[1::2]
    even, odd = (a + square * (b + square * (c + square * d)) for a, b, c, d in halves)
    event, censoring = (even + x * odd) ** 16, (even - x * odd) ** 16
    return event / (event + censoring)


def _newton_step(score: Parameters, information: Array, absent: Array) -> tuple[Parameters, Array]:
    """Solve by elimination, and say whether the terms were clearly independent."""
    a, b, c, d, e, f = information
    f = f + absent
    second, mixed = d - b * b / a, e - b * c / a
    third = f - c * c / a - mixed * mixed / second
    middle = score[1] - b / a * score[0]
    z = (score[2] - c / a * score[0] - mixed / second * middle) / third
    y = (middle - mixed * z) / second
    step = xp.stack([(score[0] - b * y - c * z) / a, y, z])
    return step, (a > 1e-4) & (second > 1e-5 * d) & (third > 1e-5 * f)


def _refit_one(anchors: Anchors, counts: Counts, model: Array) -> tuple[Parameters, Array]:
    begin, end = row_at(anchors.tiles, model), row_at(anchors.tiles, model + 1)
    dtype, size = anchors.flag.dtype, counts.shape[1]

    def tile(column: Array, number: Array) -> Array:
        return lax.dynamic_slice_in_dim(column, number * TILE, TILE, allow_negative_indices=False)

    def weights(number: Array) -> Array:
        return rows(counts, tile(anchors.subject, number)).astype(dtype)

    def totals(terms: Array, values: Array) -> Array:
        return sum(terms[k, :, None] * values[k][None] for k in range(TILE))  # type: ignore[return-value]

    def add_influence(number: Array, total: Parameters) -> Parameters:
        return total + totals(tile(anchors.influence, number), weights(number))

    def newton(search: tuple) -> tuple:
        steps, point, done = search

        def add_derivatives(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            x, w = tile(anchors.products, number), weights(number)
            p = sigmoid(point[:1] + x[:, 1:2] * point[1:2] + x[:, 2:3] * point[2:])
            residual, curvature = w * (tile(anchors.flag, number)[:, None] - p), w * p * (1 - p)
            return sums[0] + totals(x[:, :3], residual), sums[1] + totals(x, curvature)

        nothing = xp.zeros((3, size), dtype), xp.zeros((6, size), dtype)
        score, information = fori_loop(begin, end, add_derivatives, nothing)
        step, independent = _newton_step(score, information, row_at(anchors.lacks_second, model))
        # A replicate that has converged is frozen, so that it does not depend on the others.
        arrived = independent & (summed(step * step, 0) < _LAST_STEP**2)
        return steps + 1, xp.where(done[None], point, point + step), done | arrived

    whole = xp.repeat(row_at(anchors.coefficients, model)[:, None], size, axis=1)
    linear = fori_loop(begin, end, add_influence, whole)
    start = 0, linear, xp.zeros(size, bool)
    _, point, done = while_loop(lambda now: (now[0] < _MOST_STEPS) & ~now[2].all(), newton, start)
    return point, done


def refit(
    anchors: Anchors, counts: Counts
) -> tuple[Float[Array, "model 3 replicate"], Bool[Array, " replicate"]]:
    """Each model's coefficients, and the replicates in which all fits were regular.

    The steps are not guarded: the other replicates need the general `Logistic`.
    """
    models = xp.arange(len(anchors.coefficients), dtype=xp.int32)

    def one(regular: Array, model: Array) -> tuple[Array, Parameters]:
        point, converged = _refit_one(anchors, counts, model)
        return regular & converged, point

    regular, coefficients = scan(one, xp.ones(counts.shape[1], bool), models)
    return coefficients, regular


def row_at(table: Array, index: Array) -> Array:
    """`table[index]` for one index that is not negative."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


class Anchor(NamedTuple):
    subject: Int[np.ndarray, " row"]
    flag: Float[Array, " row"]
    products: Float[np.ndarray, "6 row"]
    influence: Float[np.ndarray, "3 row"]
    coefficients: Float[np.ndarray, " 3"]


def fit_anchor(
    subject: Int[np.ndarray, " row"],
    regressors: Sequence[Float[Array, " row"]],
    flag: Bool[np.ndarray, " row"],
    counts: Float[Array, " row"],
) -> Anchor | None:
    """The whole sample's fit, made on the host so that it compiles nothing; None if irregular."""
    total, size = counts.sum(), 1 + len(regressors)
    if total == 0:
        return None
    design = np.zeros((3, len(flag)))
    design[0] = 1
    for row, values in zip(design[1:], regressors, strict=False):
        centred = values - (counts * values).sum() / total
        spread = np.sqrt((counts * centred * centred).sum() / total)
        if spread <= 1e-9 * values.max():
            return None
        row[:] = centred / spread
    products = design[_FIRST] * design[_SECOND]

    # einsum, because BLAS would leave threads spinning on the cores that the bootstrap needs.
    coefficients, step, information = np.zeros(3), np.ones(3), np.zeros((3, 3))
    for _ in range(30):
        predictor = np.einsum("t,tr->r", coefficients, design)
        p = 1 / (1 + np.exp(np.minimum(-predictor, 700)))
        sums = np.einsum("tr,r->t", products, counts * p * (1 - p))
        information[_FIRST, _SECOND] = information[_SECOND, _FIRST] = sums
        information[size:, size:] = total
        if np.linalg.eigvalsh(information)[0] < 1e-7 * total:
            return None
        if np.abs(step).max() < 1e-7:
            break
        step = np.linalg.solve(information, np.einsum("tr,r->t", design, counts * (flag - p)))
        coefficients += step
    else:
        return None
    influence = np.einsum("tu,ur->tr", np.linalg.inv(information), design * (flag - p))
    return Anchor(subject, flag.astype(float), products, influence, coefficients)


def stack_anchors(anchors: Sequence[Anchor], capacity: int, dtype: np.dtype) -> Anchors:
    """`capacity` is room for all rows, before each model's are padded to whole tiles."""
    tiles = [-(-len(anchor.flag) // TILE) for anchor in anchors]
    columns = []
    *by_row, coefficients = zip(*anchors, strict=True)
    for parts in by_row:
        whole = np.concatenate([padded(x.T, n * TILE) for x, n in zip(parts, tiles, strict=True)])
        columns.append(padded(whole, capacity + TILE * len(anchors)))
    floats = [column.astype(dtype, copy=False) for column in columns[1:]]
    lacks_second = [not anchor.products[2].any() for anchor in anchors]
    by_model = np.array(coefficients, dtype), np.array(lacks_second, dtype)
    return Anchors._make([columns[0], *floats, np.cumsum([0, *tiles], dtype=np.int32), *by_model])
