"""Any statistic, conditional on the value of a covariate."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from msmjax._estimators.statistic import Statistic, Values
from msmjax._kernels.sample import Weights
from msmjax._kernels.smoothing import kernel_weights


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
