"""A sample as first and second gaps, with the second gaps sorted once."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from msmjax._base.tolerances import TIME_TOLERANCE
from msmjax._core.risk import OnGrid, rows, stay_weights, sum_into
from msmjax._core.sample import Sample, Weights
from msmjax._estimators.base import NO_CHANGING_WEIGHTS

PerPair = Float[Array, "pair replicate"]


class Ends(eqx.Module):
    """When each subject's first gap, or total time, ends, and whether by an event."""

    slot: Int[Array, " subject"]
    seen: Bool[Array, " subject"]

    def counts(self, n_slots: int, weights: Weights) -> tuple[OnGrid, OnGrid]:
        """The weight censored, and the weight of the events, in each slot."""
        table = sum_into(2 * n_slots, self.slot + n_slots * self.seen, weights)
        return table[:n_slots], table[n_slots:]


class Pairs(eqx.Module):
    """The subjects whose first gap was seen to end, by second gap; events precede censorings."""

    subject: Int[Array, " pair"]
    present: Bool[Array, " pair"]
    first: Float[Array, " pair"]
    total: Float[Array, " pair"]
    # The least that the second gap can be after rounding. Ties share it; padding has +inf.
    second: Float[Array, " pair"]
    seen: Bool[Array, " pair"]

    def weigh(self, weights: Weights) -> PerPair:
        return stay_weights(weights, self.subject, self.present)

    def bin_of_first(self, x: Float[Array, " x"]) -> Int[Array, " pair"]:
        """The position of the first of the ascending `x` that each first gap does not exceed."""
        return jnp.searchsorted(x, self.first * (1 - TIME_TOLERANCE))

    def count_up_to(self, y: Float[Array, " y"]) -> Int[Array, " y"]:
        """How many second gaps are at most each y."""
        return jnp.minimum(jnp.searchsorted(self.second, y, side="right"), self.present.sum())


class GapTimes(eqx.Module):
    """The time in the first state, and the time from leaving it to reaching the last.

    A move from the first state straight to the last is a second gap of 0.
    """

    grid: Float[Array, " slot"]
    first: Ends
    total: Ends
    pairs: Pairs
    weight: Float[Array, " subject"]

    @property
    def n_slots(self) -> int:
        return self.grid.shape[0]

    @staticmethod
    def of(sample: Sample, room: int | None = None) -> "GapTimes":
        """`room`, if known, is at least the number of first gaps that were seen to end."""
        if sample.has_changing_weights:
            raise ValueError(f"A gap-time estimator {NO_CHANGING_WEIGHTS}.")
        assert sample.graph.illness_death is not None
        start, middle, end = sample.graph.illness_death
        one, two = sample.stays[start], sample.stays[middle]
        endings = (None, *sample.graph.destinations(start))
        straight = one.ending == (endings.index(end) if end in endings else -1)

        def by_subject(in_one: Array, in_two: Array) -> Array:
            """The larger of a subject's values in its two stays."""
            result = jnp.zeros(sample.weight.shape, in_one.dtype)
            for stays, values in ((one, in_one), (two, in_two)):
                result = result.at[stays.subject].max(values * stays.present)
            return result

        first = Ends(
            by_subject(one.exit_slot, two.entry_slot), by_subject(one.ending > 0, two.present)
        )
        total = Ends(by_subject(one.exit_slot, two.exit_slot), by_subject(straight, two.ending > 0))
        return GapTimes.from_ends(sample.grid, first, total, sample.weight, room)

    @staticmethod
    def from_ends(
        grid: Array, first: Ends, total: Ends, weight: Array, room: int | None = None
    ) -> "GapTimes":
        start, end = (jnp.maximum(rows(grid, ends.slot), 0) for ends in (first, total))
        gap, slack = jnp.where(first.seen, end - start, jnp.inf), TIME_TOLERANCE * end
        order = jnp.argsort(gap)[:room]
        gap, slack = gap[order], slack[order]
        opens_tie = (gap - slack > jnp.roll(gap, 1)).at[0].set(True)
        tie = jnp.cumsum(opens_tie) - 1
        least = jnp.full(gap.shape, jnp.inf).at[tie].min(gap - slack)[tie]
        subject = order[jnp.argsort(2 * tie + ~total.seen[order])]
        pairs = Pairs(
            subject,
            first.seen[subject],
            start[subject],
            end[subject],
            lax.cummax(least),
            total.seen[subject],
        )
        return GapTimes(jnp.asarray(grid), first, total, pairs, jnp.asarray(weight))
