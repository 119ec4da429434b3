"""The hazard of one move, from a law or from a function, as draws and truths need it."""

from abc import abstractmethod
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from msmjax.scenarios._laws import Hazard, TimeArray
from msmjax.scenarios._waiting import Flaw, PerSubject, waiting_time

Covariates = Mapping[str, Array]
Jumps = Float[Array, " jump"]
_GAUSS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2


class Intensity(eqx.Module):
    @abstractmethod
    def jumps(self) -> tuple[Jumps, Jumps]:
        """The times and the durations at which it jumps."""

    @abstractmethod
    def uses_duration(self, x: Covariates) -> bool: ...

    @abstractmethod
    def spent(self, entry: TimeArray, low: TimeArray, high: TimeArray, x: Covariates) -> TimeArray:
        """The hazard added up between two durations that are close, for one subject's `x`."""

    @abstractmethod
    def draw(
        self, now: PerSubject, target: PerSubject, limit: PerSubject, x: Covariates
    ) -> tuple[PerSubject, Array | int]:
        """When the hazard since entry at `now` reaches `target`, and the `Flaw` if there is one.
        Any time after `limit` is as good as another."""


class ByLaw(Intensity):
    law: Hazard
    clock_resets: bool = eqx.field(static=True)

    def jumps(self) -> tuple[Jumps, Jumps]:
        return (np.zeros(0), self.law.jumps) if self.clock_resets else (self.law.jumps, np.zeros(0))

    def uses_duration(self, x: Covariates) -> bool:
        return self.clock_resets

    def spent(self, entry: TimeArray, low: TimeArray, high: TimeArray, x: Covariates) -> TimeArray:
        origin = jnp.zeros_like(entry) if self.clock_resets else entry
        return self.law.cumulative(origin + high) - self.law.cumulative(origin + low)

    def time(self, now: PerSubject, target: PerSubject) -> PerSubject:
        if self.clock_resets:
            return now + self.law.inverse(target)
        return self.law.inverse(self.law.cumulative(now) + target)

    def draw(
        self, now: PerSubject, target: PerSubject, limit: PerSubject, x: Covariates
    ) -> tuple[PerSubject, int]:
        return self.time(now, target), 0


class ByFunction(Intensity):
    function: Callable[..., Array]
    # What it takes after the covariates: the parameters, or nothing.
    more: tuple[object, ...]
    time_jumps: Jumps
    duration_jumps: Jumps

    def __call__(self, time: Array, duration: Array, x: Covariates) -> Float[Array, ""]:
        return jnp.asarray(self.function(time, duration, dict(x), *self.more), float)

    def jumps(self) -> tuple[Jumps, Jumps]:
        return self.time_jumps, self.duration_jumps

    def _uses(self, axes: tuple[int | None, int | None], x: Covariates) -> bool:
        """`vmap` refuses to return one value for many inputs if the value depends on them."""
        one = {name: jax.ShapeDtypeStruct((), float) for name in x}
        clocks = [jax.ShapeDtypeStruct(() if axis is None else (2,), float) for axis in axes]
        try:
            jax.eval_shape(jax.vmap(lambda *a: self(*a), (*axes, None), None), *clocks, one)
        except ValueError:
            return True
        return False

    def uses_duration(self, x: Covariates) -> bool:
        return self._uses((None, 0), x)

    def is_constant(self, x: Covariates) -> bool:
        return not self._uses((0, 0), x)

    def spent(self, entry: TimeArray, low: TimeArray, high: TimeArray, x: Covariates) -> TimeArray:
        entry, low, high = jnp.broadcast_arrays(entry, low, high)
        inner = [jnp.clip(jump, low, high) for jump in self.duration_jumps]
        # Gauss's rule in the fourth root, which tames a hazard that is infinite at 0.
        roots = [jnp.sqrt(jnp.sqrt(jnp.maximum(d, 1e-60))) for d in (low, *inner, high)]
        starts, widths = jnp.stack(roots[:-1]), jnp.stack(roots[1:]) - jnp.stack(roots[:-1])
        hazard, total = jnp.vectorize(lambda time, duration: self(time, duration, x)), jnp.zeros(())
        for node in _GAUSS:
            root = starts + widths * node
            duration = root**4
            # The time of entry, which a function finds as time - duration, must not round to 0.
            values = hazard(entry[None] + duration * (1 + 1e-15), duration)
            total += jnp.where(values < 0, jnp.nan, values) * 2 * root**3 * widths
        return sum(total)

    def draw(
        self, now: PerSubject, target: PerSubject, limit: PerSubject, x: Covariates
    ) -> tuple[PerSubject, Array]:
        def hazard(duration: PerSubject) -> PerSubject:
            return jax.vmap(lambda *a: self(*a))(now + duration, duration, x)

        now = jnp.broadcast_to(now, target.shape)
        if self.is_constant(x):
            rate = hazard(jnp.zeros_like(now))
            flaw = jnp.where(
                jnp.isfinite(rate), Flaw.NEGATIVE.value * (rate < 0), Flaw.NOT_FINITE.value
            )
            return now + jnp.where(flaw == 0, target / jnp.abs(rate), 0), flaw.astype(jnp.int32)
        jumps = [*(time - now for time in self.time_jumps), *self.duration_jumps]
        duration, flaw = waiting_time(hazard, target, jnp.where(limit > now, limit - now, 0), jumps)
        return now + duration, flaw
