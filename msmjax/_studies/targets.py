"""What a study estimates in each data set."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from msmjax._core.sample import Query, Sample, Weights
from msmjax._core.smoothing import kernel_weights, plug_in_bandwidth
from msmjax._estimators.base import Curves, Status
from msmjax._estimators.gaps import GapTimes

# The cells come in parts, because XLA makes slow code of a concatenation.
Estimates = tuple[list[Float[Array, "cell replicate"]], Status]


class DataSet(NamedTuple):
    sample: Sample
    # The slots of `Target.asked`.
    slots: Int[Array, " time"]
    covariates: dict[str, Array]


class Target(eqx.Module):
    @property
    @abstractmethod
    def asked(self) -> Float[Array, " time"]:
        """The times whose slots it needs, which are looked up once for all methods."""

    @abstractmethod
    def __call__(self, method: Any, data: DataSet, weights: Weights) -> Estimates:
        """Every cell under each column of weights."""


class TransitionTarget(Target):
    """Cells run through [pair, s, time]."""

    # Each s, followed by its times.
    table: Float[Array, "s time"]

    @property
    def asked(self) -> Float[Array, " time"]:
        return self.table.ravel()

    def __call__(self, method: Any, data: DataSet, weights: Weights) -> Estimates:
        def from_start(times: Array, slots: Array) -> Curves:
            query = Query(times[0], times[1:], slots[0], slots[1:])
            return method.curves(data.sample, query, weights)

        starts = self.table, data.slots.reshape(self.table.shape)
        if weights.shape[1] > 1 and getattr(method, "presmooth", None) is None:
            # Many replicates fill the cache and the vectors by themselves.
            values, status = lax.map(lambda start: from_start(*start), starts)
        else:
            # What does not depend on s, the presmoothing above all, is computed once.
            values, status = jax.vmap(from_start)(*starts)
        parts = [values[pair].reshape(-1, weights.shape[1]) for pair in data.sample.graph.pairs]
        return parts, jnp.bitwise_or.reduce(status, axis=0)


class GapTarget(Target):
    """Cells run through [x, y]."""

    x: Float[Array, " x"]
    y: Float[Array, " y"]

    @property
    def asked(self) -> Float[Array, " time"]:
        return self.x

    def __call__(self, method: Any, data: DataSet, weights: Weights) -> Estimates:
        values, status = method.distribution(GapTimes.of(data.sample), self.x, self.y, weights)
        return [values.reshape(-1, weights.shape[1])], status


class ConditionalTarget(Target):
    """Another target at values of a covariate. Cells run through [its cells, value]."""

    target: Target
    at: Float[Array, " value"]
    # None for each data set's own direct plug-in.
    bandwidth: Float[Array, ""] | None
    covariate: str = eqx.field(static=True)
    kernel: str = eqx.field(static=True)
    local_linear: bool = eqx.field(static=True)

    @property
    def asked(self) -> Float[Array, " time"]:
        return self.target.asked

    def _bandwidth(self, values: Array, present: Array) -> Float[Array, ""]:
        if self.bandwidth is not None:
            return self.bandwidth
        real = jnp.where(present > 0, values, jnp.nan)
        spread = jnp.nanstd(real, ddof=1)
        quartiles = jnp.ptp(jnp.nanquantile(real, jnp.array([0.25, 0.75]))) / 1.349
        scale = jnp.where(quartiles > 0, jnp.minimum(spread, quartiles), spread)
        return plug_in_bandwidth(values, present, scale, self.kernel)

    def __call__(self, method: Any, data: DataSet, weights: Weights) -> Estimates:
        values, present = data.covariates[self.covariate].astype(float), data.sample.weight
        distances = (values[None] - self.at[:, None]) / self._bandwidth(values, present)
        local = jax.vmap(
            lambda u: kernel_weights(weights, u, self.kernel, local_linear=self.local_linear),
            out_axes=1,
        )(distances).reshape(len(values), -1)
        parts, status = self.target(method, data, local)
        anyone_near = local.sum(axis=0)[None] > 0
        parts = [jnp.where(anyone_near, p, jnp.nan).reshape(-1, weights.shape[1]) for p in parts]
        return parts, jnp.bitwise_or.reduce(status.reshape(len(self.at), -1), axis=0)
