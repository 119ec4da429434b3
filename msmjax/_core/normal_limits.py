"""Confidence limits from an estimate that is normal on some scale."""

from statistics import NormalDist

from msmjax._backend.active import Array, xp


def critical_value(level: float) -> float:
    """The half-width of a two-sided normal interval, in standard errors."""
    return NormalDist().inv_cdf((1 + level) / 2)


def normal_limits(estimate: Array, margin: Array, ci: str) -> tuple[Array, Array]:
    """Limits that are symmetric on the scale `ci`; linear ones where that scale is undefined.

    `margin` is the half-width of the linear limits.
    """
    linear = estimate - margin, estimate + margin
    if ci == "linear":
        return linear
    if ci == "cloglog":
        lower, upper = normal_limits(1 - estimate, margin, "log-log")
        return 1 - upper, 1 - lower
    inside = (estimate > 0) & (margin > 0) & ((estimate < 1) | (ci == "log"))
    p = xp.where(inside, estimate, 0.5)
    if ci == "log":
        factor = xp.exp(margin / p)
        lower, upper = p / factor, p * factor
    else:
        log_p = xp.log(p)
        factor = xp.exp(-margin / p / log_p)
        lower, upper = xp.exp(log_p * factor), xp.exp(log_p / factor)
    return xp.where(inside, lower, linear[0]), xp.where(inside, upper, linear[1])
