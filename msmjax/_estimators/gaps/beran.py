"""`beran`."""

import math
from numbers import Integral, Real

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from msmjax._core.sample import Weights
from msmjax._estimators.base import regular
from msmjax._estimators.gaps.base import GapEstimator, Surface, Xs, Ys
from msmjax._estimators.gaps.times import GapTimes
from msmjax._estimators.gaps.window_choice import MOST_PEOPLE, Pool, resample_key
from msmjax._estimators.gaps.windows import Nodes, window_laws

_MOST_RESAMPLES = 100_000
_FINEST = 4096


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

    bandwidth: Float[ArrayLike, ""] | None = eqx.field(default=None, kw_only=True)
    variant: int = eqx.field(default=1, kw_only=True, static=True)
    resamples: int = eqx.field(default=50, kw_only=True, static=True)
    resolution: int = eqx.field(default=512, kw_only=True, static=True)

    def __check_init__(self) -> None:
        width = self.bandwidth
        if not (width is None or isinstance(width, Real) or getattr(width, "shape", None) == ()):
            raise ValueError(f"bandwidth={width!r} must be a positive number, or left out.")
        if isinstance(width, Real) and not 0 < float(width) <= math.inf:
            raise ValueError(f"bandwidth={width!r} must be a positive number, or left out.")
        for name, most in (("variant", 2), ("resamples", _MOST_RESAMPLES), ("resolution", _FINEST)):
            value = getattr(self, name)
            if not isinstance(value, Integral) or not 1 <= int(value) <= most:
                raise ValueError(f"{name}={value!r} must be a whole number from 1 to {most:,}.")

    def bandwidth_for(self, gaps: GapTimes) -> Float[ArrayLike, ""]:
        if self.bandwidth is not None:
            return self.bandwidth
        gaps = lax.stop_gradient(gaps)
        pool = Pool.of(gaps, (gaps.weight != 0).astype(float), min(len(gaps.weight), MOST_PEOPLE))

        def criterion(number: Array) -> Array:
            return pool.criterion(resample_key(number), self.variant)

        return pool.best(lax.map(criterion, jnp.arange(self.resamples)))

    def surface(self, gaps: GapTimes, x: Xs, y: Ys, weights: Weights) -> Surface:
        nodes = Nodes.of(gaps, self.resolution)
        laws = window_laws(gaps, nodes, y, weights, self.bandwidth_for(gaps), self.variant)
        values = jnp.einsum("xkr,ykr->xyr", nodes.masses(gaps, x, weights), laws)
        return Surface(values, regular(weights))
