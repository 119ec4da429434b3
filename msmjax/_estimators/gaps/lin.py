"""`lin`."""

from jaxtyping import Float

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import map_rows, rematerialised, rows, sum_into
from msmjax._backend.scans import running_sum
from msmjax._base.tolerances import TIME_TOLERANCE
from msmjax._core.risk import ratio, stay_weights
from msmjax._core.sample import Weights
from msmjax._core.statistic import regular
from msmjax._estimators.gaps.base import GapEstimator, Surface, Xs, Ys
from msmjax._estimators.gaps.times import Gaps, inverse_uncensored


class GapLin(GapEstimator):
    """P(T1 <= x) less P(T1 <= x, T2 > y), each by inverse probability of censoring: `lin`.

    It need not be monotone or lie in [0, 1], and gives no mass to a second gap of 0.
    Lin, Sun and Ying (1999), Biometrika 86, 59-70; Moreira's thesis, equation 2.5.

    >>> import msmjax as msm
    >>> estimator = msm.GapLin()
    """

    def first_margin(self, gaps: Gaps, x: Xs, weights: Weights) -> Float[Array, "x replicate"]:
        pairs = gaps.pairs
        inverse = inverse_uncensored(gaps.first, gaps.n_slots, weights, events_first=False)
        started = stay_weights(weights, pairs.subject, pairs.present & (pairs.second > 0))
        started *= rows(inverse, rows(gaps.first.slot, pairs.subject))
        return _share_up_to(sum_into(len(x) + 1, pairs.bin_of_first(x), started), weights)

    def surface(self, gaps: Gaps, x: Xs, y: Ys, weights: Weights) -> Surface:
        pairs, bins, own = gaps.pairs, gaps.pairs.bin_of_first(x), gaps.pairs.weigh(weights)
        inverse = inverse_uncensored(gaps.total, gaps.n_slots, weights, events_first=False)
        grid = gaps.grid * (1 - TIME_TOLERANCE)

        @rematerialised
        def still_waiting(gap: Float[Array, ""]) -> Float[Array, "bin replicate"]:
            slot = xp.searchsorted(grid, pairs.first + gap, side="right") - 1
            # Those whose second gap is over go to the last bin, which is beyond every x.
            where = xp.where(pairs.second > gap, bins, len(x))
            return sum_into(len(x) + 1, where, own * rows(inverse, slot))

        waiting = _share_up_to(map_rows(still_waiting, y).swapaxes(0, 1), weights)
        return Surface(self.first_margin(gaps, x, weights)[:, None] - waiting, regular(weights))


def _share_up_to(bins: Float[Array, "bin ... replicate"], weights: Weights) -> Array:
    totals = running_sum(bins[:-1])
    return ratio(totals, xp.broadcast_to(weights.sum(axis=0), totals.shape))
