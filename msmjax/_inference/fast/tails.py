"""Standard errors and percentiles of many replicated curves, by counting on XLA's CPU.

A quantile lies between two order statistics. One pass counts the values below a guess, and finds
its two neighbours. The replicates of a curve change little from one point to the next, so the last
point's answer is a good guess, and two or three passes take the place of a selection.
"""

from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, computing, xp
from msmjax._backend.cursors import row_at, with_row
from msmjax._backend.primitives import fori_loop, while_loop
from msmjax._backend.programs import LEAN, REORDERED_SUMS, compiled
from msmjax._backend.scans import one_kernel
from msmjax._backend.threads import in_threads, n_workers, on_host
from msmjax._inference.replicate_formulas import blend

# The estimate, and then its replicates.
Table = Float[Array, "row 1+replicate"]
Number = Float[Array, ""]
_VALUES_PER_CALL = 250_000
# With fewer calls than this, compiling would never be repaid.
_FEWEST_CALLS = 4
_MOST_PASSES = 16
# Beyond any probability.
_FAR = 1e9
_SIGN_BIT, _LARGEST = np.int64(np.iinfo(np.int64).min), np.int64(np.iinfo(np.int64).max)


class _Tail(NamedTuple):
    # So many values lie at or beyond the outer one of the two order statistics.
    rank: Int[np.ndarray, ""]
    # Under a normal law, and in standard deviations: the quantile, and the values' spacing there.
    quantile: Float[np.ndarray, ""]
    spacing: Float[np.ndarray, ""]


def _around(gaps: Float[Array, " replicate"]) -> tuple[Int[Array, ""], Number, Number]:
    """How many are negative, the largest of those, and the smallest of the others."""
    from jax import lax

    # Only integers' minima are vectorised. As integers, floats of one sign are in order of size.
    bits = lax.bitcast_convert_type(gaps, np.int64)
    negative = lax.shift_right_logical(bits, np.int64(63))
    count, below, above = lax.reduce(
        (negative, bits, bits ^ _SIGN_BIT),
        (np.int64(0), _LARGEST, _LARGEST),
        lambda a, b: (a[0] + b[0], lax.min(a[1], b[1]), lax.min(a[2], b[2])),
        (0,),
    )
    return count, *(lax.bitcast_convert_type(x, np.float64) for x in (below, above ^ _SIGN_BIT))


def _order_statistics(
    values: Float[Array, " replicate"], rank: Array, guess: Number, spacing: Number
) -> tuple[Number, Number, Bool[Array, ""]]:
    """The value with this rank, counted from 1, the next one, and whether they were found."""

    def narrow(search: tuple) -> tuple:
        passes, guess, least, most, _ = search
        count, below, above = _around(values - guess)
        excess, below, above = count - rank, guess + below, guess + above
        least = xp.where(excess > 0, least, xp.where(excess < 0, above, below))
        most = xp.where(excess < 0, most, xp.where(excess > 0, below, above))
        guess = xp.where(excess > 0, below - (excess - 1) * spacing, above - (excess + 1) * spacing)
        # Just above the least that they can be, so that values which tie with it are passed.
        guess = xp.minimum(xp.maximum(guess, least + abs(least) * 2.3e-16 + 1e-300), most)
        return passes + 1, guess, least, most, (excess == 0) | (least == most)

    first: tuple = 0, guess, -_FAR, _FAR, xp.isnan(guess)
    return while_loop(lambda now: (now[0] < _MOST_PASSES) & ~now[4], narrow, first)[2:]


def _summarise_rows(table: Table, tail: _Tail) -> Float[Array, "row*2 3"]:
    from jax import lax

    size = table.shape[1] - 1

    def row(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values = row_at(table, number)[1:]
        gaps = values - values[0]
        total, squares = lax.reduce(
            (gaps, gaps * gaps), (0.0, 0.0), lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,)
        )
        mean = values[0] + total / size
        spread = xp.sqrt(xp.maximum(squares - total * total / size, 0) / (size - 1))

        def side(upper: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (found, quantiles), sign = carry, 1.0 - 2 * upper
            guess = sign * mean + row_at(quantiles, upper) * spread
            mirrored = sign * row_at(table, number)[1:]
            outer, inner, ok = _order_statistics(mirrored, tail.rank, guess, tail.spacing * spread)
            own = xp.stack([xp.where(ok, spread, xp.nan), sign * outer, sign * inner])
            quantile = ((outer + inner) / 2 - sign * mean) / spread
            quantile = xp.where(ok & (spread > 0), quantile, tail.quantile)
            return with_row(found, 2 * number + upper, own), with_row(quantiles, upper, quantile)

        return fori_loop(0, 2, side, carry)

    return fori_loop(
        0, len(table), row, (xp.zeros((2 * len(table), 3)), xp.full(2, tail.quantile))
    )[0]


@compiled(LEAN | REORDERED_SUMS)
def count_tails(table: Table, tail: _Tail) -> Float[Array, "row*2 3"]:
    """For each row's lower and upper tail: the spread, the outer and the inner order statistic."""
    return one_kernel(_summarise_rows, table, tail)


def _position(table: Table, level: float) -> float:
    return (1 - level) / 2 * (table.shape[1] - 2)


def counting_calls(table: Table, level: float) -> list[partial]:
    """A call for each block of rows; none if the table is small. The last overlaps the others."""
    # A multiple of 8, so that each block is aligned as the table is, and is read in place.
    step, size = 8 * max(_VALUES_PER_CALL // table.shape[1] // 8, 1), table.shape[1] - 1
    if len(table) < _FEWEST_CALLS * step or table.dtype != np.float64:
        return []
    normal, rank = NormalDist(), int(_position(table, level)) + 1
    quantile = normal.inv_cdf(rank / size)
    tail = _Tail(*map(np.asarray, (rank, quantile, 1 / (size * normal.pdf(quantile)))))
    firsts = [*range(0, len(table) - step, step), len(table) - step]
    return [partial(count_tails, table[first : first + step], tail) for first in firsts]


def counted_tails(table: Table, level: float) -> Float[np.ndarray, "row 3"] | None:
    """Each row's standard deviation and two quantiles. The first is NaN if they were not found."""
    if not (calls := counting_calls(table, level)):
        return None
    # Each thread queues all its calls before it waits, so that no core idles between them.
    share = -(-len(calls) // n_workers())
    queues = [calls[first : first + share] for first in range(0, len(calls), share)]
    done = in_threads(lambda queue: on_host([call() for call in queue]), queues)
    *blocks, last = (block.reshape(-1, 2, 3) for queue in done for block in queue)
    found = np.concatenate([*blocks, last[len(calls) * len(last) - len(table) :]])
    with computing("numpy"):
        quantiles = blend(found[:, :, 1], found[:, :, 2], _position(table, level) % 1)
    return np.column_stack([np.maximum(found[:, 0, 0], found[:, 1, 0]), quantiles])
