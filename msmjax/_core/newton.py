"""Newton's method for many small concave problems at once, one per replicate."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Coefficients = Float[Array, "term replicate"]
Information = Float[Array, "term term replicate"]


class Evaluation(NamedTuple):
    """A log-likelihood with its derivatives. The value only guards against overshooting, so
    five digits of it are enough."""

    value: Float[Array, " replicate"]
    score: Coefficients
    information: Information


class Maximum(NamedTuple):
    coefficients: Coefficients
    converged: Bool[Array, " replicate"]
    # The likelihood has levelled off while these coefficients still run to infinity.
    unbounded: Bool[Array, "term replicate"]
    # Terms that the others determine. They keep their starting values.
    aliased: Bool[Array, "term replicate"]


def solve(matrix: Information, right: Coefficients) -> tuple[Coefficients, Array]:
    """Solve positive semi-definite systems, and say which terms were aliased and set to 0.

    LAPACK would be one call per replicate; this elimination runs across them.
    """
    size = matrix.shape[0]
    least_pivot = min(500 * jnp.finfo(matrix.dtype).eps, 1e-5) * jnp.diagonal(matrix).T
    terms = jnp.arange(size)

    def eliminate(k: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, right, aliased = state
        usable = matrix[k, k] > least_pivot[k]
        inverse = jnp.where(usable, 1 / jnp.where(usable, matrix[k, k], 1), 0)
        here = (terms == k)[:, None]
        keep, factor = jnp.where(here, 0, 1), jnp.where(here, -1, matrix[:, k]) * inverse[None]
        return (
            keep[:, None] * matrix - factor[:, None] * matrix[k][None],
            keep * right - factor * right[k][None],
            aliased | (here & ~usable[None]),
        )

    _, solution, aliased = lax.fori_loop(
        0, size, eliminate, (matrix, right, jnp.zeros(right.shape, bool))
    )
    return solution, aliased


class _Search(NamedTuple):
    iteration: Array
    point: Coefficients
    step: Coefficients
    value: Array
    done: Array
    aliased: Array


def maximise(
    evaluate: Callable[[Coefficients], Evaluation],
    start: Coefficients,
    scale: Float[Array, " replicate"],
    *,
    skip: Bool[Array, " replicate"] | None = None,
    max_steps: int = 100,
) -> Maximum:
    """Newton steps, halved while they lower the likelihood. Not differentiable: see `solve`.

    Terms should be standardised, and `scale` is each replicate's total weight. A replicate that
    has converged, or that `skip` marks, is frozen, so its result does not depend on the others.
    """
    # The decrement is about the squared step, and the error left after that step its square.
    tolerance = scale * (1e-12 if start.dtype == jnp.float64 else 1e-7)

    def advance(search: _Search) -> _Search:
        trial = search.point + search.step
        value, score, information = evaluate(trial)
        step, aliased = solve(information, score)
        better = value >= search.value - 1e-4 * jnp.abs(search.value)
        accept, halve = (better & ~search.done)[None], (~better & ~search.done)[None]
        return _Search(
            search.iteration + 1,
            jnp.where(accept, trial, search.point),
            jnp.where(accept, step, jnp.where(halve, search.step / 2, search.step)),
            jnp.where(accept[0], value, search.value),
            search.done | (better & ((score * step).sum(axis=0) <= tolerance)),
            jnp.where(accept, aliased, search.aliased),
        )

    first = _Search(
        jnp.asarray(0),
        start,
        jnp.zeros_like(start),
        jnp.full_like(scale, -jnp.inf),
        jnp.zeros(scale.shape, bool) if skip is None else skip,
        jnp.zeros(start.shape, bool),
    )
    last = lax.while_loop(
        lambda search: (search.iteration < max_steps) & ~search.done.all(), advance, first
    )
    return Maximum(last.point + last.step, last.done, jnp.abs(last.step) > 0.05, last.aliased)
