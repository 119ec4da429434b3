"""`ckm`."""

from jaxtyping import Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import map_rows, rematerialised, rows
from msmjax._backend.scans import running_sum
from msmjax._core.risk import product_limit
from msmjax._core.sample import Weights
from msmjax._core.statistic import regular
from msmjax._estimators.gaps.base import GapEstimator, Surface, Xs, Ys
from msmjax._estimators.gaps.times import Gaps


class GapConditionalKaplanMeier(GapEstimator):
    """P(T1 <= x) times the Kaplan-Meier curve of the second gaps that follow such a T1: `ckm`.

    It is biased when the gaps are dependent and the first can be censored, and need not be
    monotone in x. Moreira's thesis, equation 2.1.

    >>> import msmjax as msm
    >>> estimator = msm.GapConditionalKaplanMeier()
    """

    def surface(self, gaps: Gaps, x: Xs, y: Ys, weights: Weights) -> Surface:
        pairs = gaps.pairs
        own, bins, count = pairs.weigh(weights), pairs.bin_of_first(x), pairs.count_up_to(y)
        seen = pairs.seen.astype(own.dtype)[:, None]

        @rematerialised
        def second_gap(row: Int[Array, ""]) -> Float[Array, "y replicate"]:
            # One factor for each of several tied events multiplies out to one for all of them.
            members = own * (bins <= row).astype(own.dtype)[:, None]
            survival = product_limit(members * seen, running_sum(members, reverse=True))
            return xp.where(count[:, None] > 0, 1 - rows(survival, xp.maximum(count - 1, 0)), 0)

        laws = map_rows(second_gap, xp.arange(len(x)))
        return Surface(self.first_margin(gaps, x, weights)[:, None] * laws, regular(weights))
