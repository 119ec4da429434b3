"""`kmw` and `kmpw`."""

from msmjax._backend.active import xp
from msmjax._backend.primitives import rows, sum_into
from msmjax._backend.scans import running_sum
from msmjax._core.sample import Weights
from msmjax._core.statistic import regular
from msmjax._estimators.gaps.base import GapEstimator, Surface, Xs, Ys
from msmjax._estimators.gaps.times import Gaps, mass_per_event
from msmjax._estimators.presmoothing import Presmoothable, Regression


class GapKaplanMeierWeights(Presmoothable, GapEstimator):
    """Each pair of gaps has the Kaplan-Meier weight of its total time: `kmw` and `kmpw`.

    A presmoother is given the model "m1", with the first gap and the total time as regressors.
    The estimate is monotone. Moreira's thesis, equations 2.2 and 2.4.

    >>> import msmjax as msm
    >>> estimator = msm.GapKaplanMeierWeights(presmooth=msm.Logistic())
    """

    def surface(self, gaps: Gaps, x: Xs, y: Ys, weights: Weights) -> Surface:
        pairs, size = gaps.pairs, gaps.n_slots
        own, slot = pairs.weigh(weights), rows(gaps.total.slot, pairs.subject)
        flags, status = pairs.seen.astype(own.dtype)[:, None], regular(weights)
        if self.presmooth is not None:
            times = xp.stack([pairs.first, pairs.total], axis=1)
            baseline = xp.where(pairs.present, rows(gaps.weight, pairs.subject), 0)
            problem = Regression(times, pairs.seen.astype(xp.int32), own, baseline, "m1")
            flags, status = self.presmooth.fit(problem)
        at_risk = running_sum(sum_into(size, gaps.total.slot, weights), reverse=True)
        events = self.expected_events(slot, own, flags, at_risk)
        mass = events * rows(mass_per_event(sum_into(size, slot, events), at_risk), slot)

        n_x, n_y = len(x) + 1, len(y) + 1
        cell = xp.searchsorted(y, pairs.second) * n_x + pairs.bin_of_first(x)
        table = sum_into(n_y * n_x, cell, mass).reshape(n_y, n_x, -1)[:-1, :-1]
        return Surface(running_sum(running_sum(table).swapaxes(0, 1)), status)
