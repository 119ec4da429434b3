"""What a study estimates in each data set."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from msmjax._estimators.base import Status
from msmjax._estimators.gaps import GapTimes
from msmjax._kernels.sample import Query, Sample, Weights
from msmjax._kernels.smoothing import kernel_weights, plug_in_bandwidth

Estimates = tuple[Float[Array, "cell replicate"], Status]


class Target(eqx.Module):
    @abstractmethod
    def __call__(
        self, method: Any, sample: Sample, covariates: dict[str, Array], weights: Weights
    ) -> Estimates:
        """Every cell under each column of weights."""


class TransitionTarget(Target):
    """Cells run through [pair, s, time]."""

    s: Float[Array, " s"]
    times: Float[Array, "s time"]

    def __call__(
        self, method: Any, sample: Sample, covariates: dict[str, Array], weights: Weights
    ) -> Estimates:
        # What does not depend on s, the presmoothing above all, is computed once.
        values, status = jax.vmap(
            lambda s, times: method.curves(sample, Query.on(sample, s, times), weights)
        )(self.s, self.times)
        cells = jnp.stack([values[pair] for pair in sample.graph.pairs])
        return cells.reshape(-1, weights.shape[1]), jnp.bitwise_or.reduce(status, axis=0)


class GapTarget(Target):
    """Cells run through [x, y]."""

    x: Float[Array, " x"]
    y: Float[Array, " y"]

    def __call__(
        self, method: Any, sample: Sample, covariates: dict[str, Array], weights: Weights
    ) -> Estimates:
        values, status = method.distribution(GapTimes.of(sample), self.x, self.y, weights)
        return values.reshape(-1, weights.shape[1]), status


class ConditionalTarget(Target):
    """Another target at values of a covariate. Cells run through [its cells, value]."""

    target: Target
    at: Float[Array, " value"]
    # None for each data set's own direct plug-in.
    bandwidth: Float[Array, ""] | None
    covariate: str = eqx.field(static=True)
    kernel: str = eqx.field(static=True)
    local_linear: bool = eqx.field(static=True)

    def _bandwidth(self, values: Array, present: Array) -> Float[Array, ""]:
        if self.bandwidth is not None:
            return self.bandwidth
        real = jnp.where(present > 0, values, jnp.nan)
        spread = jnp.nanstd(real, ddof=1)
        quartiles = jnp.ptp(jnp.nanquantile(real, jnp.array([0.25, 0.75]))) / 1.349
        scale = jnp.where(quartiles > 0, jnp.minimum(spread, quartiles), spread)
        return plug_in_bandwidth(values, present, scale, self.kernel)

    def __call__(
        self, method: Any, sample: Sample, covariates: dict[str, Array], weights: Weights
    ) -> Estimates:
        values = covariates[self.covariate].astype(float)
        distances = (values[None] - self.at[:, None]) / self._bandwidth(values, sample.weight)
        local = jax.vmap(
            lambda u: kernel_weights(weights, u, self.kernel, local_linear=self.local_linear),
            out_axes=1,
        )(distances).reshape(len(values), -1)
        cells, status = self.target(method, sample, covariates, local)
        cells = jnp.where(local.sum(axis=0)[None] > 0, cells, jnp.nan)
        status = jnp.bitwise_or.reduce(status.reshape(len(self.at), -1), axis=0)
        return cells.reshape(-1, weights.shape[1]), status
