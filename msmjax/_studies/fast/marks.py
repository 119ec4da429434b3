"""Many simulated illness-death data sets side by side, as the exits from their two states.

An exit is one integer: its time, whose last bits make way for the subject and for what happened.
Sorting those integers therefore sorts everything. That is exact unless two times share their
leading bits; such a data set is marked irregular, and is left to the general `Sample`.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, computing, xp
from msmjax._backend.primitives import shareable
from msmjax._backend.programs import LEAN, compiled
from msmjax._core.paths import Paths

# What happened, as bits: an event, falling ill, an exit from the second state, the last exit.
# Every exit has one of them.
EVENT, FALLS_ILL, SECOND, LAST = 1, 2, 4, 8
KIND_BITS = 4
ABSENT = np.iinfo(np.int64).max >> KIND_BITS << KIND_BITS
# The key of a subject who does not start healthy, or whose draw has a `Fault`.
_ODD = np.iinfo(np.int64).min
_TABLE_BITS = 15
BySubject = Float[Array, "data subject"]
ByMark = Float[Array, "mark data"]


def spare_bits(n_subjects: int) -> int:
    return (1 << (KIND_BITS + (n_subjects - 1).bit_length())) - 1


def time_bits(time: Array) -> Array:
    # The absolute value is for -0, whose bits are a negative integer.
    return xp.abs(time).view(xp.int64)


class Exits(NamedTuple):
    """Each subject's exit from each of the two states: `ABSENT` at time 0 if there is none."""

    key: Int[Array, "data 2 subject"]
    time: Float[Array, "data 2 subject"]


@compiled(LEAN)
def exits_of(paths: Paths, capacity: int) -> Exits:
    """What `each_step` sees of the data sets, padded to `capacity` subjects."""
    end, n = paths.censoring[:, None], paths.censoring.shape[1]
    onset, first = paths.times[:, :1], paths.states[:, :1]
    has_second = paths.times.shape[1] > 1
    death, second = (paths.times[:, 1:2], paths.states[:, 1:2]) if has_second else (xp.inf, 0)
    left, lived = xp.minimum(onset, end), xp.minimum(death, end)
    moves, dies = onset <= end, death <= end
    enters = moves & (first == 1)
    usual = (paths.start[:, None] == 0) & (left >= 0) & (left < xp.inf)
    usual &= xp.where(
        enters, (lived >= left) & (lived < xp.inf) & (~dies | (second == 2)), ~moves | (first == 2)
    )
    # To fall ill and die at one instant is to die directly.
    stays = enters & (lived != left)
    kind = moves * EVENT + (stays | enters & ~dies) * FALLS_ILL + ~stays * LAST

    is_first = np.array([[[True], [False]]])
    present = is_first | stays
    kind = xp.where(is_first, kind, dies * EVENT + (SECOND | LAST))
    time = xp.where(present, xp.where(is_first, left, lived), 0)
    key = time_bits(time) & ~spare_bits(capacity) | xp.arange(n)[None, None] << KIND_BITS | kind
    key = xp.where(usual, xp.where(present, key, ABSENT), _ODD)
    if capacity == n:
        return Exits(key, time)
    padding = (0, 0), (0, 0), (0, capacity - n)
    return Exits(xp.pad(key, padding, constant_values=ABSENT), xp.pad(time, padding))


class Marks(NamedTuple):
    """The exits in order of time, after a first mark that is none. Data sets are on the last axis,
    which XLA vectorises."""

    # The low bits of the keys: the subject, and the kind, which is 0 for padding.
    code: Int[Array, "mark data"]
    # From this mark on there is only padding.
    end: Int[Array, ""]
    # The last mark at or before each s and each of its times, in a flattened [mark, data] array.
    place: Int[Array, "s time data"]
    # For each s, the range of marks in which those lie.
    span: Int[Array, "s 2"]

    def look_up(self, *pairs: tuple[BySubject, BySubject]) -> list[ByMark]:
        """Each mark's value, of pairs that are for the exits from the first and from the second
        state. NumPy does this in a third of XLA's time. Marks from `end` on are not filled in."""
        (n_data, n), code = pairs[0][0].shape, self.code[: self.end]
        within = ((code & spare_bits(n)) >> KIND_BITS) + (code & SECOND) // SECOND * n
        index, found = within + 2 * n * np.arange(n_data), []
        for pair in pairs:
            found.append(shareable(self.code.shape, np.dtype(float)))
            np.hstack(pair).take(index, out=found[-1][: self.end], mode="clip")
        return found

    def to_the_end(self) -> "Marks":
        """With one more time for each s, which is after all marks."""
        n_s, _, n_data = self.place.shape
        last = np.tile((self.end - 1) * n_data + np.arange(n_data), (n_s, 1, 1))
        place = np.concatenate([self.place, last], axis=1, dtype=np.int32)
        return self._replace(
            place=place, span=np.maximum(self.span, [0, int(self.end)], dtype=np.int32)
        )


class Locator:
    """Puts the exits of data sets in order, and finds the times that are asked about among them.

    Most exits are placed among those times by a table of their leading bits, which is several
    times faster than bisection.
    """

    def __init__(self, asked: Float[np.ndarray, "s time"], capacity: int) -> None:
        self.spare = spare_bits(capacity)
        with computing("numpy"):
            limits, position = np.unique(time_bits(asked) | self.spare, return_inverse=True)
        self.limits, self.position = limits, position.reshape(asked.shape)
        self.first, self.last = self.position.min(axis=1), self.position.max(axis=1)
        # The table begins after time 0, whose bits are far from those of any other.
        low = int(limits[min(int(limits[0] == self.spare), len(limits) - 1)])
        width = (int(limits[-1]) - low).bit_length()
        self.shift = max(width - _TABLE_BITS, self.spare.bit_length())
        self.origin = (low >> self.shift) - 1
        entries = np.maximum((limits >> self.shift) - self.origin, 0)
        lengths = np.diff(entries, prepend=0, append=entries[-1] + 2)
        # How many limits come before an entry; -1 if one lies within it.
        self.table = np.repeat(np.arange(len(limits) + 1, dtype=np.int32), lengths)
        self.table[entries] = -1

    def marks(self, exits: Exits) -> tuple[Marks, Bool[np.ndarray, " data"]]:
        """And the irregular data sets. NumPy sorts several times faster than XLA."""
        n_data = len(exits.key)
        keys = np.sort(np.asarray(exits.key).reshape(n_data, -1), axis=1)
        code = np.zeros((1 + keys.shape[1], n_data), np.int16)
        keys = keys[:, : bisect_left(keys.T, ABSENT, key=np.ndarray.min)]
        end = 1 + keys.shape[1]
        code[1:end] = keys.T
        times = keys | self.spare
        flat = times.ravel()
        tied, at = np.divmod(np.flatnonzero((flat[:-1] == flat[1:]) & (flat[1:] < ABSENT)), end - 1)
        passed, unclear = self._passed(times)
        irregular = keys[:, 0] == _ODD
        # The last mark of a data set is next to the first of another.
        irregular[tied[at < end - 2]] = irregular[unclear] = True
        span = np.stack([passed[self.first].min(axis=1), passed[self.last].max(axis=1) + 1], axis=1)
        place = (passed * n_data + np.arange(n_data, dtype=np.int32))[self.position]
        return Marks(code, np.asarray(end), place, span), irregular

    def _passed(
        self, times: Int[np.ndarray, "data mark"]
    ) -> tuple[Int[Array, "limit data"], Array]:
        """How many times are below each limit; and the data sets in which one may equal a limit."""
        before = self.table.take((times >> self.shift) - self.origin, mode="clip")
        near = np.flatnonzero(before < 0)
        own = times.take(near)
        before.put(near, exact := np.searchsorted(self.limits, own))
        unclear = near[self.limits.take(exact, mode="clip") == own] // times.shape[1]
        n_data, size = len(times), len(self.limits) + 1
        before += size * np.arange(n_data, dtype=np.int32)[:, None]
        counts = np.bincount(before.ravel(), minlength=size * n_data).reshape(n_data, size)
        return counts.cumsum(axis=1).T.astype(np.int32, order="C"), unclear
