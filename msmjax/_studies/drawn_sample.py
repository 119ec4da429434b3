"""Simulated data sets to samples, without leaving the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from msmjax._core.graph import Graph
from msmjax._core.paths import Step
from msmjax._core.sample import Sample, StateStays
from msmjax._studies.ranks import locate, rank_times


class Drawn(NamedTuple):
    """The observed part of data sets, which are on the first axis."""

    steps: Step
    truncation: Float[Array, "data subject"] | None
    covariates: dict[str, Array]

    def padded(self, capacity: int) -> "Drawn":
        """With absent subjects added, so that several sizes can share a compiled program."""
        spare = capacity - self.steps.exit.shape[-1]
        return jax.tree.map(lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, spare)]), self)


class Ranks(NamedTuple):
    grid: Float[Array, "data slot"]
    exit_slot: Int[Array, "data step subject"]
    recruited_slot: Int[Array, "data subject"] | None
    # The slots of the times that the study asks about.
    asked: Int[Array, "data time"]


def rank(drawn: Drawn, asked: Float[Array, " time"]) -> Ranks:
    steps, truncation = drawn.steps, drawn.truncation
    marks = jnp.where(steps.present, steps.exit, jnp.inf)
    if truncation is not None:
        recruited = jnp.where(truncation > 0, truncation, jnp.inf)
        marks = jnp.concatenate([marks, recruited[:, None]], axis=1)
    grid, slots = rank_times(marks.reshape(len(marks), -1))
    slots = slots.reshape(marks.shape)
    if truncation is None:
        return Ranks(grid, slots, None, locate(grid, asked))
    return Ranks(grid, slots[:, :-1], slots[:, -1], locate(grid, asked))


def sample_of(steps: Step, ranks: Ranks, graph: Graph, weight: Float[Array, " subject"]) -> Sample:
    """The sample of one data set, whose arrays have no data axis."""
    n_steps, n = steps.exit.shape
    exit_slot = ranks.exit_slot
    # Slots grow along a history, and those of absent stays are 0.
    entry_slot = [jnp.zeros(n, jnp.int32)]
    for slot in exit_slot[:-1]:
        entry_slot.append(jnp.maximum(entry_slot[-1], slot))
    last = exit_slot == jnp.maximum(entry_slot[-1], exit_slot[-1])[None]

    def stays_in(state: int) -> StateStays:
        here = steps.present & (steps.source == state)
        ending = jnp.zeros(here.shape, jnp.int32)
        for number, target in enumerate(graph.destinations(state), start=1):
            ending = jnp.where(steps.target == target, number, ending)

        def chosen(values: Array) -> Array:
            if not graph.progressive:
                return jnp.where(here, values, jnp.zeros_like(values)).ravel()
            # Nobody has two stays in the state, so a row per subject is enough.
            found = jnp.zeros(n, values.dtype)
            for step in range(n_steps if graph.origins(state) else 1):
                found = jnp.where(here[step], values[step], found)
            return found

        subject = jnp.tile(jnp.arange(n, dtype=jnp.int32), 1 if graph.progressive else n_steps)
        columns = (steps.entry, steps.exit, jnp.stack(entry_slot), exit_slot, ending, last)
        return StateStays(subject, *map(chosen, columns))

    stays = {state: stays_in(state) for state in graph.transient}
    if ranks.recruited_slot is None:
        return Sample(ranks.grid, stays, jnp.zeros(n, jnp.int32), weight, graph)
    return Sample(ranks.grid, stays, ranks.recruited_slot, weight, graph, "truncated")
