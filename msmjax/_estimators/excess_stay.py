"""The change in length of stay due to an intermediate event."""

from msmjax._backend.active import Array, xp
from msmjax._backend.module import field
from msmjax._backend.primitives import associative_scan
from msmjax._backend.scans import by_platform, lagged, loop, next_slot, running_product, running_sum
from msmjax._core.risk import ratio
from msmjax._core.sample import Sample, Weights
from msmjax._core.statistic import Statistic, Values, regular
from msmjax._estimators.aalen_johansen import AalenJohansen, nelson_aalen

WEIGHTINGS = ("all", "intermediate", "other")


def _backwards(later: tuple, slot: tuple) -> tuple[tuple, Array]:
    """From the time left until absorption after a slot, to that after the slot before."""
    from_first, from_second, goes_on, comparable = later
    width, onward, leaves_first, leaves_second, moved, both_at_risk = slot
    difference = comparable * (from_second - from_first)
    # Whoever is left at the last move leaves then.
    goes_on = xp.maximum(goes_on, moved)
    from_first = goes_on * (width + (1 - leaves_first) * from_first + onward * from_second)
    from_second = goes_on * (width + (1 - leaves_second) * from_second)
    earlier = from_first, from_second, goes_on, moved * both_at_risk + (1 - moved) * comparable
    return earlier, difference


def _step_by_step(*slots: Array) -> Array:
    return loop(_backwards, (xp.zeros_like(slots[1][0]),) * 4, slots, reverse=True)


def _from_next_slot(added: Array, factor: Array) -> Array:
    """x of the next slot, where each x is `added` plus `factor` times the next, and ends in 0."""

    def joined(late: tuple[Array, Array], early: tuple[Array, Array]) -> tuple[Array, Array]:
        return early[0] + early[1] * late[0], early[1] * late[1]

    return next_slot(associative_scan(joined, (added, factor), reverse=True)[0])


def _at_once(*slots: Array) -> Array:
    """Each recurrence of `_backwards` is linear, once those before it are known."""
    width, onward, leaves_first, leaves_second, moved, both_at_risk = slots
    goes_on, width = (running_sum(moved, reverse=True) > 0).astype(moved.dtype), width[:, None]
    from_second = _from_next_slot(goes_on * width, goes_on * (1 - leaves_second))
    added = goes_on * (width + onward * from_second)
    from_first = _from_next_slot(added, goes_on * (1 - leaves_first))
    return _from_next_slot(moved * both_at_risk, 1 - moved) * (from_second - from_first)


class ExcessStay(Statistic[Sample]):
    """One point for each of `WEIGHTINGS`; `reference.excess_stay` states the formula."""

    first: int = field(static=True)
    second: int = field(static=True)

    def values(self, sample: Sample, weights: Weights) -> Values:
        steps, at_risk, _ = nelson_aalen(AalenJohansen(), sample, weights)
        onward = steps[self.first, self.second]
        ends = {edge: step for edge, step in steps.items() if edge[1] != self.second}
        direct, leaves_second = (
            sum((step for (h, _), step in ends.items() if h == state), xp.zeros_like(onward))
            for state in (self.first, self.second)
        )
        leaves_first, dtype = onward + direct, weights.dtype
        times = xp.where(xp.isfinite(sample.grid), sample.grid, 0)
        width = xp.maximum(times - lagged(times, 0), 0).astype(dtype)
        moved = ((leaves_first != 0) | (leaves_second != 0)).astype(dtype)
        both_at_risk = ((at_risk[self.first] > 0) & (at_risk[self.second] > 0)).astype(dtype)
        slots = width, onward, leaves_first, leaves_second, moved, both_at_risk
        difference = by_platform(*slots, cpu=_step_by_step, parallel=_at_once)
        waiting = lagged(running_product(1 - leaves_first), 1)

        def total(values: Array) -> Array:
            return (waiting * values).sum(axis=0, keepdims=True)

        sums = [(total(part * difference), total(part)) for part in (onward, direct)]
        rescaled = [xp.where(mass > 0, ratio(change, mass), xp.nan) for change, mass in sums]
        return Values([total(leaves_first * difference), *rescaled], regular(weights))
