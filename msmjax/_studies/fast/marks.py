"""Many simulated illness-death data sets side by side, as the exits from their two states.

An exit is one integer: its time, whose last bits make way for the subject and for what happened.
Sorting those integers therefore sorts everything. That is exact unless two times share their
leading bits; such a data set is marked irregular, and is left to the general `Sample`.
"""

from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import along_rows, rows
from msmjax._core.paths import Step

# What happened, as bits: an event, falling ill, an exit from the second state, the last exit.
EVENT, FALLS_ILL, SECOND, LAST = 1, 2, 4, 8
KIND_BITS = 4
ABSENT = np.iinfo(np.int64).max >> KIND_BITS << KIND_BITS


class Exits(NamedTuple):
    """Each subject's exit from one state. Where there is none, time and key are not to be used."""

    key: Int[Array, "data subject"]
    time: Float[Array, "data subject"]

    @property
    def present(self) -> Bool[Array, "data subject"]:
        return self.key != ABSENT

    def has(self, bits: int) -> Bool[Array, "data subject"]:
        return self.key & bits == bits


# From the first state, and from the second.
BothExits = tuple[Exits, Exits]


def spare_bits(n_subjects: int) -> int:
    return (1 << (KIND_BITS + (n_subjects - 1).bit_length())) - 1


def time_bits(time: Array) -> Array:
    # The absolute value is for -0, whose bits are a negative integer.
    return lax.bitcast_convert_type(xp.abs(time), xp.int64)


def exits_of(first: Step, second: Step, ill: int, capacity: int) -> BothExits:
    """The exits of data sets in which everyone starts healthy, padded to `capacity` subjects."""
    subject = lax.broadcasted_iota(xp.int64, first.exit.shape, 1) << KIND_BITS
    padding = ((0, 0), (0, capacity - first.exit.shape[1]))

    def exits(step: Step, kind: Array | int) -> Exits:
        kind |= xp.where(step.target >= 0, EVENT, 0)
        key = time_bits(step.exit) & ~spare_bits(capacity) | subject | kind
        key = xp.pad(xp.where(step.present, key, ABSENT), padding, constant_values=ABSENT)
        return Exits(key, xp.pad(xp.where(step.present, step.exit, 0), padding))

    kind = xp.where(first.target == ill, FALLS_ILL, 0) | xp.where(second.present, 0, LAST)
    return exits(first, kind), exits(second, SECOND | LAST)


class Marks(NamedTuple):
    """The exits in order of time. Data sets are on the last axis, which XLA vectorises."""

    # 0 for padding, which comes last.
    kind: Int[Array, "mark data"]
    present: Bool[Array, "mark data"]
    # Where the subject is in a flattened [data, subject] array.
    subject: Int[Array, "mark data"]
    # How many marks are at or before each time that is asked about.
    passed: Int[Array, "data time"]
    irregular: Bool[Array, " data"]


def marks_of(keys: Int[Array, "data mark"], asked: Float[Array, " time"]) -> Marks:
    """From each data set's keys of both states, sorted."""
    n_subjects = keys.shape[1] // 2
    spare = spare_bits(n_subjects)
    grid = xp.pad(keys | spare, ((0, 0), (1, 0)), constant_values=-1)
    limits = time_bits(asked) | spare
    passed = locate(grid, limits)
    tied = (grid[:, 1:] == grid[:, :-1]) & (keys != ABSENT)
    unclear = along_rows(grid, passed) == limits[None]
    columns = keys.T
    low = (columns & spare).astype(xp.int32)
    first = n_subjects * lax.broadcasted_iota(xp.int32, columns.shape, 1)
    kind, present = low & ((1 << KIND_BITS) - 1), columns != ABSENT
    subject = first + xp.minimum(low >> KIND_BITS, n_subjects - 1)
    return Marks(kind, present, subject, passed, tied.any(axis=1) | unclear.any(axis=1))


def locate(grid: Int[Array, "data slot"], times: Int[Array, " time"]) -> Int[Array, "data time"]:
    """`Sample.slot_of` in every grid: bisection in one flat array, which beats `searchsorted`."""
    size, flat = grid.shape[1], grid.ravel()
    first = size * lax.broadcasted_iota(xp.int32, (len(grid), len(times)), 0)
    halves = []
    while size > 1:
        halves.append(size // 2)
        size -= halves[-1]

    # Written out, each halving would repeat the ones before it.
    def halve(slot: Array, half: Array) -> tuple[Array, None]:
        return xp.where(rows(flat, slot + half) <= times[None], slot + half, slot), None

    slot = lax.scan(halve, first, xp.array(halves, xp.int32))[0]
    return slot - first
