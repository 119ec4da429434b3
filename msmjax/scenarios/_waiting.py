"""How long it takes any hazard function to add up to a given value, for many subjects at once.

Each subject takes adaptive steps in the logarithm of the duration, in which a hazard that is
infinite at 0 is smooth, and the unit of time hardly matters. A step interpolates the hazard at
Lobatto's nodes. These include its ends, so the last coefficients show a jump anywhere in it.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import Legendre, Polynomial, legendre

from msmjax.scenarios._parameters import log

PerSubject = Float[Array, " subject"]

_DEGREE = 8
# The ends lie just inside, so that a step between two named jumps sees neither.
_NODES = np.array([-1, *Legendre.basis(_DEGREE).deriv().roots().real, 1]) * (1 - 1e-9)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, _DEGREE))
# From the values at the nodes to the powers in the integral from -1, the highest first.
_TO_INTEGRAL = np.array(
    [
        Legendre(column).integ(lbnd=-1).convert(kind=Polynomial).coef[::-1]
        for column in _TO_LEGENDRE.T
    ]
).T
# Relative to the value to reach. A smooth hazard ends up a thousand times more accurate.
_TOLERANCE = 5e-5
# Logarithms of durations, and steps in them.
_FIRST, _LAST, _USUAL_STEP, _LEAST_STEP = -128.0, 60.0, 2.0, 1e-10
_MOST_STEPS = 20_000


class Flaw(IntEnum):
    """Why a hazard could not be followed any further."""

    NEGATIVE = 1
    NOT_FINITE = 2
    TOO_ROUGH = 3


class _Search(NamedTuple):
    place: PerSubject
    step: PerSubject
    # Of the cumulative hazard, at `place`.
    left: PerSubject
    going: Bool[Array, " subject"]
    # The integrand in the step that was tried last.
    values: Float[Array, "node subject"]
    count: Int[Array, ""]


def _combined(weights: np.ndarray, values: Float[Array, "node subject"]) -> PerSubject:
    """Written out, so that XLA vectorises over the subjects."""
    return sum(float(weight) * values[k] for k, weight in enumerate(weights))


def _share_of_step(values: Float[Array, "node subject"], wanted: PerSubject) -> PerSubject:
    """Where, from 0 to 1, the integral of the interpolant from -1 reaches `wanted`."""
    powers = jnp.tensordot(_TO_INTEGRAL, values, 1)

    def excess(x: PerSubject) -> PerSubject:
        total = powers[0]
        for power in powers[1:]:
            total = total * x + power
        return total - wanted

    def halve(k: Array, low: PerSubject) -> PerSubject:
        middle = low + 1 / (1 << k)
        return jnp.where(excess(middle) < 0, middle, low)

    low, width = lax.fori_loop(0, 14, halve, jnp.full_like(wanted, -1)), 2.0**-13
    below, above = excess(low), excess(low + width)
    within = jnp.clip(below / jnp.minimum(below - above, -1e-300), 0, 1)
    return (low + width * within + 1) / 2


def waiting_time(
    hazard: Callable[[PerSubject], PerSubject],
    target: PerSubject,
    longest: PerSubject,
    jumps: list[Array],
) -> tuple[PerSubject, Int[Array, " subject"]]:
    """The duration in which `hazard` adds up to `target`, or infinity if that is over `longest`.

    `jumps` are durations. Where the `Flaw` is not 0, the duration is that at which it was met.
    """

    def logarithm(duration: Array) -> Array:
        return log(jnp.clip(duration, 1e-200, 1e200))

    end, stops = jnp.minimum(logarithm(longest), _LAST), list(map(logarithm, jumps))
    tolerance = _TOLERANCE * jnp.minimum(target, 1)

    def allowed(place: PerSubject, step: PerSubject) -> PerSubject:
        """Steps are long only at durations that are negligible, or absurd."""
        stop = end
        for jump in stops:
            stop = jnp.where(jump > place + _LEAST_STEP, jnp.minimum(stop, jump), stop)
        cap = jnp.maximum(_USUAL_STEP, jnp.maximum(-0.7 * place, (place - 10) / 2))
        return jnp.minimum(jnp.minimum(step, cap), stop - place)

    def attempt(search: _Search) -> _Search:
        place, step, left, going, _, count = search
        durations = jnp.exp(place[None] + step[None] * ((_NODES + 1) / 2)[:, None])
        values = jax.vmap(hazard)(durations) * durations
        # A step with a bad value shrinks: the move may well come before that value does.
        values = jnp.where(values >= 0, values, jnp.where(values < 0, -jnp.inf, jnp.nan))
        spent = step * _combined(_TO_LEGENDRE[0], values)
        error = step * sum(jnp.abs(_combined(row, values)) for row in _TO_LEGENDRE[-2:])
        least = step <= _LEAST_STEP
        accepted = (error <= tolerance) | (least & jnp.isfinite(spent))
        going &= jnp.where(accepted, spent < left, ~least)
        advances = going & accepted
        place = jnp.where(advances, place + step, place)
        growth = 0.85 * jnp.sqrt(jnp.sqrt(jnp.sqrt(tolerance / (error + 1e-300))))
        growth = jnp.where(accepted, jnp.minimum(growth, 4), 0.8 * growth)
        longer = jnp.maximum(step * jnp.where(growth > 0.2, growth, 0.2), _LEAST_STEP)
        step = jnp.where(going, allowed(place, longer), step)
        left = jnp.where(advances, left - spent, left)
        return _Search(place, step, left, going & (place < end - _LEAST_STEP), values, count + 1)

    # Subjects start at different places, so that they do not all step over the same thing.
    first = _FIRST * (1 + 0.3 * (1000 * target - jnp.floor(1000 * target)))
    step, nothing = allowed(first, jnp.inf), jnp.zeros((len(_NODES), len(target)))
    place, step, left, going, values, _ = lax.while_loop(
        lambda search: search.going.any() & (search.count < _MOST_STEPS),
        attempt,
        _Search(first, step, target, first < end, nothing, jnp.zeros((), int)),
    )
    spent = _combined(_TO_LEGENDRE[0], values)
    flaw = jnp.where(spent == -jnp.inf, Flaw.NEGATIVE.value, Flaw.NOT_FINITE.value)
    flaw = jnp.where(going, Flaw.TOO_ROUGH.value, jnp.where(jnp.isfinite(spent), 0, flaw))
    share = jnp.where(flaw == 0, _share_of_step(values, 2 * left / step), 1)
    duration = jnp.where(place < end - _LEAST_STEP, jnp.exp(place + step * share), jnp.inf)
    return duration, flaw.astype(jnp.int32)
