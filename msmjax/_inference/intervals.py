"""Confidence intervals. Every result takes its own from `with_intervals`."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from msmjax._backend.active import Array
from msmjax._base.choices import Scale
from msmjax._core.statistic import Status
from msmjax._inference.options import Options
from msmjax._inference.task import ByCurve

_RANGES: dict[Scale, tuple[float, float]] = {
    "probability": (0, 1),
    "positive": (0, np.inf),
    "real": (-np.inf, np.inf),
}


def _normal_limits(estimate: Array, std_error: Array, ci: str, level: float) -> tuple[Array, Array]:
    """Limits that are symmetric on the scale `ci`; linear ones where that scale is undefined."""
    margin = NormalDist().inv_cdf((1 + level) / 2) * std_error
    linear = estimate - margin, estimate + margin
    if ci == "linear":
        return linear
    if ci == "cloglog":
        lower, upper = _normal_limits(1 - estimate, std_error, "log-log", level)
        return 1 - upper, 1 - lower
    inside = (estimate > 0) & (margin > 0) & ((estimate < 1) | (ci == "log"))
    p = np.where(inside, estimate, 0.5)
    with np.errstate(over="ignore", divide="ignore"):
        if ci == "log":
            factor = np.exp(margin / p)
            lower, upper = p / factor, p * factor
        else:
            log_p = np.log(p)
            factor = np.exp(-margin / p / log_p)
            lower, upper = np.exp(log_p * factor), np.exp(log_p / factor)
    return np.where(inside, lower, linear[0]), np.where(inside, upper, linear[1])


def with_intervals(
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
        estimate = np.where(abs(estimate - clipped) < rounding, clipped, estimate)
    if options.ci in ("percentile", "bca"):
        lower, upper = quantiles
    elif options.ci == "basic":
        upper, lower = (2 * estimate - quantile for quantile in quantiles)
    else:
        lower, upper = _normal_limits(estimate, std_error, options.ci, options.level)
    ends = {"lower": lower, "upper": upper}
    if band_width is not None:
        margin = band_width * std_error
        ends |= {"band_lower": estimate - margin, "band_upper": estimate + margin}
    # An end is cut to what the quantity can be, unless the estimate itself lies outside.
    least, most = np.minimum(estimate, _RANGES[scale][0]), np.maximum(estimate, _RANGES[scale][1])
    cut = {name: np.clip(end, least, most) for name, end in ends.items()}
    return {"estimate": estimate, "std_error": std_error} | cut


class Inference(NamedTuple):
    # Those of `with_intervals`.
    columns: dict[str, ByCurve]
    # `FitStatus` flags of the sample, then of each replicate.
    status: Status
    undefined_replicates: int = 0
