"""Laws of one time: for censoring, for recruitment, and as the hazard of a move."""

from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from msmjax.scenarios._parameters import number, power, require, require_positive

TimeArray = Float[Array, "*shape"]


class Law(eqx.Module):
    """The distribution of a time. A subclass defines `draw`; known presmoothers need `hazard`."""

    @abstractmethod
    def draw(self, key: Key[Array, ""], n: int) -> Float[Array, " subject"]:
        """`n` independent times."""

    def hazard(self, t: TimeArray) -> TimeArray:
        raise ValueError(f"{type(self).__name__} has no hazard function.")


class Uniform(Law):
    """Uniform between `low` and `high`."""

    low: float = eqx.field(converter=number)
    high: float = eqx.field(converter=number)

    def __check_init__(self) -> None:
        require(self, "low", lambda low: low >= 0, "at least 0")
        if isinstance(self.low, float):
            require(self, "high", lambda high: high > self.low, "finite and above low")

    def draw(self, key: Key[Array, ""], n: int) -> Float[Array, " subject"]:
        return self.high - (self.high - self.low) * jax.random.uniform(key, (n,))

    def hazard(self, t: TimeArray) -> TimeArray:
        return jnp.where(t < self.low, 0, 1 / jnp.maximum(self.high - t, 1e-300))


class Fixed(Law):
    """The same time for everyone, counted from the origin."""

    time: float = eqx.field(converter=number)

    def __check_init__(self) -> None:
        require_positive(self, "time")

    def draw(self, key: Key[Array, ""], n: int) -> Float[Array, " subject"]:
        return jnp.full(n, self.time, float)

    def hazard(self, t: TimeArray) -> TimeArray:
        return jnp.where(t < self.time, 0, jnp.inf)


class FollowUp(Fixed):
    """Censoring a fixed time after recruitment. Without truncation it is `Fixed`."""


class Hazard(Law):
    """A law that can drive a move: its cumulative hazard is known, and can be inverted."""

    @abstractmethod
    def cumulative(self, t: TimeArray) -> TimeArray:
        """The cumulative hazard."""

    @abstractmethod
    def inverse(self, cumulative: TimeArray) -> TimeArray:
        """The time at which the cumulative hazard reaches this value."""

    def draw(self, key: Key[Array, ""], n: int) -> Float[Array, " subject"]:
        return self.inverse(jax.random.exponential(key, (n,)))


class Exponential(Hazard):
    """A constant hazard `rate`."""

    rate: float = eqx.field(default=1.0, converter=number)

    def __check_init__(self) -> None:
        require_positive(self, "rate")

    def hazard(self, t: TimeArray) -> TimeArray:
        return jnp.full(jnp.shape(t), self.rate, float)

    def cumulative(self, t: TimeArray) -> TimeArray:
        return self.rate * t

    def inverse(self, cumulative: TimeArray) -> TimeArray:
        return cumulative / self.rate


class Weibull(Hazard):
    """The cumulative hazard (t / scale) ** shape."""

    shape: float = eqx.field(converter=number)
    scale: float = eqx.field(default=1.0, converter=number)

    def __check_init__(self) -> None:
        require_positive(self, "shape", "scale")

    def hazard(self, t: TimeArray) -> TimeArray:
        return self.shape / self.scale * (jnp.maximum(t, 1e-300) / self.scale) ** (self.shape - 1)

    def cumulative(self, t: TimeArray) -> TimeArray:
        return power(t / self.scale, self.shape)

    def inverse(self, cumulative: TimeArray) -> TimeArray:
        return self.scale * power(cumulative, 1 / self.shape)


def censoring_times(law: Law | None, key: Key[Array, ""], n: int) -> Float[Array, " subject"]:
    return jnp.full(n, jnp.inf) if law is None else law.draw(key, n)
