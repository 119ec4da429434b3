"""The one sort: histories to a `Sample`."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from msmjax._kernels.graph import Graph
from msmjax._kernels.sample import Sample, Sampling, StateStays
from msmjax._tables.stays import closes, opens

if TYPE_CHECKING:
    from msmjax._tables.histories import Histories


def sort_histories(data: "Histories") -> Sample:
    """A sample with the subjects in the order of `data`.

    Its arrays are NumPy's, which keep 64 bits whatever JAX's setting is when they are made.
    """
    stays, graph = data.stays, Graph(len(data.states), data.stay_edges)
    opening = opens(stays.subject)
    first, last = np.flatnonzero(opening), closes(opening)
    start = stays.entry[first]
    recruited = start if data.truncation is None else np.maximum(start, data.truncation)
    sampling: Sampling = (
        "delayed" if start.any() else "truncated" if recruited.any() else "complete"
    )

    marks = [stays.exit] if sampling == "complete" else [stays.exit, start, recruited]
    times, slots = _ranked(np.concatenate(marks))
    exit_slot = slots[: len(last)]
    recruited_slot: Any
    start_slot, recruited_slot = np.zeros((2, len(data)), np.int32)
    if sampling != "complete":
        found = slots[len(last) :].reshape(2, -1)
        start_slot, recruited_slot = np.where(np.stack([start, recruited]) > 0, found, 0)
    entry_slot = np.roll(exit_slot, 1)
    entry_slot[first] = start_slot

    def stays_in(state: int) -> StateStays:
        here = np.flatnonzero(stays.source == state)
        # The spare last entry is what the target of a censored stay, -1, picks.
        endings = np.zeros(graph.size + 1, np.int32)
        for ending, target in enumerate(graph.destinations(state), start=1):
            endings[target] = ending
        columns: list[Any] = [
            stays.subject[here].astype(np.int32),
            stays.entry[here],
            stays.exit[here],
            entry_slot[here],
            exit_slot[here],
            endings[stays.target[here]],
            last[here],
        ]
        if not len(here):
            columns = [np.zeros(1, column.dtype) for column in columns]
        return StateStays(*columns)

    weight: Any = np.ones(len(data))
    for factor in (data.count, data.weight):
        weight = weight if factor is None else weight * factor
    grid: Any = np.concatenate([[-np.inf], times])
    blocks = {state: stays_in(state) for state in graph.transient}
    return Sample(grid, blocks, recruited_slot, weight, graph, sampling)


def _ranked(
    times: Float[np.ndarray, "time"],
) -> tuple[Float[np.ndarray, "distinct"], Int[np.ndarray, "time"]]:
    """The distinct times in order, and the rank of each time among them, from 1."""
    # Sorting the times' bits, with the position in place of the last few, beats an argsort.
    low = 2 ** len(times).bit_length() - 1
    order = (times + 0.0).view(np.int64) & ~low | np.arange(len(times))
    order.sort()
    order &= low
    ordered = times[order]
    if (ordered[1:] < ordered[:-1]).any():
        # Times that were not merged can differ in those last bits alone.
        again = np.argsort(ordered, kind="stable")
        order, ordered = order[again], ordered[again]
    fresh = opens(ordered)
    ranks = np.empty(len(times), np.int32)
    ranks[order] = np.cumsum(fresh, dtype=np.int32)
    return ordered.compress(fresh), ranks
