"""End points: the histories of a sample up to their first entry to one of some states."""

from collections.abc import Collection
from dataclasses import replace
from typing import TypeVar

from jaxtyping import Bool, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.module import tree_map
from msmjax._backend.primitives import rows, updated
from msmjax._core.graph import Graph
from msmjax._core.sample import Sample, StateStays

Block = TypeVar("Block", bound=StateStays)
# The states that `first_entry` leads to from state 0, which are also the endings of its stays.
ENTERED, ABSORBED_ELSEWHERE = 1, 2


def _leads_to(graph: Graph, state: int, stays: StateStays, targets: Collection[int]) -> Array:
    by_ending = [False, *(target in targets for target in graph.destinations(state))]
    return rows(xp.asarray(by_ending), stays.ending) & stays.present


def _stopping_slots(sample: Sample, states: Collection[int]) -> Int[Array, " subject"]:
    """When each subject is first in one of the states, or a slot after the grid if never."""
    never = sample.n_slots
    first = xp.full(sample.weight.shape, never, xp.int32)
    for state, stays in sample.stays.items():
        if state in states:
            slots = xp.where(stays.present, stays.entry_slot, never)
        else:
            slots = xp.where(_leads_to(sample.graph, state, stays, states), stays.exit_slot, never)
        first = updated(first, stays.subject, "min", slots.astype(xp.int32))
    return first


def _only(stays: Block, kept: Bool[Array, " stay"]) -> Block:
    """The other stays become padding."""
    blank = tree_map(lambda column: xp.where(kept, column, xp.zeros_like(column)), stays)
    return replace(blank, subject=stays.subject)


def stopped(sample: Sample, states: Collection[int]) -> Sample:
    """The same grid and subjects, with every history ended on first entering one of `states`.

    These states lose their ways out, so a subject who starts in one of them has no stay.
    """
    graph = Graph(sample.graph.size, tuple(e for e in sample.graph.edges if e[0] not in states))
    stop = _stopping_slots(sample, states)

    def cut(blocks: dict[int, Block]) -> dict[int, Block]:
        found = {}
        for state in graph.transient:
            # If no move is left, every state counts as transient, and needs a block of padding.
            stays = blocks.get(state, next(iter(blocks.values())))
            until = rows(stop, stays.subject)
            kept = stays.present & (stays.exit_slot <= until)
            kept = kept & (state in blocks and state not in states)
            found[state] = _only(replace(stays, last=stays.last | (stays.exit_slot == until)), kept)
        return found

    periods = sample.weighted_periods and cut(sample.weighted_periods)
    return replace(sample, stays=cut(sample.stays), graph=graph, weighted_periods=periods)


def competing_states(graph: Graph, states: Collection[int]) -> tuple[int, ...]:
    """The other absorbing states that can be entered without first entering one of `states`."""
    targets = {target for source, target in graph.edges if source not in states}
    return tuple(state for state in graph.absorbing if state in targets and state not in states)


def first_entry(sample: Sample, states: Collection[int]) -> Sample:
    """The competing risks of first entering one of `states`, and of being absorbed elsewhere.

    The grid and the subjects are the same, and stay k in state 0 is that of subject k. It ends in
    `ENTERED`, in `ABSORBED_ELSEWHERE` or by censoring. The graph has the second of these states
    only if there are `competing_states`. The stay is padding for a subject who starts in one of
    `states`, and is at risk of nothing for one who was recruited after it ended.
    """
    before, elsewhere = stopped(sample, states), competing_states(sample.graph, states)
    graph = Graph(3, ((0, 1), (0, 2))) if elsewhere else Graph(2, ((0, 1),))

    def pooled(blocks: dict[int, Block]) -> Block:
        parts = []
        for state, stays in blocks.items():
            ending = ENTERED * _leads_to(before.graph, state, stays, states)
            ending = ending + ABSORBED_ELSEWHERE * _leads_to(before.graph, state, stays, elsewhere)
            parts.append(replace(stays, ending=ending.astype(xp.int32)))
        return tree_map(lambda *columns: xp.concatenate(columns), *parts)

    stays, nobody = pooled(before.stays), xp.zeros(sample.weight.shape, xp.int32)
    exit_slot = updated(nobody, stays.subject, "max", stays.exit_slot)
    starts = xp.where(stays.present, stays.entry_slot, sample.n_slots)
    entry_slot = updated(exit_slot, stays.subject, "min", starts)
    ending = updated(nobody, stays.subject, "max", stays.ending)
    entry, exit = (xp.where(k > 0, rows(sample.grid, k), 0) for k in (entry_slot, exit_slot))
    subject = xp.arange(len(nobody), dtype=xp.int32)
    whole = StateStays(subject, entry, exit, entry_slot, exit_slot, ending, exit_slot > 0)
    periods = before.weighted_periods and {0: pooled(before.weighted_periods)}
    return replace(sample, stays={0: whole}, graph=graph, weighted_periods=periods)
