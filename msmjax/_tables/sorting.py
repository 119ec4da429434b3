"""The one sort: histories to a `Sample`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from msmjax._kernels.graph import Graph
from msmjax._kernels.sample import Sample, Sampling, StateStays

if TYPE_CHECKING:
    from msmjax._tables.histories import Histories


def sort_histories(data: "Histories") -> Sample:
    """A sample with the subjects in the order of `data`.

    Its arrays are NumPy's, which keep 64 bits whatever JAX's setting is when they are made.
    """
    stays, graph = data.stays, Graph(len(data.states), data.stay_edges)
    first = np.diff(stays.subject, prepend=-1) != 0
    last = np.append(first[1:], True)
    start = stays.entry[first]
    recruited = start if data.truncation is None else np.maximum(start, data.truncation)
    sampling: Sampling = (
        "delayed" if start.any() else "truncated" if recruited.any() else "complete"
    )

    marks = [stays.exit] if sampling == "complete" else [stays.exit, start, recruited]
    times, ranks = np.unique(np.concatenate(marks), return_inverse=True)
    slots = (ranks + 1).astype(np.int32)
    exit_slot = slots[: len(first)]
    recruited_slot: Any
    start_slot, recruited_slot = np.zeros((2, len(data)), np.int32)
    if sampling != "complete":
        found = slots[len(first) :].reshape(2, -1)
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
