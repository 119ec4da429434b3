"""Quantiles of the time to first entering one of some states."""

from jaxtyping import Float

from msmjax._backend.active import Array, xp
from msmjax._backend.module import field
from msmjax._backend.scans import lagged, running_sum
from msmjax._base.choices import Transform
from msmjax._core.endpoints import ENTERED, first_entry
from msmjax._core.normal_limits import critical_value, normal_limits
from msmjax._core.risk import OnGrid, StateCounts, product_limit, ratio, state_counts
from msmjax._core.sample import Query, Sample, Weights
from msmjax._core.statistic import Curve, Interval, Statistic, Values, regular
from msmjax._estimators.aalen_johansen import AalenJohansen

# The standard error takes its slope over so many errors of the curve on either side.
_SLOPE_WINDOW = 1.96


def _tolerance(curve: OnGrid) -> float:
    """A curve this near to a level is on it: (19/20)(18/19)...(10/11) is not exactly 1/2."""
    return 1.5e-8 if curve.dtype.itemsize == 8 else 1e-5


def _incidence(counts: StateCounts) -> OnGrid:
    """The share that has entered, which without competing ends is one minus Kaplan-Meier."""
    moves = counts.endings[ENTERED:]
    remaining = product_limit(sum(moves[1:], moves[0]), counts.at_risk)
    if len(moves) == 1:
        return 1 - remaining
    return running_sum(lagged(remaining, 1) * ratio(moves[0], counts.at_risk))


def _first_time(sample: Sample, curve: OnGrid, levels: Float[Array, "point replicate"]) -> Curve:
    """When the curve is first at or above each level; infinite if it never is."""
    times = xp.maximum(sample.grid, 0).astype(curve.dtype)[:, None, None]
    return xp.where(curve[:, None] >= levels[None], times, xp.inf).min(axis=0)


class Quantiles(Statistic[Sample]):
    """One curve, whose points are the times by which the shares `levels` have entered `states`.

    A quantile that the curve does not reach is infinite. Where the curve is flat at exactly a
    level, the quantile is the middle of that stretch, which ends with the follow-up at the latest.
    """

    scale = "positive"

    # Positions in the graph.
    states: tuple[int, ...] = field(static=True)
    levels: Float[Array, " point"]

    def prepare(self, sample: Sample) -> Sample:
        return first_entry(sample, self.states)

    def _inverse(self, sample: Sample, counts: StateCounts, curve: OnGrid) -> Curve:
        levels, near = self.levels[:, None], _tolerance(curve)
        reaches, leaves = (_first_time(sample, curve, levels + x) for x in (-near, near))
        end = xp.where(counts.at_risk != 0, sample.grid[:, None], 0).max(axis=0).astype(curve.dtype)
        return (reaches + xp.minimum(leaves, end)) / 2

    def values(self, data: Sample, weights: Weights) -> Values:
        counts = state_counts(data, 0, weights)
        found = self._inverse(data, counts, _incidence(counts))
        anyone = (counts.at_risk != 0).any(axis=0)
        return Values([xp.where(anyone, found, xp.nan)], regular(weights))

    def plug_in_interval(
        self, data: Sample, counts: Weights, ci: Transform, level: float
    ) -> list[Interval]:
        """The times at which the level lies within the curve's pointwise interval.

        Brookmeyer and Crowley (1982), Biometrics 38, 29-41. `ci` transforms the share that has not
        entered. The standard error is that of the curve at the quantile, over its slope there.
        """
        risk = state_counts(data, 0, counts)
        curve, slots = _incidence(risk), xp.arange(data.n_slots, dtype=xp.int32)
        everywhere = Query(xp.asarray(-xp.inf), data.grid, slots[0], slots)
        spread = xp.sqrt(xp.maximum(AalenJohansen().variance(data, everywhere, counts)[0, 1], 0))
        low, high = normal_limits(1 - curve, critical_value(level) * spread, ci)
        # Once everybody has entered, the curve has no interval, and its limits reach no level.
        done = curve > 1 - _tolerance(curve)
        lower, upper = (self._inverse(data, risk, xp.where(done, 0, 1 - x)) for x in (low, high))
        lower = xp.where(xp.isinf(lower) & done.any(axis=0), xp.nan, lower)
        return [Interval(self._std_error(data, curve, spread), lower, upper)]

    def _std_error(self, sample: Sample, curve: OnGrid, spread: OnGrid) -> Curve:
        levels, near = self.levels[:, None], _tolerance(curve)
        reached = curve[:, None] >= levels[None] - near
        own = xp.take_along_axis(spread, reached.argmax(axis=0), axis=0)
        below = xp.maximum(levels - _SLOPE_WINDOW * own, 0)
        above = xp.minimum(levels + _SLOPE_WINDOW * own, curve.max(axis=0))
        early, late = (_first_time(sample, curve, x - near) for x in (below, above))
        known = reached.any(axis=0) & (own > 0)
        return xp.where(known, own * ratio(late - early, above - below), xp.nan)
