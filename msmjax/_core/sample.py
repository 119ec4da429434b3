"""A sample that was sorted once: the only form in which estimators see data."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from msmjax._core.graph import Graph

# One column per replicate. Replicates go last because XLA's CPU loops vectorise the last axis.
Weights = Float[Array, "subject replicate"]
# "truncated": recruited late, with the history since time 0. "delayed": without that history.
Sampling = Literal["complete", "truncated", "delayed"]


def require_x64() -> None:
    if not jax.enable_x64.value:
        raise RuntimeError(
            "msmjax needs 64-bit floats here, because float32 rounds distinct times into ties. "
            'Call jax.config.update("jax_enable_x64", True) at the start of the program, or run '
            "the outermost jit, vmap or grad inside `with jax.enable_x64(True):`."
        )


class StateStays(eqx.Module):
    """Every stay in one state, in any order. A slot is a position in `Sample.grid`.

    A subject's first stay has entry slot 0 if it starts at time 0. Padding has exit slot 0.
    """

    subject: Int[Array, " stay"]
    entry: Float[Array, " stay"]
    exit: Float[Array, " stay"]
    entry_slot: Int[Array, " stay"]
    exit_slot: Int[Array, " stay"]
    # 0 if censored, else 1 + the position of the next state in `Graph.destinations`.
    ending: Int[Array, " stay"]
    last: Bool[Array, " stay"]

    @property
    def present(self) -> Bool[Array, " stay"]:
        return self.exit_slot > 0

    def covers(self, slot: Int[Array, ""]) -> Bool[Array, " stay"]:
        """The subject is in this state once the moves of that slot have been made."""
        return (self.entry_slot <= slot) & (slot < self.exit_slot)


class WeightedPeriods(StateStays):
    """Stays cut where a subject's weight may change. A cut ends a period as a censoring does."""

    # The factor on the subject's weight over (entry, exit].
    weight: Float[Array, " stay"]


class Sample(eqx.Module):
    """Histories as arrays, with every time replaced by its rank. Get one from `Histories.sample`.

    Attributes:
        grid: -inf, then the observed times in order; +inf pads the end. A time may be repeated,
            and then all its stays share one of its slots.
        stays: the stays in each transient state, by the state's position.
        recruited_slot: when each subject came under observation; 0 if from the start.
        weight: the weights used when an estimator is given none.
        weighted_periods: None, unless weights change along the histories. `stays` does not show
            such weights, so only an estimator that `takes_changing_weights` is given them.
    """

    grid: Float[Array, " slot"]
    stays: dict[int, StateStays]
    recruited_slot: Int[Array, " subject"]
    weight: Float[Array, " subject"]
    graph: Graph = eqx.field(static=True)
    sampling: Sampling = eqx.field(static=True, default="complete")
    weighted_periods: dict[int, WeightedPeriods] | None = None

    @property
    def has_changing_weights(self) -> bool:
        return self.weighted_periods is not None

    def periods(self, state: int) -> StateStays:
        """What the risk sets of `state` are made of: its stays, or their weighted periods."""
        return (self.weighted_periods or self.stays)[state]

    @property
    def n_slots(self) -> int:
        return self.grid.shape[0]

    def slot_of(self, times: Float[ArrayLike, "*shape"]) -> Int[Array, "*shape"]:
        """The last slot at or before each time."""
        return jnp.searchsorted(self.grid, times, side="right") - 1

    def watched_from(self, state: int) -> Int[Array, " stay"]:
        """The slot after which each of the `periods` in `state` is at risk."""
        stays = self.periods(state)
        if self.sampling == "complete":
            return stays.entry_slot
        return jnp.maximum(stays.entry_slot, jnp.asarray(self.recruited_slot)[stays.subject])

    def in_state(
        self, state: int, slot: Int[Array, ""], *, observed: bool = True
    ) -> Bool[Array, " subject"]:
        """Who is in `state` after `slot`; with `observed`, among those recruited by then."""
        stays = self.stays[state]
        inside = jnp.zeros(self.weight.shape, bool).at[stays.subject].max(stays.covers(slot))
        return inside & (self.recruited_slot <= slot) if observed else inside


class Query(eqx.Module):
    """The interval ends asked for, with their slots looked up once for all replicates."""

    s: Float[Array, ""]
    times: Float[Array, " time"]
    start: Int[Array, ""]
    slots: Int[Array, " time"]

    @staticmethod
    def on(sample: Sample, s: Float[ArrayLike, ""], times: Float[ArrayLike, " time"]) -> "Query":
        s, times = jnp.asarray(s, float), jnp.asarray(times, float)
        return Query(s, times, sample.slot_of(s), sample.slot_of(times))
