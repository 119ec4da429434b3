"""The bootstrap choice of the `beran` bandwidth (Moreira's thesis, section 2.2.2)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Key

from msmjax._backend.philox import PHILOX
from msmjax._core.risk import rows
from msmjax._core.sample import Weights
from msmjax._estimators.gaps.km_weights import GapKaplanMeierWeights
from msmjax._estimators.gaps.times import GapTimes
from msmjax._estimators.gaps.windows import Nodes, window_laws

# The criterion takes cubic time, so a larger sample is thinned to this many people.
MOST_PEOPLE = 400
_CANDIDATES = 10


def discrepancy(
    gaps: GapTimes, counts: Weights, bandwidths: Float[Array, " bandwidth"], variant: int
) -> Float[Array, "bandwidth replicate"]:
    """The squared distance of `beran` from `kmw`, summed over a resample's own pairs of gaps."""
    pairs, weights = gaps.pairs, counts * gaps.weight[:, None]
    first = jnp.maximum(rows(gaps.grid, gaps.first.slot), 0)
    second = jnp.maximum(rows(gaps.grid, gaps.total.slot), 0) - first
    x, y = jnp.sort(first), jnp.sort(second)
    row, column = jnp.searchsorted(x, first), jnp.searchsorted(y, second)
    target = GapKaplanMeierWeights().surface(gaps, x, y, weights).values[row, column]
    nodes = Nodes.of(gaps, len(pairs.first))
    masses = rows(nodes.masses(gaps, x, weights), row)

    def at(bandwidth: Float[Array, ""]) -> Float[Array, " replicate"]:
        laws = window_laws(gaps, nodes, second, weights, bandwidth, variant)
        return (weights * ((masses * laws).sum(axis=1) - target) ** 2).sum(axis=0)

    return lax.map(at, bandwidths)


def _candidates(gaps: GapTimes) -> Float[Array, " bandwidth"]:
    """From 1/32 of the range of the central 80% of the first gaps, to a window that holds all."""
    first = jnp.where(gaps.pairs.present, gaps.pairs.first, jnp.nan)
    least, low, high, most = jnp.nanquantile(first, jnp.array([0, 0.1, 0.9, 1]))
    whole = jnp.where(most > least, most - least, 1)
    return jnp.geomspace(jnp.where(high > low, high - low, whole) / 32, 1.01 * whole, _CANDIDATES)


class Pool(eqx.Module):
    """The people who are resampled: everyone, or a systematic sample of them."""

    gaps: GapTimes
    n_people: Int[Array, ""]
    candidates: Float[Array, " bandwidth"]
    # The bandwidth falls as the cube root of the sample size.
    shrinkage: Float[Array, ""]

    @staticmethod
    def of(gaps: GapTimes, count: Float[Array, " subject"], size: int) -> "Pool":
        """Subject i stands for `count[i]` people; `size` is the room for them."""
        order = jnp.lexsort((gaps.total.seen, gaps.first.seen, gaps.total.slot, gaps.first.slot))
        running = jnp.cumsum(count[order])
        n_people = jnp.minimum(running[-1], size).astype(int)
        person = (jnp.arange(size) + 0.5) * running[-1] / n_people
        chosen = order[jnp.minimum(jnp.searchsorted(running, person, "right"), len(order) - 1)]
        real = jnp.arange(size) < n_people
        first, total = jax.tree.map(lambda x: x[chosen] * real, (gaps.first, gaps.total))
        # The pool gets a grid of its own, since the sample's can be far longer.
        slots = jnp.sort(jnp.concatenate([jnp.zeros(1, first.slot.dtype), first.slot, total.slot]))
        first, total = (
            eqx.tree_at(lambda e: e.slot, ends, jnp.searchsorted(slots, ends.slot))
            for ends in (first, total)
        )
        weight = jnp.where(real, gaps.weight[chosen] / jnp.maximum(count[chosen], 1), 0)
        pool = GapTimes.from_ends(gaps.grid[slots], first, total, weight)
        return Pool(pool, n_people, _candidates(pool), jnp.cbrt(n_people / running[-1]))

    def criterion(self, key: Key[Array, ""], variant: int) -> Float[Array, " bandwidth"]:
        """The discrepancy of each candidate in one resample."""
        size = len(self.gaps.weight)
        person = jnp.arange(size)
        # A key for each person, so that padding changes no draw.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, person)
        drawn = (jax.vmap(jax.random.uniform)(keys) * self.n_people).astype(int)
        counts = jnp.zeros(size).at[drawn].add(jnp.where(person < self.n_people, 1.0, 0.0))
        return discrepancy(self.gaps, counts[:, None], self.candidates, variant)[:, 0]

    def best(self, criteria: Float[Array, "resample bandwidth"]) -> Float[Array, ""]:
        return self.candidates[criteria.sum(axis=0).argmin()] * self.shrinkage


def resample_key(number: Int[Array, ""]) -> Key[Array, ""]:
    return jax.random.fold_in(jax.random.key(0, impl=PHILOX), number)
