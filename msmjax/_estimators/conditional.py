"""Any statistic, conditional on the value of a covariate."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from msmjax._core.risk import sum_into
from msmjax._core.sample import Weights
from msmjax._core.smoothing import kernel_weights
from msmjax._estimators.base import regular
from msmjax._estimators.statistic import Statistic, Values


class Conditional(Statistic):
    """`statistic` under kernel case weights, which every replicate works out for itself."""

    statistic: Statistic
    # From the value conditioned on, in bandwidths.
    distance: Float[Array, " subject"]
    kernel: str = eqx.field(static=True)
    local_linear: bool = eqx.field(static=True)

    def __call__(self, weights: Weights) -> Values:
        local = kernel_weights(weights, self.distance, self.kernel, local_linear=self.local_linear)
        curves, status = self.statistic(local)
        anyone_near = (local.sum(axis=0) > 0)[None]
        return Values([jnp.where(anyone_near, curve, jnp.nan) for curve in curves], status)


class Pooled(Statistic):
    """A statistic of classes of subjects, each of which has the total weight of its members."""

    statistic: Statistic
    class_of_subject: Int[Array, " subject"]
    n_classes: int = eqx.field(static=True)

    def __call__(self, weights: Weights) -> Values:
        return self.statistic(sum_into(self.n_classes, self.class_of_subject, weights))


class AlongCovariate(Statistic):
    """A statistic that fits no model, at several values of a covariate under the same weights.

    Each curve runs through the points of one value after another. It has no reverse derivative.
    """

    statistic: Statistic
    covariate: Float[Array, " subject"]
    # Only the first `n_values` are computed.
    values: Float[Array, " value"]
    n_values: Int[Array, ""]
    bandwidth: Float[Array, ""]
    kernel: str = eqx.field(static=True)
    local_linear: bool = eqx.field(static=True)

    def __call__(self, weights: Weights) -> Values:
        def at(index: Int[Array, ""] | int) -> Array:
            distance = (self.covariate - jnp.asarray(self.values)[index]) / self.bandwidth
            local = Conditional(self.statistic, distance, self.kernel, self.local_linear)
            return jnp.stack(local(weights).curves)

        n_curves, *shape = eqx.filter_eval_shape(at, 0).shape
        empty = [jnp.zeros((len(self.values), *shape), weights.dtype)] * n_curves

        def fill(index: Int[Array, ""], tables: list[Array]) -> list[Array]:
            return [table.at[index].set(row) for table, row in zip(tables, at(index), strict=True)]

        tables = lax.fori_loop(0, self.n_values, fill, empty)
        return Values([table.reshape(-1, weights.shape[1]) for table in tables], regular(weights))
