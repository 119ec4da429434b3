"""How the histories were observed, and which moves the model of constant intensities allows."""

from collections.abc import Hashable, Sequence
from itertools import permutations

import numpy as np

from msmjax._base.errors import DataError, DataWarning, listed, warn
from msmjax._core.graph import Edge, Graph
from msmjax._data.histories import Histories
from msmjax._data.options import spelled
from msmjax._data.people import check_recording
from msmjax._models.equations import MoveName, arrow, find_edge
from msmjax._models.intensities import Intervals
from msmjax._models.spells import Spells, subjects_of


def check_instant_moves(data: Histories, panel: bool) -> list[str]:
    """Returns the notes on how the moves were recorded."""
    if data.instant_moves and panel:
        raise DataError(
            "Panel data cannot have two moves at one instant. Read the data with same_time= "
            "(--same-time): a number to add to the later time, or 'drop'."
        )
    if data.panel and not panel and not data.instant_moves:
        return ["Each move is taken to happen at the visit that found it."]
    return check_recording(data) if data.instant_moves else []


def allowed_graph(data: Histories, transitions: Sequence[MoveName] | None, panel: bool) -> Graph:
    size = len(data.states)
    if transitions is None:
        return Graph(size, data.edges if panel else data.stay_edges)
    names = [transitions] if isinstance(transitions, str) else transitions
    every = list(permutations(range(size), 2))
    return Graph(size, tuple(sorted({find_edge(name, data, every) for name in names})))


def timed_states(data: Histories, graph: Graph, names: Sequence[Hashable] | None) -> list[int]:
    if names is None:
        return list(graph.absorbing)
    known = {str(data.states[state]): state for state in graph.absorbing}
    wanted = [data.spelling(name) for name in np.atleast_1d(np.array(names, object))]
    if unknown := [name for name in wanted if name not in known]:
        raise DataError(
            f"exact_entry: {listed(unknown)} is not an absorbing state. "
            f"Those are: {listed(list(known)) or 'none'}."
        )
    return [known[name] for name in wanted]


def announce_exact_entry(data: Histories, spells: Spells, timed: Sequence[int]) -> None:
    """Whether an absorbing state was timed or found at a visit cannot be told from the data."""
    if entered := [data.states[state] for state in timed if (spells.target == state).any()]:
        names = [name.item() if isinstance(name, np.generic) else name for name in entered]
        warn(
            f"Entry to state {listed(names)} is taken to happen at the very time recorded, like a "
            f"day of death. Use {spelled('exact_entry', names)} to confirm that, or "
            f"{spelled('exact_entry', [])} if it was only found at a visit.",
            DataWarning,
        )


def check_moves(data: Histories, spells: Spells, graph: Graph, panel: bool) -> None:
    target = spells.state_after
    possible = np.eye(graph.size, dtype=bool)
    for h, j in graph.pairs if panel else graph.edges:
        possible[h, j] = True
    if (bad := ~possible[spells.source, target]).any():
        move = spells.source[bad][0], target[bad][0]
        same = (spells.source == move[0]) & (target == move[1])
        raise DataError(
            f"The move {arrow(data.states, move)} of {subjects_of(data, spells)(same)} cannot "
            "happen under the transitions given. Add it to them, or correct the data."
        )


def intervals_between(spells: Spells, graph: Graph, panel: bool, timed: Sequence[int]) -> Intervals:
    length = spells.exit - np.maximum(spells.start, 0)
    if not length.any():
        raise DataError("Nobody is followed for any length of time. Add the later visits.")
    is_timed = np.isin(spells.target, timed)
    return Intervals(spells.source, spells.state_after, length, is_timed, graph, panel)


def informative_rows(spells: Spells, graph: Graph, panel: bool) -> dict[Edge, np.ndarray]:
    """A mask for each move that may have happened. Between two visits, a subject may have passed
    through any state that it can reach."""
    rows = {}
    for h, j in graph.edges:
        before = [k for k in graph.transient if h in graph.reachable(k)] if panel else [h]
        here = np.isin(spells.source, before)
        if here.any() and (panel or (spells.target[here] == j).any()):
            rows[h, j] = here
    if not rows:
        raise DataError("Nobody moves to another state, so there is no transition to model.")
    return rows
