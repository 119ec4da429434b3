"""Presmoothing in many data sets at once, each with regressors of its own."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement

import jax
from jax import lax
from jaxtyping import Bool, Float

from msmjax._backend.active import Array, xp
from msmjax._backend.scans import one_kernel
from msmjax._core.newton import Evaluation, Parameters, maximise
from msmjax._core.statistic import Status
from msmjax._estimators.binary_regression import degeneracy, fitted_or_flags, standardised_design
from msmjax._estimators.logistic import Logistic
from msmjax._estimators.presmoothing import Model, Presmoother, Regression
from msmjax._inference.fast.refit import sigmoid

BySubject = Float[Array, "data subject"]
_ROOT_2 = math.sqrt(2)
# The likelihood is a product of a factor within √2 of 1 for each subject, which must be a float.
MOST_SUBJECTS = 2000
# Subjects are taken this many at a time, so that the sums are stored less often.
_TILE = 4


def presmooth_each(
    presmoother: Presmoother,
    model: Model,
    regressors: list[BySubject],
    event: Bool[Array, "data subject"],
    members: Bool[Array, "data subject"],
) -> tuple[BySubject, Status]:
    """The fitted probability of an event among the members of each data set."""
    weights = members.astype(float)
    if type(presmoother) is Logistic and presmoother.features is None:
        return _logistic(regressors, event.astype(float), weights)

    def one(regressors: Array, event: Array, weights: Array) -> tuple[Array, Array]:
        problem = Regression(regressors, event.astype(xp.int32), weights[:, None], weights, model)
        fitted, status = presmoother.fit(problem)
        return fitted[:, 0], status[0]

    return jax.vmap(one)(xp.stack(regressors, axis=2), event, weights)


def _tiles(table: BySubject) -> Float[Array, "tile subject data"]:
    return xp.pad(table.T, ((0, -table.shape[1] % _TILE), (0, 0))).reshape(-1, _TILE, len(table))


def _logistic(regressors: list, flags: BySubject, weights: BySubject) -> tuple[BySubject, Status]:
    """`Logistic.fit`, with the data sets as the replicates of one Newton search."""
    scaled = [jax.vmap(standardised_design)(x[:, :, None], weights)[:, 1] for x in regressors]
    # By subject: its regressors, and 1 for an event, -1 for a censoring and 0 for a non-member.
    subjects = list(map(_tiles, scaled)), _tiles(weights * (2 * flags - 1))
    terms = range(1 + len(scaled))
    pairs = list(combinations_with_replacement(terms, 2))

    def predictor(columns: list[Array], coefficients: Sequence[Array]) -> Array:
        return sum(map(xp.multiply, columns, coefficients[1:]), coefficients[0])

    def add(carry: tuple, tile: tuple) -> tuple[tuple, None]:
        (coefficients, product, sums), (columns, sign) = carry, tile
        seen, design = sigmoid(sign * predictor(columns, coefficients)), [1, *columns]
        slope = sign * (1 - seen)
        curvature = slope * sign * seen
        own = [slope * x for x in design] + [curvature * design[i] * design[j] for i, j in pairs]
        # A product in place of a logarithm for each subject. A non-member has probability 1/2.
        product = reduce(xp.multiply, seen * (2 - (2 - _ROOT_2) * sign * sign), product)
        return (coefficients, product, list(map(sum, own, sums))), None

    def evaluate(coefficients: Parameters) -> Evaluation:
        zero = xp.zeros_like(size)
        start = list(coefficients[:, None]), 1 + zero, [zero] * (len(terms) + len(pairs))
        product, sums = one_kernel(lambda *x: lax.scan(add, *x)[0][1:], start, subjects)
        upper = dict(zip(pairs, sums[len(terms) :], strict=True))
        information = [[upper[min(i, j), max(i, j)] for j in terms] for i in terms]
        value = xp.log(product) - size * math.log(_ROOT_2)
        return Evaluation(value, xp.array(sums[: len(terms)]), xp.array(information))

    def fitted() -> BySubject:
        return sigmoid(predictor(scaled, list(root[:, :, None])))

    def repaired() -> BySubject:
        return fitted_or_flags(fitted(), flags, status[:, None])

    size, events = weights.sum(axis=1), (weights * flags).sum(axis=1)
    constant = (events == 0) | (events == size)
    intercept = xp.log((events + 0.5) / (size - events + 0.5))
    start = xp.pad(intercept[None], ((0, len(scaled)), (0, 0)))
    maximum = maximise(evaluate, start, size, skip=constant)
    status = degeneracy(maximum, size == 0, constant)
    root = xp.where(maximum.converged[None], maximum.coefficients, 0)
    # The branch also keeps XLA from computing the result anew wherever it is read.
    return lax.cond(status.any(), repaired, fitted), status
