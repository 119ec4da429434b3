"""Logistic fits in bootstrap replicates, each started from the fit to the whole sample."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, on_numpy, xp
from msmjax._backend.cursors import row_at, rows_from, with_row
from msmjax._backend.primitives import expit, fori_loop, rows, while_loop
from msmjax._backend.scans import summed
from msmjax._backend.sizes import padded
from msmjax._core.newton import Parameters
from msmjax._core.statistic import FitStatus
from msmjax._inference.fast.draws import Counts
from msmjax._inference.fast.flows import Model

# Rows are taken a tile at a time: a few under XLA, which writes their sum out, and more on NumPy.
_XLA_TILE, _NUMPY_TILE = 8, 32
# The error that is left after a step is about the square of the step. So steps are taken in
# single precision, at twice the speed, until one in double precision will finish the fit.
_LAST_STEP = {"float32": 1e-3, "float64": 1e-5}
_MOST_STEPS = 10
# The last step of the sample's own fit, which is only a start.
_NEAR_ENOUGH = 0.03
_SECOND, _FIRST = np.tril_indices(3)


class Anchors(NamedTuple):
    """Several models' rows, one model after another, each padded to whole tiles with zeros."""

    subject: Int[Array, " row"]
    model: Int[Array, " row"]
    # The standardised regressors x1 and x2, and the flag.
    observed: Float[Array, "row 3"]
    # The sampling weight times 1, x1, x1², x2, x1·x2 and x2².
    products: Float[Array, "row 6"]
    # Where each model's rows begin, and where the last one's end.
    bounds: Int[Array, " bound"]
    n_models: Int[Array, ""]
    coefficients: Float[Array, "model 3"]
    # 2 for a model with one regressor, whose x2 is 0, and else 3.
    n_terms: Int[Array, " model"]


class Fits(NamedTuple):
    """The models' rows, as in `Anchors`, and their coefficients in some replicates."""

    subject: Int[Array, " row"]
    observed: Float[Array, "row 3"]
    model: Int[Array, " row"]
    coefficients: Float[Array, "model 3 replicate"]
    # Where these are not 0, the fitted values are the flags themselves.
    status: Int[Array, "model replicate"]


def _odds(predictor: Array) -> tuple[Array, Array]:
    """Two numbers whose ratio is the exponential, to rounding, for predictors within ±41.

    It is a power of two times a Padé ratio, whose division the caller's own can absorb.
    """
    from jax import lax

    info, degree = np.finfo(predictor.dtype), 5 if predictor.dtype == np.float64 else 3
    terms = [math.comb(degree, k) / math.perm(2 * degree, k) * math.log(2) ** k for k in range(6)]
    x = predictor * (1 / math.log(2))
    # Unlike `clip`, these need not pass NaN on, and are one instruction each.
    x = xp.where(x < -60, -60, x)
    x = xp.where(x > 60, 60, x)
    whole = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - whole
    square = rest * rest
    even, odd = terms[degree - 1], terms[degree]
    for k in range(degree - 3, -1, -2):
        even, odd = terms[k] + square * even, terms[k + 1] + square * odd
    exponent = whole + (2.0**info.nmant + info.maxexp - 1)
    bits = lax.bitcast_convert_type(exponent, f"int{info.bits}") << info.nmant
    return (even + rest * odd) * lax.bitcast_convert_type(bits, info.dtype), even - rest * odd


def sigmoid(predictor: Array) -> Array:
    """The logistic function, to rounding. Under XLA it costs a third of one that calls `exp`."""
    if on_numpy():
        return expit(predictor)
    event, censoring = _odds(predictor)
    return event / (event + censoring)


def fitted_value(fits: Fits, row: Int[Array, ""]) -> Float[Array, " replicate"]:
    model, x = row_at(fits.model, row), row_at(fits.observed, row)
    point = row_at(fits.coefficients, model)
    probability = sigmoid(point[0] + x[0] * point[1] + x[1] * point[2])
    return xp.where(row_at(fits.status, model) == 0, probability, x[2])


def _newton_step(score: Parameters, information: Array, absent: Array) -> tuple[Parameters, Array]:
    """Solve by elimination, and say whether the terms were clearly independent."""
    a, b, d, c, e, f = information
    f = f + absent
    second, mixed = d - b * b / a, e - b * c / a
    third = f - c * c / a - mixed * mixed / second
    middle = score[1] - b / a * score[0]
    z = (score[2] - c / a * score[0] - mixed / second * middle) / third
    y = (middle - mixed * z) / second
    step = xp.stack([(score[0] - b * y - c * z) / a, y, z])
    return step, (a > 1e-4) & (second > 1e-5 * d) & (third > 1e-5 * f)


def _derivatives(
    anchors: Anchors, model: Array, counts: Counts, point: Parameters
) -> tuple[Parameters, Float[Array, "6 replicate"]]:
    """The score and the information, in the precision of `point`."""
    dtype, size, tile = point.dtype, counts.shape[1], _NUMPY_TILE if on_numpy() else _XLA_TILE
    begin, end = (row_at(anchors.bounds, k) // tile for k in (model, model + 1))
    n_terms = row_at(anchors.n_terms, model)

    def added(sums: Array, terms: Array, values: Array, n_sums: Array) -> Array:
        if on_numpy():
            return sums + terms.T @ values

        # In a loop, the values are computed once for all terms, and x2 is skipped where it is 0.
        def add(k: Array, sums: Array) -> Array:
            total = summed(row_at(terms.T, k)[:, None] * values, 0)
            return with_row(sums, k, row_at(sums, k) + total)

        return fori_loop(0, n_sums, add, sums)

    def add_tile(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        columns = anchors.subject, anchors.observed, anchors.products
        subject, x, terms = (rows_from(column, number * tile, tile) for column in columns)
        w, x, terms = (part.astype(dtype) for part in (rows(counts, subject), x, terms))
        if on_numpy():
            p = sigmoid(x[:, :2] @ point[1:] + point[:1])
        else:
            p = sigmoid(point[:1] + x[:, :1] * point[1:2] + x[:, 1:2] * point[2:])
        residual, curvature = w * (x[:, 2:] - p), w * p * (1 - p)
        linear = xp.concatenate([terms[:, :2], terms[:, 3:4]], axis=1)
        score = added(sums[0], linear, residual, n_terms)
        return score, added(sums[1], terms, curvature, 3 * n_terms - 3)

    return fori_loop(begin, end, add_tile, (xp.zeros((3, size), dtype), xp.zeros((6, size), dtype)))


def _search(
    anchors: Anchors, counts: Counts, model: Array, start: Parameters
) -> tuple[Parameters, Bool[Array, " replicate"]]:
    """Newton's method in the precision of `start`, and the replicates in which it converged."""
    absent = (3 - row_at(anchors.n_terms, model)).astype(start.dtype)

    def moved(counts: Counts, point: Parameters) -> tuple[Parameters, Array]:
        step, independent = _newton_step(*_derivatives(anchors, model, counts, point), absent)
        length = summed(step * step, 0)
        # Near separation a full step overshoots, so it may lengthen the coefficients by a third.
        share = xp.sqrt(xp.minimum(1, (0.8 + 0.09 * summed(point * point, 0)) / length))
        return point + share[None] * step, independent & (
            length < _LAST_STEP[start.dtype.name] ** 2
        )

    # A replicate that has converged is frozen, so that it does not depend on the others.
    def newton(search: tuple) -> tuple:
        steps, point, done = search
        if on_numpy():
            lanes = np.flatnonzero(~done)
            point[:, lanes], done[lanes] = moved(counts.take(lanes, axis=1), point[:, lanes])
            return steps + 1, point, done
        following, arrived = moved(counts, point)
        return steps + 1, xp.where(done[None], point, following), done | arrived

    first = 0, start, xp.zeros(counts.shape[1], bool)
    _, point, done = while_loop(lambda now: (now[0] < _MOST_STEPS) & ~now[2].all(), newton, first)
    return point, done


def refit(
    anchors: Anchors, counts: Counts
) -> tuple[Float[Array, "model 3 replicate"], Bool[Array, "model replicate"]]:
    """Each model's coefficients, and where its fit was regular.

    The steps are not guarded: any other fit needs `degenerate_fits`, or the general `Logistic`.
    """
    dtype, size = anchors.coefficients.dtype, counts.shape[1]

    def one(model: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        fits, regular = found
        point, converged = _search(anchors, counts, model, row_at(fits, model).astype(np.float32))
        if dtype != np.float32:
            point, converged = _search(anchors, counts, model, point.astype(dtype))
        return with_row(fits, model, point), with_row(regular, model, converged)

    fits = xp.repeat(anchors.coefficients[:, :, None], size, axis=2)
    return fori_loop(0, anchors.n_models, one, (fits, xp.ones((len(fits), size), bool)))


def degenerate_fits(
    anchors: Anchors, counts: Counts, regular: Bool[np.ndarray, "model replicate"]
) -> Int[np.ndarray, "model replicate"]:
    """On the host, the status of those irregular fits whose limit is the flags; elsewhere 0.

    That is so where the flags are all alike, or where one regressor parts them completely.
    """
    status = np.zeros(regular.shape, np.int32)
    for model in np.flatnonzero(~regular.all(axis=1)):
        span, lanes = slice(*anchors.bounds[model : model + 2]), np.flatnonzero(~regular[model])
        drawn = (counts[anchors.subject[span]][:, lanes] > 0) & (anchors.products[span, :1] > 0)
        x, flag = anchors.observed[span, :1], anchors.observed[span, 2:] > 0
        kinds = drawn & flag, drawn & ~flag
        first = [np.where(kind, x, np.inf).min(axis=0) for kind in kinds]
        last = [np.where(kind, x, -np.inf).max(axis=0) for kind in kinds]
        n_kinds = np.isfinite(first).sum(axis=0)
        parted = ((last[0] < first[1]) | (last[1] < first[0])) & (anchors.n_terms[model] == 2)
        found = FitStatus.CONSTANT_RESPONSE, FitStatus.SEPARATION
        status[model, lanes] = np.select([n_kinds == 1, (n_kinds == 2) & parted], found)
    return status


def _standardised(model: Model, weight: Float[np.ndarray, " row"]) -> Array | None:
    """[1, x1, x2] by row; None if a regressor is constant."""
    total, design = weight.sum(), np.zeros((3, len(weight)))
    design[0] = 1
    for row, values in zip(design[1:], model.regressors, strict=False):
        centred = values - (weight * values).sum() / total
        spread = np.sqrt((weight * centred * centred).sum() / total)
        if spread <= 1e-9 * values.max():
            return None
        row[:] = centred / spread
    return design


def _fit_whole(
    design: Float[np.ndarray, "3 row"], products: Array, flag: Array, size: int
) -> Float[np.ndarray, " 3"] | None:
    """The sample's own fit, to the few digits that a start needs; None if it is not regular."""
    # einsum, because BLAS would leave threads spinning on the cores that the bootstrap needs.
    coefficients, information, total = np.zeros(3), np.zeros((3, 3)), products[0].sum()
    design, products, flag = (x.astype(np.float32) for x in (design, products, flag))
    for _ in range(30):
        p = expit(np.einsum("t,tr->r", coefficients.astype(np.float32), design))
        sums = np.einsum("tr,r->t", products, p * (1 - p))
        information[_FIRST, _SECOND] = information[_SECOND, _FIRST] = sums
        information[size:, size:] = total
        if np.linalg.eigvalsh(information)[0] < 1e-6 * total:
            return None
        step = np.linalg.solve(information, np.einsum("tr,r->t", products[[0, 1, 3]], flag - p))
        coefficients += step
        if np.abs(step).max() < _NEAR_ENOUGH:
            return coefficients
    return None


def fit_anchors(
    models: Sequence[Model], count: Array, weight: Array | None, capacity: int
) -> Anchors | None:
    """The whole sample's fits, made on the host so that they compile nothing.

    None if one of them is not regular. `capacity` is room for the rows of all.
    """
    dtype, room = count.dtype, max(len(models), 3)
    sizes = [-(-len(model.flag) // _NUMPY_TILE) * _NUMPY_TILE for model in models]
    bounds, n_rows = np.cumsum([0, *sizes], dtype=np.int32), capacity + room * _NUMPY_TILE
    found = Anchors(
        padded(np.zeros(0, np.int32), n_rows),
        padded(np.zeros(0, np.int32), n_rows),
        padded(np.zeros((0, 3), dtype), n_rows),
        padded(np.zeros((0, 6), dtype), n_rows),
        padded(bounds, room + 1),
        np.asarray(len(models), np.int32),
        np.zeros((room, 3), dtype),
        np.zeros(room, np.int32),
    )
    for number, model in enumerate(models):
        people, own = count[model.subject], 1 if weight is None else weight[model.subject]
        if not (people * own).any() or (design := _standardised(model, people * own)) is None:
            return None
        products, size = design[_FIRST] * design[_SECOND] * own, 1 + len(model.regressors)
        if (fit := _fit_whole(design, products * people, model.flag, size)) is None:
            return None
        span = slice(bounds[number], bounds[number] + len(model.flag))
        found.subject[span], found.model[span] = model.subject, number
        found.observed[span, :2], found.observed[span, 2] = design[1:].T, model.flag
        found.products[span] = products.T
        found.coefficients[number], found.n_terms[number] = fit, size
    return found
