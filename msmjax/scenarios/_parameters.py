"""Parameters are checked when they are numbers, and traced when a scenario is drawn."""

import math
from collections.abc import Callable
from numbers import Real
from types import UnionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Key

_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))


def number(value: object) -> Any:
    """A float, so that 4 and 4.0 are one parameter; a traced value as it is."""
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real) or isinstance(value, bool):
        raise ValueError(f"A scenario's parameter must be one number, not {value!r}.")
    return float(value)


def require(owner: object, name: str, holds: Callable[[float], bool], rule: str) -> None:
    value = getattr(owner, name)
    if isinstance(value, float) and not (math.isfinite(value) and holds(value)):
        raise ValueError(f"{type(owner).__name__}: {name}={value:g} must be {rule}.")


def require_positive(owner: object, *names: str) -> None:
    for name in names:
        require(owner, name, lambda value: value > 0, "positive and finite")


def require_kind(owner: object, name: str, kind: type | UnionType, example: str) -> None:
    if not isinstance(value := getattr(owner, name), kind):
        raise ValueError(
            f"{type(owner).__name__}: {name}={value!r} must be such as msmjax.scenarios.{example}."
        )


def computed_once(x: Array) -> Array:
    """The same floats. XLA repeats cheap operations, a whole random number among them, in each
    kernel that needs their result. It stores a quotient, so this divides by a 1 that it cannot
    see through. An optimisation barrier is removed too early to do that."""
    return x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype)


def power(base: Array, exponent: Array | float) -> Array:
    """For a base of at least 0 and a positive exponent, with finite derivatives at 0."""
    usual = (base > 0) & (base < jnp.inf)
    found = jnp.exp(exponent * log(jnp.where(usual, base, 1.0)))
    return jnp.where(usual, found, jnp.where(base > 0, jnp.inf, 0))


def exponentials(key: Key[Array, ""], shape: tuple[int, ...]) -> Array:
    """The values of `jax.random.exponential`, to rounding, in vectorised code."""
    return jnp.abs(log(1 - jax.random.uniform(key, shape)))


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """The logarithm of positive float64 values, to rounding. XLA does not vectorise its own, nor
    the random numbers that it is fused with."""
    if jnp.result_type(x) != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # 2 atanh(a / b), as a less a correction, by Padé's approximant. With one division, the last
    # operation, XLA makes one kernel of the logarithm and its argument, and stores the result.
    a, b = mantissa - 1, mantissa + 1
    u, v = a * a, b * b
    below = (((1225 * u - 44100 * v) * u + 242550 * v**2) * u - 420420 * v**3) * u + 225225 * v**4
    above = (((-1225 * u + 28941 * v) * u - 95095 * v**2) * u + 75075 * v**3) * u
    leading = exponent.astype(jnp.int32) * math.log(2) + a
    return (leading * (b * below) - a * (a * below - 2 * above)) / (b * below)


log.defjvps(lambda tangent, _, x: tangent / x)
