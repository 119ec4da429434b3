"""Confidence intervals. Every result takes its own from `interval_columns`."""

import math
from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np

from msmjax._backend.active import Array, computing, xp
from msmjax._backend.primitives import ndtr
from msmjax._base.choices import Scale, Transform
from msmjax._core.normal_limits import critical_value, normal_limits
from msmjax._core.statistic import Status
from msmjax._inference.options import Options
from msmjax._inference.task import ByCurve

_RANGES: dict[Scale, tuple[float, float]] = {
    "probability": (0, 1),
    "positive": (0, np.inf),
    "real": (-np.inf, np.inf),
}
COLUMNS = ("estimate", "std_error", "lower", "upper", "band_lower", "band_upper")
# Differences below this are rounding, not sampling variation.
ROUNDING = 1e-12


def p_values(estimate: Array, std_error: Array) -> Array:
    """Two-sided Wald tests of 0; NaN where the error is 0 or unknown. On the host, or traced."""
    if isinstance(estimate, np.ndarray) and isinstance(std_error, np.ndarray):
        z = abs(estimate) / np.where(std_error > ROUNDING, std_error, np.nan)
        # SciPy takes longer to import than an everyday call takes.
        with np.errstate(invalid="ignore"):
            return np.vectorize(math.erfc, [float])(z / math.sqrt(2))
    return 2 * ndtr(-abs(estimate) / xp.where(std_error > ROUNDING, std_error, xp.nan))


def _band(estimate: Array, margin: Array, scale: Scale, options: Options) -> tuple[Array, Array]:
    """The wild bootstrap's band is on the scale of its intervals, and any other is linear."""
    low, high = estimate - margin, estimate + margin
    if not options.is_wild or options.ci not in get_args(Transform):
        return low, high
    lower, upper = normal_limits(estimate, margin, options.ci)
    # An estimate that lies within the margin of an end of its range rests on a few events. No
    # transform makes it normal that far into the tail, so the band reaches that end.
    least, most = _RANGES[scale]
    return xp.where(low <= least, low, lower), xp.where(high >= most, high, upper)


def interval_columns(
    estimate: Array,
    std_error: Array,
    scale: Scale,
    options: Options,
    quantiles: Sequence[Array] = (),
    band_width: Array | None = None,
) -> dict[str, Array]:
    """The columns estimate, std_error, lower and upper, and with a band band_lower and band_upper.

    Args:
        quantiles: the two quantiles of the replicates, for the kinds of `ci` that use them.
        band_width: the half-width of the simultaneous band, in standard errors.
    """
    if scale == "probability":
        rounding, clipped = 1e-12 if options.precision == "float64" else 1e-5, estimate.clip(0, 1)
        estimate = xp.where(abs(estimate - clipped) < rounding, clipped, estimate)
    if options.ci in ("percentile", "bca"):
        lower, upper = quantiles
    elif options.ci == "basic":
        upper, lower = (2 * estimate - quantile for quantile in quantiles)
    else:
        margin = critical_value(options.level) * std_error
        lower, upper = normal_limits(estimate, margin, options.ci)
    ends = {"lower": lower, "upper": upper}
    if band_width is not None:
        ends["band_lower"], ends["band_upper"] = _band(
            estimate, band_width * std_error, scale, options
        )
    # An end is cut to what the quantity can be, unless the estimate itself lies outside.
    least, most = xp.minimum(estimate, _RANGES[scale][0]), xp.maximum(estimate, _RANGES[scale][1])
    cut = {name: xp.clip(end, least, most) for name, end in ends.items()}
    return {"estimate": estimate, "std_error": std_error} | cut


# The same on the host, whichever back end is in use.
with_intervals = computing("numpy")(interval_columns)


class Inference(NamedTuple):
    # Those of `with_intervals`.
    columns: dict[str, ByCurve]
    # `FitStatus` flags of the sample, then of the replicates in any order.
    status: Status
    undefined_replicates: int = 0
