"""What is worked out from bootstrap replicates, on the host or inside a program."""

from jaxtyping import Bool, Float

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import ndtr, ndtri
from msmjax._inference.intervals import ROUNDING

Resampled = Float[Array, "*cell replicate"]
PerCell = Float[Array, "*cell"]
Levels = Float[Array, "*#cell level"]


def blend(low: Array, high: Array, share: Array | float) -> Array:
    """So far from `low` to `high`, either of which may be infinite."""
    return xp.where((share == 0) | xp.isinf(low), low, low + share * (high - low))


def sorted_quantiles(values: Resampled, levels: Levels) -> Float[Array, "*cell level"]:
    """As `np.nanquantile`, with levels that may differ by row."""
    last = xp.maximum((~xp.isnan(values)).sum(axis=-1, keepdims=True) - 1, 0)
    ordered, position = xp.sort(values, axis=-1), levels * last
    below = xp.clip(position.astype(int), 0, last)
    low = xp.take_along_axis(ordered, below, axis=-1)
    high = xp.take_along_axis(ordered, xp.minimum(below + 1, last), axis=-1)
    return blend(low, high, position - below)


def standard_deviation(values: Resampled) -> PerCell:
    """Of each row's defined values. It keeps its digits where it is small beside their mean."""
    known = ~xp.isnan(values)
    defined, largest = known.sum(axis=-1), xp.where(known, values, -xp.inf).max(axis=-1)
    gap = xp.where(known, values - largest[..., None], 0)
    centred = xp.einsum("...r,...r->...", gap, gap) - gap.sum(axis=-1) ** 2 / xp.maximum(defined, 1)
    return xp.sqrt(xp.maximum(centred, 0) / xp.where(defined > 1, defined - 1, xp.nan))


def both_infinite(own: Resampled, other: Resampled) -> Bool[Array, "*cell replicate"]:
    """Where a difference could be anything, as when neither group reaches a quantile."""
    return xp.isinf(own) & (own == other)


def bca_acceleration(squares: PerCell, cubes: PerCell) -> PerCell:
    """From the sums of these powers of the influence values."""
    return cubes / (6 * xp.where(squares > 1e-24, squares, xp.inf) ** 1.5)


def bca_levels(values: Resampled, estimate: PerCell, acceleration: PerCell, tail: float) -> Levels:
    """Efron (1987). Replicates equal to the estimate count half, since these are step functions."""
    gap = values - estimate[..., None]
    defined = xp.maximum((~xp.isnan(gap)).sum(axis=-1), 1)
    below = (gap < -ROUNDING).sum(axis=-1) + (xp.abs(gap) <= ROUNDING).sum(axis=-1) / 2
    bias = ndtri(xp.clip(below, 0.5, defined - 0.5) / defined)[..., None]
    shifted = bias + ndtri(xp.array([tail, 1 - tail], ndmin=bias.ndim))
    return ndtr(bias + shifted / xp.maximum(1 - acceleration[..., None] * shifted, 1e-12))
