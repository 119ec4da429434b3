"""One group's subjects, in an order that does not depend on the rows, padded for reuse."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from msmjax._backend.active import Array, computing
from msmjax._backend.module import tree_map, with_fields
from msmjax._backend.primitives import shareable
from msmjax._backend.sizes import padded, reserve
from msmjax._backend.streams import mixed, seed_words
from msmjax._base.tolerances import WITHIN_ROUNDING
from msmjax._core.sample import Sample, StateStays
from msmjax._core.statistic import Prepared, Statistic
from msmjax._data.histories import Histories
from msmjax._inference.options import Options
from msmjax._inference.task import Resampler, Task

Instants = Float[np.ndarray, " time"]
Labels = dict[str, Hashable]
Block = TypeVar("Block", bound=StateStays)
_DEFAULTS = Options()


class Clusters(NamedTuple):
    """A group's subjects by cluster, and how many clusters all groups have between them."""

    of_subject: Int[np.ndarray, " subject"]
    n_clusters: int


def canonical_order(data: Histories, tie_breakers: Sequence = ()) -> Int[np.ndarray, " subject"]:
    """Subjects sorted by their histories, so that a seed draws the same ones from shuffled rows.

    The key is the first exit, which keeps memory access local, then a hash of the ranks.
    """
    sample = data.ranked
    digest = sample.recruited_slot.astype(np.uint64)
    if sample.sampling != "complete":
        digest = mixed(digest)
    first_exit = np.full(len(data), sample.n_slots, np.int32)
    for state, stays in sample.stays.items():
        # A state without stays has one row of padding.
        if not stays.exit_slot[0]:
            continue
        move = stays.ending.astype(np.uint64) << 16 | np.uint64(state + 1)
        span = stays.entry_slot.astype(np.uint64) << 32 | stays.exit_slot.astype(np.uint64)
        subject = stays.subject.astype(np.intp)
        np.add.at(digest, subject, mixed(mixed(span) + move))
        np.minimum.at(first_exit, subject, stays.exit_slot)
    for periods in (sample.weighted_periods or {}).values():
        change = mixed(mixed(periods.exit_slot.astype(np.uint64)) + periods.weight.view(np.uint64))
        np.add.at(digest, periods.subject, change * (periods.exit_slot > 0))
    bits = sample.n_slots.bit_length()
    key = first_exit.astype(np.uint64) << (64 - bits) | digest >> bits
    extra = [*tie_breakers, *([] if data.weight is None else [data.weight])]
    return np.lexsort([*extra, key]) if extra else np.argsort(key)


@dataclass(eq=False)
class Cohort:
    """Position k of every padded array is subject `order[k]` of `data`."""

    data: Histories
    # The group's values of `by`, and its position among the groups: its stream of random numbers.
    labels: Labels = field(default_factory=dict)
    number: int = 0
    options: Options = _DEFAULTS
    # The covariates that the statistic reads, and any other values that tell subjects apart.
    covariates: dict[str, Array] = field(default_factory=dict)
    tie_breakers: Sequence[Array] = ()
    # That of the kernel, with `given`.
    bandwidth: float = np.nan
    clusters: Clusters | None = None
    # The slots and the times of `jump_times`, by its argument.
    _jumps: dict[bool, tuple[Array, Instants]] = field(default_factory=dict, init=False)

    @cached_property
    def order(self) -> Int[np.ndarray, " subject"]:
        return canonical_order(self.data, [*self.covariates.values(), *self.tie_breakers])

    @cached_property
    def position(self) -> Int[np.ndarray, " subject"]:
        """Where each subject of `data` is."""
        position = np.empty(len(self.data), np.int32)
        position[self.order] = np.arange(len(self.data), dtype=np.int32)
        return position

    @cached_property
    def _room(self) -> tuple[int, ...]:
        """For the subjects, the slots and each state's stays or periods."""
        whole = self.data.ranked
        sizes = [len(self.data), whole.n_slots, *(len(whole.periods(h).exit) for h in whole.stays)]
        return reserve(whole.graph, sizes, slack=4500, least=512)

    @cached_property
    def resampler(self) -> Resampler:
        data, clusters = self.data, self.clusters
        # A cluster may span groups, so all groups draw the same clusters.
        seed = seed_words(self.options.seed, 0 if clusters else self.number)
        plain = Resampler.of(len(data), self._room[0], seed, self.options.precision)
        count, weight = (None if x is None else x[self.order] for x in (data.count, data.weight))
        people = plain.weighted(count, weight)
        if clusters is None:
            return people
        return people.clustered(clusters.of_subject[self.order], clusters.n_clusters)

    def arranged(self, values: Array) -> Array:
        """One value per subject of `data`, in the order and at the size of the resampler."""
        return _taken(values, self.order, len(self.resampler.count))

    def _rows_in_order(self, subject: Int[np.ndarray, " stay"]) -> tuple[Array, Array]:
        """Stays by their subjects' positions, and those positions. It takes no sorting while
        nobody has two stays in the state."""
        row = np.full(len(self.data), -1)
        row[subject.astype(np.intp)] = np.arange(len(subject))
        row = row[self.order]
        if len(present := np.flatnonzero(row >= 0)) == len(subject):
            return row[present], present
        positions = self.position[subject]
        rows = np.argsort(positions, kind="stable")
        return rows, positions[rows]

    @cached_property
    def sample(self) -> Sample:
        whole, (_, n_slots, *capacities) = self.data.ranked, self._room

        def by_subject(stays: Block, capacity: int) -> Block:
            rows, subject = self._rows_in_order(stays.subject)
            taken = tree_map(lambda x: _taken(x, rows, capacity), with_fields(stays, subject=None))
            return with_fields(taken, subject=padded(subject.astype(np.int32), capacity))

        def by_state(blocks: dict[int, Block]) -> dict[int, Block]:
            return {h: by_subject(blocks[h], n) for h, n in zip(blocks, capacities, strict=True)}

        return Sample(
            padded(whole.grid, n_slots, np.inf),
            by_state(whole.stays),
            self.arranged(whole.recruited_slot),
            self.resampler.own_weights[:, 0].astype(float),
            whole.graph,
            whole.sampling,
            whole.weighted_periods and by_state(whole.weighted_periods),
            {name: self.arranged(values) for name, values in self.covariates.items()},
        )

    def task(self, statistic: Statistic[Prepared]) -> Task[Prepared]:
        sample = self.sample
        with computing("numpy"):
            return Task(statistic, statistic.prepare(sample), self.resampler)

    def with_histories(self, data: Histories) -> "Cohort":
        """Other histories of the same subjects, which the same replicates draw."""
        other = replace(self, data=data)
        other.order, other.resampler = self.order, self.resampler
        return other

    @property
    def grid(self) -> Instants:
        return self.data.ranked.grid

    def _next_slots(self, times: Array) -> Int[np.ndarray, " time"]:
        """The first slot at or after each time. A stretch of the jumps needs no search."""
        for slots, jumps in self._jumps.values() if times.ndim == 1 and times.size else ():
            first = np.searchsorted(jumps, times[0])
            if np.array_equal(jumps[first : first + len(times)], times):
                return slots[first : first + len(times)]
        return np.searchsorted(self.grid, times)

    def snapped(self, times: ArrayLike) -> Instants:
        """A time that misses an observed one by rounding counts as that one."""
        times = np.asarray(times)
        following = self.grid.take(self._next_slots(times), mode="clip")
        is_near = (times < following) & (following <= times * WITHIN_ROUNDING)
        return np.where(is_near, following, times)

    def slots(self, times: ArrayLike) -> Int[np.ndarray, " time"]:
        return np.searchsorted(self.grid, self.snapped(times), side="right") - 1

    def interval(self, s: float, times: Instants, room: int = 0) -> tuple[Array, Instants]:
        """s, and the times padded to at least `room` by repeating the last."""
        slack, least = (1100, 512) if room else (400, 32)
        (capacity,) = reserve("times", [max(len(times), room)], slack=slack, least=least)
        times = self.snapped(times)
        return self.snapped(s), padded(times, capacity, times[-1])

    def jump_times(self, *, moves_only: bool) -> Instants:
        if moves_only not in self._jumps:
            jumps = np.full(len(self.grid), not moves_only)
            for stays in self.data.ranked.stays.values() if moves_only else ():
                # Censorings mark slot 0, which is no time.
                jumps[np.multiply(stays.exit_slot, stays.ending > 0, dtype=np.intp)] = True
            jumps[0] = False
            slots = np.flatnonzero(jumps)
            self._jumps[moves_only] = slots, self.grid[slots]
        return self._jumps[moves_only][1]

    @cached_property
    def _risk_sets(self) -> dict[int, Int[np.ndarray, " slot"]]:
        sample, count, sets = self.data.ranked, self.data.count, {}
        size = len(self.grid)
        for state, stays in sample.stays.items():
            since = stays.entry_slot
            if sample.sampling != "complete":
                since = sample.recruited_slot[stays.subject].clip(since, stays.exit_slot)
            people = None if count is None else count[stays.subject]
            net = np.bincount(since, people, size) - np.bincount(stays.exit_slot, people, size)
            sets[state] = np.zeros(size + 1, np.int64)
            np.cumsum(net, dtype=np.int64, out=sets[state][1:])
        return sets

    def at_risk(self, states: Sequence[int], times: Instants) -> Int[np.ndarray, "state time"]:
        """The people under observation in each state just before each time."""
        ahead = self._next_slots(times)
        # A time that passes an observed one by rounding counts as that one.
        passed = self.grid[ahead - 1] >= times / WITHIN_ROUNDING
        if passed.any():
            ahead = np.where(passed, self.slots(times), ahead)
        sizes = {state: self._risk_sets[state][ahead] for state in self._risk_sets.keys() & states}
        table = np.empty((len(times), len(states)), np.int64).T
        for row, state in zip(table, states, strict=True):
            row[:] = sizes.get(state, 0)
        return table


def _taken(values: Array, rows: Int[np.ndarray, " row"], capacity: int) -> Array:
    """`values[rows]`, padded with zeros."""
    result = shareable((capacity, *values.shape[1:]), values.dtype)
    values.take(rows, axis=0, out=result[: len(rows)], mode="clip")
    result[len(rows) :] = 0
    return result
