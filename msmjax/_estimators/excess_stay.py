"""The change in length of stay due to an intermediate event."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from msmjax._backend.scans import lagged, loop, running_product
from msmjax._core.risk import ratio
from msmjax._core.sample import Sample, Weights
from msmjax._estimators.aalen_johansen import AalenJohansen, nelson_aalen
from msmjax._estimators.base import regular
from msmjax._estimators.statistic import Statistic, Values

WEIGHTINGS = ("all", "intermediate", "other")


def _backwards(later: tuple, slot: tuple) -> tuple[tuple, Array]:
    """From the time left until absorption after a slot, to that after the slot before."""
    from_first, from_second, goes_on, comparable = later
    width, onward, leaves_first, leaves_second, moved, both_at_risk = slot
    difference = comparable * (from_second - from_first)
    # Whoever is left at the last move leaves then.
    goes_on = jnp.maximum(goes_on, moved)
    earlier = (
        goes_on * (width + (1 - leaves_first) * from_first + onward * from_second),
        goes_on * (width + (1 - leaves_second) * from_second),
        goes_on,
        moved * both_at_risk + (1 - moved) * comparable,
    )
    return earlier, difference


class ExcessStay(Statistic):
    """One point for each of `WEIGHTINGS`; `reference.excess_stay` states the formula."""

    sample: Sample
    first: int = eqx.field(static=True)
    second: int = eqx.field(static=True)

    def __call__(self, weights: Weights) -> Values:
        steps, at_risk, _ = nelson_aalen(AalenJohansen(), self.sample, weights)
        onward = steps[self.first, self.second]
        ends = {edge: step for edge, step in steps.items() if edge[1] != self.second}
        direct, leaves_second = (
            sum((step for (h, _), step in ends.items() if h == state), jnp.zeros_like(onward))
            for state in (self.first, self.second)
        )
        leaves_first, dtype = onward + direct, weights.dtype
        times = jnp.where(jnp.isfinite(self.sample.grid), self.sample.grid, 0)
        slots = (
            jnp.maximum(times - lagged(times, 0), 0).astype(dtype),
            onward,
            leaves_first,
            leaves_second,
            ((leaves_first != 0) | (leaves_second != 0)).astype(dtype),
            ((at_risk[self.first] > 0) & (at_risk[self.second] > 0)).astype(dtype),
        )
        difference = loop(_backwards, (jnp.zeros_like(onward[0]),) * 4, slots, reverse=True)
        waiting = lagged(running_product(1 - leaves_first), 1)

        def total(values: Array) -> Array:
            return (waiting * values).sum(axis=0, keepdims=True)

        rescaled = [
            jnp.where(total(part) > 0, ratio(total(part * difference), total(part)), jnp.nan)
            for part in (onward, direct)
        ]
        return Values([total(leaves_first * difference), *rescaled], regular(weights))
