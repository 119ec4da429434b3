"""One group's subjects, in an order that does not depend on the rows, padded for reuse."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from msmjax._backend.capacity import padded, reserve
from msmjax._backend.keys import Seed, mixed
from msmjax._base.tolerances import WITHIN_ROUNDING
from msmjax._core.sample import Query, Sample
from msmjax._data.histories import Histories
from msmjax._inference.resampler import Units

Times = Float[np.ndarray, " time"]
Order = Int[np.ndarray, " subject"]


@dataclass(frozen=True)
class Subjects:
    """Position k of every padded array is subject `order[k]` of `data`."""

    data: Histories
    order: Order
    units: Units

    def arranged(self, values: np.ndarray, fill: float = 0) -> Any:
        """One value per subject of `data`, in the order and at the size of the units."""
        return padded(values[self.order], len(self.units.count), fill)


def units_of(data: Histories, order: Order, capacity: int, seed: Seed, precision: str) -> Units:
    count, weight = (None if x is None else x[order] for x in (data.count, data.weight))
    if weight is not None and weight.max() > 0:
        weight = weight / weight.max()
    return Units.of(len(data), capacity, count, weight, seed, precision)


def canonical_order(data: Histories, tie_breakers: Sequence[np.ndarray] = ()) -> Order:
    """Subjects sorted by their histories, so that a seed draws the same ones from shuffled rows.

    The key is the first exit, which keeps memory access local, then a hash of the ranks.
    """
    sample: Any = data.sample
    digest = mixed(sample.recruited_slot.astype(np.uint64))
    first_exit = np.full(len(data), sample.n_slots, np.int32)
    for state, stays in sample.stays.items():
        move = stays.ending.astype(np.uint64) << 16 | np.uint64(state + 1)
        span = stays.entry_slot.astype(np.uint64) << 32 | stays.exit_slot.astype(np.uint64)
        real = stays.exit_slot > 0
        np.add.at(digest, stays.subject, mixed(mixed(span) + move) * real)
        np.minimum.at(first_exit, stays.subject[real], stays.exit_slot[real])
    for periods in (sample.weighted_periods or {}).values():
        change = mixed(mixed(periods.exit_slot.astype(np.uint64)) + periods.weight.view(np.uint64))
        np.add.at(digest, periods.subject, change * (periods.exit_slot > 0))
    bits = sample.n_slots.bit_length()
    key = first_exit.astype(np.uint64) << (64 - bits) | digest >> bits
    extra = [*tie_breakers, *([] if data.weight is None else [data.weight])]
    return np.lexsort([*extra, key]) if extra else np.argsort(key)


@dataclass(frozen=True)
class Cohort(Subjects):
    sample: Sample

    @staticmethod
    def of(
        data: Histories,
        seed: Seed,
        precision: str = "float64",
        tie_breakers: Sequence[np.ndarray] = (),
    ) -> "Cohort":
        """`tie_breakers` are the per-subject values, other than histories, that a result uses."""
        order = canonical_order(data, tie_breakers)
        n_subjects, *capacities = _capacities(data)
        units = units_of(data, order, n_subjects, seed, precision)
        return Cohort(data, order, units, _padded_sample(data, order, units, capacities))

    def with_histories(self, data: Histories) -> "Cohort":
        """Other histories of the same subjects, which the same replicates draw."""
        sample = _padded_sample(data, self.order, self.units, _capacities(data)[1:])
        return Cohort(data, self.order, self.units, sample)

    @property
    def grid(self) -> Times:
        return np.asarray(self.data.sample.grid)

    def slots(self, times: Times) -> Int[np.ndarray, " time"]:
        """As `Sample.slot_of`, but a time within rounding of an observed one counts as that one."""
        exact = np.searchsorted(self.grid, times, side="right") - 1
        following = self.grid[np.minimum(exact + 1, len(self.grid) - 1)]
        rounded = (
            (self.grid[exact] < times)
            & (times < following)
            & (following <= times * WITHIN_ROUNDING)
        )
        return (exact + rounded).astype(np.int32)

    def query(self, s: float, times: Times, room: int = 0) -> Query:
        """`times` padded by repeating the last, to at least `room` of them."""
        slack, least = (1100, 512) if room else (400, 32)
        (capacity,) = reserve("times", [max(len(times), room)], slack=slack, least=least)
        slots = self.slots(times)
        arrays: list[Any] = [
            np.asarray(s, float),
            padded(times, capacity, times[-1]),
            self.slots(np.array([s])).reshape(()),
            padded(slots, capacity, slots[-1]),
        ]
        return Query(*arrays)

    def jump_times(self, *, moves_only: bool) -> Times:
        if not moves_only:
            return self.grid[1:]
        moved = np.zeros(len(self.grid), bool)
        stays: Any
        for stays in self.data.sample.stays.values():
            moved[stays.exit_slot[stays.ending > 0]] = True
        return self.grid[moved]

    @cached_property
    def _risk_sets(self) -> dict[int, Int[np.ndarray, " slot"]]:
        sample: Any = self.data.sample
        size, sets = len(self.grid) + 1, {}
        for state, stays in sample.stays.items():
            since = np.maximum(stays.entry_slot, sample.recruited_slot[stays.subject])
            people = (since < stays.exit_slot) * (
                1 if self.data.count is None else self.data.count[stays.subject]
            )
            net = np.bincount(stays.exit_slot, people, size) - np.bincount(since, people, size)
            sets[state] = np.cumsum(net[::-1])[::-1].round().astype(np.int64)
        return sets

    def at_risk(self, states: Sequence[int], times: Times) -> Int[np.ndarray, "state time"]:
        """The people under observation in each state just before each time."""
        slots = self.slots(times)
        ahead = slots + (self.grid[slots] < times / WITHIN_ROUNDING)
        nobody = np.zeros(len(self.grid) + 1, np.int64)
        return np.array([self._risk_sets.get(state, nobody)[ahead] for state in states])


def _capacities(data: Histories) -> tuple[int, ...]:
    """Room for the subjects, the slots and each state's stays or periods."""
    whole = data.sample
    sizes = [len(data), whole.n_slots, *(len(whole.periods(h).exit) for h in whole.stays)]
    return reserve(whole.graph, sizes, slack=4500, least=512)


def _padded_sample(data: Histories, order: Order, units: Units, room: Sequence[int]) -> Sample:
    whole: Any = data.sample
    position = np.empty(len(data), np.int32)
    position[order] = np.arange(len(data))

    def arranged(stays: Any, capacity: int) -> Any:
        subject = position[stays.subject]
        rows = _rows_by_subject(subject, len(data))
        columns = {f.name: getattr(stays, f.name) for f in fields(stays)} | {"subject": subject}
        return type(stays)(**{name: padded(x[rows], capacity) for name, x in columns.items()})

    def by_state(blocks: dict[int, Any]) -> dict[int, Any]:
        return {h: arranged(blocks[h], n) for h, n in zip(blocks, room[1:], strict=True)}

    return Sample(
        padded(whole.grid, room[0], np.inf),
        by_state(whole.stays),
        padded(whole.recruited_slot[order], len(units.count)),
        units.weigh(units.count[:, None])[:, 0].astype(float),  # type: ignore[arg-type]
        whole.graph,
        whole.sampling,
        whole.weighted_periods and by_state(whole.weighted_periods),
    )


def _rows_by_subject(
    subject: Int[np.ndarray, " stay"], n_subjects: int
) -> Int[np.ndarray, " stay"]:
    """A stable argsort, which needs no sorting while nobody has two stays in the state."""
    row = np.full(n_subjects, -1)
    row[subject] = np.arange(len(subject))
    rows = row[row >= 0]
    return rows if len(rows) == len(subject) else np.argsort(subject, kind="stable")
