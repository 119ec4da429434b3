"""The bootstrap limits of one simulated data set."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from msmjax._inference.intervals import normal_limits, within_range
from msmjax._inference.quantiles import quantiles, tail_quantiles

KINDS = ("percentile", "basic", "linear", "log", "log-log", "cloglog")
PerCell = Float[np.ndarray, " cell"]


@dataclass(frozen=True)
class BootstrapLimits:
    """Replicates that are undefined in a cell are left out of it, and two must remain."""

    ci: str
    level: float

    def __call__(
        self, estimate: PerCell, replicates: Float[np.ndarray, "cell replicate"]
    ) -> tuple[PerCell, PerCell]:
        partial = np.isnan(replicates.sum(axis=1))
        rest = replicates[partial]
        usable = np.ones(len(estimate), bool)
        usable[partial] = (~np.isnan(rest)).sum(axis=1) > 1
        replicates[partial], rest = 0, rest[usable[partial]]
        partial &= usable
        if self.ci in ("percentile", "basic"):
            tail = (1 - self.level) / 2
            limits = tail_quantiles(replicates, tail)
            limits[partial] = quantiles(rest, np.array([[tail, 1 - tail]]))
            lower, upper = limits.T if self.ci == "percentile" else 2 * estimate - limits.T[::-1]
        else:
            spread = replicates.std(axis=1, ddof=1)
            spread[partial] = np.nanstd(rest, axis=1, ddof=1)
            # On the log scales, 1e-17 in place of 0 would give limits of 0 and 1.
            lower, upper = normal_limits(estimate.round(14), spread, self.ci, self.level)
        lower, upper = (within_range(x, estimate, "probability") for x in (lower, upper))
        return np.where(usable, lower, np.nan), upper
