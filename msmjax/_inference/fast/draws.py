"""`Resampler.draw` as a loop for XLA's CPU, which needs no memory besides the counts."""

import math

from jaxtyping import Int

from msmjax._backend.active import Array, on_numpy, xp
from msmjax._backend.cursors import row_at, with_row
from msmjax._backend.primitives import fori_loop
from msmjax._backend.scans import one_kernel
from msmjax._backend.streams import Streams, replicate_streams
from msmjax._inference.task import Resampler, drawn_subject

Counts = Int[Array, "subject replicate"]
# The replicates whose counts one turn of the inner loop raises, so that the turns are fewer.
_WRITTEN_OUT = 4


def draw_in_turn(resampler: Resampler, numbers: Int[Array, " replicate"]) -> Counts:
    """For a resampler of subjects, not of clusters."""
    capacity, size, kind = len(resampler.count), len(numbers), resampler.count_type
    if on_numpy():
        # In parts, whose temporaries stay in the cache.
        parts = xp.array_split(numbers, min(-(-capacity * size // 50_000), size))
        return xp.hstack([resampler.draw(part) for part in parts])
    # Unsigned, because a position then needs checking at one end only.
    index: type = xp.uint32 if capacity * size < 2**32 else xp.uint64
    at_once = math.gcd(size, _WRITTEN_OUT)

    def tally(streams: Streams, numbers: Array, n_people: Array, lookup: Array | None) -> Array:
        def one_each(draw: Array, counts: Array) -> Array:
            subject = drawn_subject(streams, numbers, draw[None], n_people, lookup)
            cells: Array = subject.astype(index) * size + xp.arange(size, dtype=index)

            def raise_some(turn: Array, counts: Array) -> Array:
                for k in range(at_once):
                    cell = row_at(cells, turn * at_once + k)
                    counts = with_row(counts, cell, row_at(counts, cell) + 1)
                return counts

            return fori_loop(index(0), index(size // at_once), raise_some, counts)

        return fori_loop(0, n_people.astype(xp.int32), one_each, xp.zeros(capacity * size, kind))

    streams = replicate_streams(resampler.seed, numbers)
    counts = one_kernel(tally, streams, numbers, resampler.n_people, resampler.subject_of_person)
    return counts.reshape(capacity, size)
