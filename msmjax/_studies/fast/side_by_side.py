"""Presmoothing in many data sets at once, each with regressors of its own."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement
from operator import or_
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.programs import LEAN, REORDERED_SUMS, compiled
from msmjax._backend.scans import one_kernel
from msmjax._core.statistic import FitStatus, Status, flag
from msmjax._estimators.binary_regression import fitted_or_flags
from msmjax._estimators.presmoothing import Model, Presmoother, Regression
from msmjax._inference.fast.refit import sigmoid
from msmjax._studies.fast.marks import EVENT, FALLS_ILL, LAST, Exits

Fitted = tuple[Float[Array, "data subject"], Status]
# An intercept and two regressors. They are kept apart, so that XLA computes each as a scalar.
Terms = Sequence[Array]
_ROOT_2 = math.sqrt(2)
# The likelihood is a product of a factor within √2 of 1 for each subject, which must be a float.
MOST_SUBJECTS = 2000
# For each model: the state whose exits it is about, the bits of which a member has any, and those
# of which an event has `EVENT` alone. As values, they let the models share a program.
_MODELS = {
    "m0": np.array([0, FALLS_ILL | LAST, EVENT]),
    "m1": np.array([1, LAST, EVENT]),
    "m2": np.array([0, LAST, EVENT | FALLS_ILL]),
}


def logistic_in_each(exits: Exits, model: Model) -> Fitted:
    """`presmooth_each` for `Logistic`, several times faster."""
    return _logistic(exits, _MODELS[model])


def _outcomes(key: Int[Array, " subject"], members: Array, events: Array) -> tuple[Array, Array]:
    return key & members != 0, key & events == EVENT


@compiled(LEAN)
def presmooth_each(presmoother: Presmoother, exits: Exits, model: Model) -> Fitted:
    """The fitted probability of an event for the members of the model, and 0 for the others."""
    state, *kinds = _MODELS[model].tolist()

    def one(key: Array, time: Array) -> tuple[Array, Array]:
        member, event = _outcomes(key[state], *kinds)
        regressors = xp.stack([time[0] * member, time[1]], axis=1) if state else time[0][:, None]
        weights = member.astype(float)
        problem = Regression(regressors, event.astype(xp.int32), weights[:, None], weights, model)
        fitted, status = presmoother.fit(problem)
        return xp.where(member, fitted[:, 0], 0), status[0]

    return jax.vmap(one)(*exits)


@compiled(LEAN | REORDERED_SUMS)
def _logistic(exits: Exits, model: Int[Array, " 3"]) -> Fitted:
    """`Logistic.fit` in one data set after another, each with as many steps as it needs."""
    return one_kernel(lambda exits, model: lax.map(lambda x: _fit(x, *model), exits), exits, model)


def _fit(exits: Exits, state: Array, members: Array, events: Array) -> Fitted:
    member, event = _outcomes(xp.where(state == 1, *exits.key[::-1]), members, events)
    weight, flags = member.astype(float), event.astype(float)
    # The models of the first state have no second regressor.
    x, y = weight * exits.time[0], state.astype(float) * exits.time[1]
    size, *sums = _over_subjects([weight, flags, x, y, x * x, x * y, y * y, flags * x, flags * y])
    share, mean_x, mean_y, xx, xy, yy, with_x, with_y = (total / size for total in sums)
    variances = xx - mean_x * mean_x, yy - mean_y * mean_y
    scale_x, scale_y = (xp.where(v > 0, lax.rsqrt(v), 1.0) for v in variances)
    sign = 2 * flags - weight
    design = sign, sign * (x - mean_x) * scale_x, sign * (y - mean_y) * scale_y

    # The first step, from the fit without regressors, needs these moments alone.
    constant, spread = (sums[0] == 0) | (sums[0] == size), share * (1 - share)
    correlation = (xy - mean_x * mean_y) * scale_x * scale_y
    score_x = (with_x - share * mean_x) * scale_x / spread
    score_y = (with_y - share * mean_y) * scale_y / spread
    step_y = (score_y - correlation * score_x) * _inverse(1 - correlation * correlation, 1.0)
    odds, zero = lax.log(share / (1 - share)), xp.zeros(())
    step, value = (
        [zero, score_x - correlation * step_y, step_y],
        size * (share * odds + lax.log(1 - share)),
    )
    first = _Search(xp.asarray(1), [odds, zero, zero], step, value, constant, xp.asarray(False))
    last = _maximise(design, size, state == 1, first)

    unbounded = ~constant & (reduce(lax.max, map(lax.abs, last.step)) > 0.05)
    found = {
        FitStatus.EMPTY: size == 0,
        FitStatus.CONSTANT_RESPONSE: constant & (size > 0),
        FitStatus.CONSTANT_REGRESSOR: last.aliased,
        FitStatus.SEPARATION: unbounded,
        FitStatus.NOT_CONVERGED: ~last.done,
    }
    status = reduce(or_, map(flag, found.values(), found))
    predictor = sign * _dot(design, [*map(lax.add, last.point, last.step)])
    fitted = sigmoid(xp.where(last.done & ~constant, predictor, 0))
    return weight * fitted_or_flags(fitted, flags, status), status


class _Search(NamedTuple):
    iteration: Array
    point: Terms
    step: Terms
    value: Array
    done: Bool[Array, ""]
    aliased: Bool[Array, ""]


def _maximise(design: Terms, size: Array, has_second: Array, first: _Search) -> _Search:
    """The search of `newton.maximise`. Each subject's terms are standardised, and multiplied by 1
    for an event, by -1 for a censoring and by 0 for a non-member."""

    def advance(search: _Search) -> _Search:
        trial = [*map(lax.add, search.point, search.step)]
        seen = sigmoid(_dot(design, trial))
        missed = 1 - seen
        curvature = missed * seen
        terms = [missed * x for x in design]
        terms += [curvature * x * y for x, y in combinations_with_replacement(design, 2)]
        # A product in place of a logarithm for each subject. A non-member has probability 1/2.
        factors = seen * (2 - (2 - _ROOT_2) * design[0] * design[0])
        *sums, product = _over_subjects(terms, factors)
        value = lax.log(product) - size * math.log(_ROOT_2)
        step, pivots = _solve(sums[3:], sums[:3])
        better = value >= search.value * (1 + 1e-4)
        aliased = (pivots[0] == 0) | (pivots[1] == 0) | (pivots[2] == 0) & has_second
        done = better & (_dot(sums[:3], step) <= 1e-12 * size)
        accepted = _Search(search.iteration + 1, trial, step, value, done, aliased)
        halved = search._replace(iteration=accepted.iteration, step=[x / 2 for x in search.step])
        return jax.tree.map(lambda x, y: lax.select(better, x, y), accepted, halved)

    return lax.while_loop(lambda now: (now.iteration < 100) & ~now.done, advance, first)


def _dot(left: Terms, right: Terms) -> Array:
    return reduce(lax.add, map(lax.mul, left, right))


def _over_subjects(terms: list[Array], *factors: Array) -> list[Array]:
    """The sums of the terms and the products of the factors, in one vectorised loop."""
    steps = [lax.add] * len(terms) + [lax.mul] * len(factors)

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [step(a, b) for step, a, b in zip(steps, left, right, strict=True)]

    return lax.reduce([*terms, *factors], [0.0] * len(terms) + [1.0] * len(factors), combine, (0,))


def _inverse(pivot: Array, diagonal: Array | float) -> Array:
    return xp.where(pivot > 500 * np.finfo(float).eps * diagonal, 1 / pivot, 0.0)


def _solve(upper: Sequence[Array], right: Terms) -> tuple[Terms, Terms]:
    """`newton.solve` written out; and the inverse pivots, which are 0 for an aliased term."""
    (a, b, c, d, e, f), (u, v, w) = upper, right
    first = _inverse(a, a)
    second, mixed = _inverse(d - b * b * first, d), e - b * c * first
    third, middle = _inverse(f - c * c * first - mixed * mixed * second, f), v - b * first * u
    z = (w - c * first * u - mixed * second * middle) * third
    y = (middle - mixed * z) * second
    return [(u - b * y - c * z) * first, y, z], [first, second, third]
