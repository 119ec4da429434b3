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
from jaxtyping import Array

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


def power(base: Array, exponent: Array | float) -> Array:
    """For a base of at least 0 and a positive exponent, with finite derivatives at 0."""
    positive = base > 0
    return jnp.where(positive, jnp.where(positive, base, 1.0) ** exponent, 0)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of positive float64 values, to rounding. XLA does not vectorise its own, nor
    the random numbers that it is fused with."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    z = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(z)
    for k in range(21, 0, -2):
        series = series * (z * z) + 2 / k
    return z * series + exponent.astype(jnp.int32) * math.log(2)


log.defjvps(lambda tangent, _, x: tangent / x)
