"""Any statistic, conditional on the value of a covariate."""

from jaxtyping import Float

from msmjax._backend.active import Array, xp
from msmjax._backend.module import field
from msmjax._base.choices import Kernel
from msmjax._core.sample import Sample, Weights
from msmjax._core.smoothing import kernel_weights, plug_in_bandwidth
from msmjax._core.statistic import Gradient, Statistic, Values

# With each subject's distance from each value, in bandwidths.
Localised = tuple[object, Float[Array, "subject value"]]


class Conditional(Statistic[Localised]):
    """`statistic` under kernel case weights, which every replicate works out for itself.

    Each of its points becomes one for each of the values `at`.
    """

    statistic: Statistic
    covariate: str = field(static=True)
    at: Float[Array, " value"]
    # None for each sample's own direct plug-in.
    bandwidth: Float[Array, ""] | None
    kernel: Kernel = field(static=True)
    local_linear: bool = field(static=True)

    def distances(self, sample: Sample) -> Float[Array, "subject value"]:
        values, width = sample.covariates[self.covariate].astype(float), self.bandwidth
        width = plug_in_bandwidth(values, sample.weight, self.kernel) if width is None else width
        return (values[:, None] - self.at[None]) / width

    def prepare(self, sample: Sample) -> Localised:
        return self.statistic.prepare(sample), self.distances(sample)

    def _local(self, weights: Weights, distances: Array) -> Weights:
        kernel, linear = self.kernel, self.local_linear
        local = kernel_weights(weights[:, None], distances, kernel, local_linear=linear)
        return local.reshape(len(weights), -1)

    def values(self, data: Localised, weights: Weights) -> Values:
        local, n_replicates = self._local(weights, data[1]), weights.shape[1]
        curves, status = self.statistic.values(data[0], local)
        anyone_near = (local.sum(axis=0) > 0)[None]
        curves = [xp.where(anyone_near, x, xp.nan).reshape(-1, n_replicates) for x in curves]
        return Values(curves, xp.bitwise_or.reduce(status.reshape(-1, n_replicates), axis=0))

    def gradient(self, data: Localised, weights: Weights, points: Array) -> list[Gradient]:
        """At one value. Local linear weights depend on each other, and have no closed form."""
        heights = self._local(xp.ones_like(weights), data[1])
        return [heights * x for x in self.statistic.gradient(data[0], weights * heights, points)]
