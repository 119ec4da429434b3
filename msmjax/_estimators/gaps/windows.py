"""The law of the second gap in a window around each first gap, without an n by n array."""

from functools import partial
from typing import NamedTuple

from jaxtyping import Float, Int

from msmjax._backend.active import Array, on_numpy, xp
from msmjax._backend.primitives import rematerialised, rows, scan, sum_into, updated
from msmjax._backend.scans import by_platform, lagged, running_product, running_sum
from msmjax._base.tolerances import TIME_TOLERANCE
from msmjax._core.risk import ratio
from msmjax._core.sample import Weights
from msmjax._estimators.gaps.base import Xs, Ys
from msmjax._estimators.gaps.times import Gaps, first_gap_masses, inverse_uncensored

# Pairs handled at once.
BLOCK = 64
_MOST_BLOCKS = 64


class Nodes(NamedTuple):
    """The distinct first gaps; if they are too many, the least of each run of neighbours."""

    # +inf pads the end.
    first: Float[Array, " node"]
    of_pair: Int[Array, " pair"]

    @staticmethod
    def of(gaps: Gaps, most: int) -> "Nodes":
        pairs = gaps.pairs
        size, slot = min(most, len(pairs.first)), rows(gaps.first.slot, pairs.subject)
        distinct = xp.cumsum(updated(xp.zeros(gaps.n_slots, bool), slot, "max", pairs.present))
        node = xp.clip((distinct[slot] - 1) * size // xp.maximum(distinct[-1], size), 0, size - 1)
        values = xp.where(pairs.present, pairs.first, xp.inf)
        return Nodes(updated(xp.full(size, xp.inf), node, "min", values), node)

    def near(self, bandwidth: Array | float) -> Array:
        """[node, node]: who is strictly inside whose window."""
        one, other = self.first[:, None], self.first[None]
        distance = xp.abs(one - other) + TIME_TOLERANCE * xp.maximum(one, other)
        return (distance < bandwidth) | xp.eye(len(self.first), dtype=bool)

    def masses(self, gaps: Gaps, x: Xs, weights: Weights) -> Float[Array, "x node replicate"]:
        """The Kaplan-Meier mass of the first gaps up to each x that belong to each node."""
        size = len(self.first)
        cell = gaps.pairs.bin_of_first(x) * size + self.of_pair
        table = sum_into((len(x) + 1) * size, cell, first_gap_masses(gaps, weights))
        return running_sum(table.reshape(len(x) + 1, size, -1)[:-1])


def window_laws(
    gaps: Gaps, nodes: Nodes, y: Ys, weights: Weights, bandwidth: Array | float, variant: int
) -> Float[Array, "y node replicate"]:
    """P(T2 <= y) in each node's window: a product limit with one factor for each pair.

    Risk sets are only ever added to, so that an empty one is exactly 0.
    """
    # An accelerator pays for each step of a loop, so it takes longer blocks, not more.
    longer = BLOCK if on_numpy() else max(BLOCK, -(-len(gaps.pairs.first) // _MOST_BLOCKS))
    cpu, parallel = (partial(_in_blocks, variant, block_size) for block_size in (BLOCK, longer))
    what = gaps, nodes, y, weights, bandwidth
    return cpu(*what) if longer == BLOCK else by_platform(*what, cpu=cpu, parallel=parallel)


def _in_blocks(
    variant: int,
    block_size: int,
    gaps: Gaps,
    nodes: Nodes,
    y: Ys,
    weights: Weights,
    bandwidth: Array | float,
) -> Float[Array, "y node replicate"]:
    pairs, size, dtype = gaps.pairs, len(nodes.first), weights.dtype
    near, own = nodes.near(bandwidth).astype(dtype), pairs.weigh(weights)
    seen = pairs.seen.astype(dtype)[:, None]
    inverse = lagged(inverse_uncensored(gaps.total, gaps.n_slots, weights, events_first=True), 1)
    weighted_events = own * seen * rows(inverse, rows(gaps.total.slot, pairs.subject))
    exposed = weighted_events if variant == 1 else own

    n_blocks = -(-len(own) // block_size)
    cell = xp.arange(len(own)) // block_size * size + nodes.of_pair
    by_block = sum_into((n_blocks + 1) * size, cell, exposed).reshape(n_blocks + 1, size, -1)
    in_later_blocks = running_sum(by_block[1:], reverse=True)
    last = pairs.count_up_to(y) - 1

    def blocks(values: Array) -> Array:
        padding = [(0, n_blocks * block_size - len(values))] + [(0, 0)] * (values.ndim - 1)
        return xp.pad(values, padding).reshape(n_blocks, block_size, *values.shape[1:])

    def hazards(later: Array, node: Array, second: Array, weight: Array, event: Array) -> Array:
        added = rows(near, node)[:, :, None] * weight[:, None]
        if variant == 1:
            return ratio(added, running_sum(added, reverse=True) + (near @ later)[None])
        here = (node[:, None] == xp.arange(size)[None]).astype(dtype)[:, :, None]
        waiting = running_sum(here * weight[:, None], reverse=True) + later[None]
        total = (second[:, None] + nodes.first[None]) * (1 - TIME_TOLERANCE)
        slot = xp.minimum(xp.searchsorted(gaps.grid, total), gaps.n_slots - 1)
        at_risk = xp.einsum("uk,bkr->bur", near, waiting * rows(inverse, slot), optimize=True)
        own_inverse = rows(inverse, slot[xp.arange(block_size), node])
        return ratio(added * (event * own_inverse)[:, None], at_risk)

    @rematerialised
    def step(carry: tuple[Array, Array], block: tuple) -> tuple[tuple[Array, Array], None]:
        (before, at_y), (number, *columns) = carry, block
        survival = before[None] * running_product(1 - hazards(*columns))
        inside = (last // block_size == number)[:, None, None]
        return (survival[-1], xp.where(inside, rows(survival, last % block_size), at_y)), None

    start = xp.ones((size, own.shape[1]), dtype), xp.ones((len(y), size, own.shape[1]), dtype)
    columns = map(blocks, (nodes.of_pair, pairs.second, exposed, seen))
    (_, survival), _ = scan(step, start, (xp.arange(n_blocks), in_later_blocks, *columns))
    return 1 - survival
