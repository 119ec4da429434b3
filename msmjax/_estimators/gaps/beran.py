"""`beran`, and the bootstrap choice of its bandwidth (Moreira's thesis, section 2.2.2)."""

import math
from dataclasses import replace
from numbers import Real

from jaxtyping import Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.module import Module, field, tree_map
from msmjax._backend.primitives import map_rows, rows, stop_gradient, sum_into
from msmjax._backend.streams import child_keys, key_from, uniforms
from msmjax._base.checks import check_bandwidth, check_integer
from msmjax._core.sample import Weights
from msmjax._core.statistic import regular
from msmjax._estimators.gaps.base import GapEstimator, Surface, Xs, Ys
from msmjax._estimators.gaps.km_weights import GapKaplanMeierWeights
from msmjax._estimators.gaps.times import Gaps
from msmjax._estimators.gaps.windows import Nodes, window_laws

# The criterion takes cubic time, so a larger sample is thinned to this many people.
MOST_PEOPLE = 400
_CANDIDATES = 10
_MOST_RESAMPLES = 100_000
_FINEST = 4096


def discrepancy(
    gaps: Gaps, counts: Weights, bandwidths: Float[Array, " bandwidth"], variant: int
) -> Float[Array, "bandwidth replicate"]:
    """The squared distance of `beran` from `kmw`, summed over a resample's own pairs of gaps."""
    pairs, weights = gaps.pairs, counts * gaps.weight[:, None]
    first = xp.maximum(rows(gaps.grid, gaps.first.slot), 0)
    second = xp.maximum(rows(gaps.grid, gaps.total.slot), 0) - first
    x, y = xp.sort(first), xp.sort(second)
    row, column = xp.searchsorted(x, first), xp.searchsorted(y, second)
    target = GapKaplanMeierWeights().surface(gaps, x, y, weights).values[row, column]
    nodes = Nodes.of(gaps, len(pairs.first))
    masses = rows(nodes.masses(gaps, x, weights), row)

    def at(bandwidth: Float[Array, ""]) -> Float[Array, " replicate"]:
        laws = window_laws(gaps, nodes, second, weights, bandwidth, variant)
        return (weights * ((masses * laws).sum(axis=1) - target) ** 2).sum(axis=0)

    return map_rows(at, bandwidths)


def _candidates(gaps: Gaps) -> Float[Array, " bandwidth"]:
    """From 1/32 of the range of the central 80% of the first gaps, to a window that holds all."""
    first = xp.where(gaps.pairs.present | ~gaps.pairs.present.any(), gaps.pairs.first, xp.nan)
    least, low, high, most = xp.nanquantile(first, xp.array([0, 0.1, 0.9, 1]))
    whole = xp.where(most > least, most - least, 1)
    return xp.geomspace(xp.where(high > low, high - low, whole) / 32, 1.01 * whole, _CANDIDATES)


class Pool(Module):
    """The people who are resampled: everyone, or a systematic sample of them."""

    gaps: Gaps
    n_people: Int[Array, ""]
    candidates: Float[Array, " bandwidth"]
    # The bandwidth falls as the cube root of the sample size.
    shrinkage: Float[Array, ""]

    @staticmethod
    def of(gaps: Gaps, count: Float[Array, " subject"], size: int) -> "Pool":
        """Subject i stands for `count[i]` people; `size` is the room for them."""
        order = xp.lexsort((gaps.total.seen, gaps.first.seen, gaps.total.slot, gaps.first.slot))
        running = xp.cumsum(count[order])
        n_people = xp.minimum(running[-1], size).astype(int)
        person = (xp.arange(size) + 0.5) * running[-1] / n_people
        chosen = order[xp.minimum(xp.searchsorted(running, person, "right"), len(order) - 1)]
        real = xp.arange(size) < n_people
        first, total = tree_map(lambda x: x[chosen] * real, (gaps.first, gaps.total))
        # The pool gets a grid of its own, since the sample's can be far longer.
        slots = xp.sort(xp.concatenate([xp.zeros(1, first.slot.dtype), first.slot, total.slot]))
        first, total = (replace(x, slot=xp.searchsorted(slots, x.slot)) for x in (first, total))
        weight = xp.where(real, gaps.weight[chosen] / xp.maximum(count[chosen], 1), 0)
        pool = Gaps.from_ends(gaps.grid[slots], first, total, weight)
        return Pool(pool, n_people, _candidates(pool), xp.cbrt(n_people / running[-1]))

    def criterion(self, number: Int[Array, ""], variant: int) -> Float[Array, " bandwidth"]:
        """The discrepancy of each candidate in the resample with this number."""
        size = len(self.gaps.weight)
        person = xp.arange(size)
        # A key for each person, so that padding changes no draw.
        keys = child_keys(child_keys(key_from(xp.asarray(0)), number), person)
        drawn = (uniforms(keys, 1)[0] * self.n_people).astype(int)
        counts = sum_into(size, drawn, (person < self.n_people).astype(float))
        return discrepancy(self.gaps, counts[:, None], self.candidates, variant)[:, 0]

    def best(self, criteria: Float[Array, "resample bandwidth"]) -> Float[Array, ""]:
        return self.candidates[criteria.sum(axis=0).argmin()] * self.shrinkage


class GapBeran(GapEstimator):
    """The law of the second gap near each first gap, integrated over the first: `beran`.

    Moreira's thesis, equation 2.7.

    Args:
        bandwidth: the half-width of the window. By default, the one that brings the estimate
            closest to `kmw` in bootstrap resamples; it is chosen from the sample and its own
            weights, and then holds for any other weights.
        variant: 1 has the complete pairs at risk, and 2 has everyone whose first gap ended.
        resamples: for the choice of the bandwidth.
        resolution: with more distinct first gaps than this, neighbours share a window.

    >>> import msmjax as msm
    >>> estimator = msm.GapBeran(bandwidth=6.0, variant=2)
    """

    bandwidth: Array | float | None = field(default=None, kw_only=True)
    variant: int = field(default=1, kw_only=True, static=True)
    resamples: int = field(default=50, kw_only=True, static=True)
    resolution: int = field(default=512, kw_only=True, static=True)

    def __check_init__(self) -> None:
        width = self.bandwidth
        is_traced = not isinstance(width, Real) and getattr(width, "shape", None) == ()
        if not is_traced and width != math.inf:
            check_bandwidth(width)
        for name, most in (("variant", 2), ("resamples", _MOST_RESAMPLES), ("resolution", _FINEST)):
            check_integer(name, getattr(self, name), 1, most)

    def bandwidth_for(self, gaps: Gaps) -> Array | float:
        if self.bandwidth is not None:
            return self.bandwidth
        gaps = stop_gradient(gaps)
        pool = Pool.of(gaps, (gaps.weight != 0).astype(float), min(len(gaps.weight), MOST_PEOPLE))

        def criterion(number: Array) -> Array:
            return pool.criterion(number, self.variant)

        return pool.best(map_rows(criterion, xp.arange(self.resamples)))

    def surface(self, gaps: Gaps, x: Xs, y: Ys, weights: Weights) -> Surface:
        nodes = Nodes.of(gaps, self.resolution)
        laws = window_laws(gaps, nodes, y, weights, self.bandwidth_for(gaps), self.variant)
        values = xp.einsum("xkr,ykr->xyr", nodes.masses(gaps, x, weights), laws)
        return Surface(values, regular(weights))
