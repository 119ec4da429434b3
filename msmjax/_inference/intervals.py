"""Confidence limits from a standard error."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from msmjax._base.choices import Scale

Cells = Float[np.ndarray, "*cell"]
RANGES: dict[Scale, tuple[float, float]] = {
    "probability": (0, 1),
    "positive": (0, np.inf),
    "real": (-np.inf, np.inf),
}


def normal_limits(estimate: Cells, std_error: Cells, ci: str, level: float) -> tuple[Cells, Cells]:
    """Limits that are symmetric on the scale `ci`; linear ones where that scale is undefined."""
    margin = NormalDist().inv_cdf((1 + level) / 2) * std_error
    linear = estimate - margin, estimate + margin
    if ci == "linear":
        return linear
    if ci == "cloglog":
        lower, upper = normal_limits(1 - estimate, std_error, "log-log", level)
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


def within_range(limit: Cells, estimate: Cells, scale: Scale) -> Cells:
    """A limit cut to what the quantity can be, unless the estimate itself lies outside."""
    least, most = RANGES[scale]
    return np.clip(limit, np.minimum(estimate, least), np.maximum(estimate, most))
