"""The performance measures of Morris, White and Crowther (2019, Table 6), from sums.

`measures` gives every column. Two measures need single estimates as well, and it leaves them NaN:

    table = measures(sums, truth, attempts)
    table |= bias_eliminated_coverage(lower, upper, table["mean"])
    table |= relative_precision(sums, reference_sums, estimates, reference_estimates)
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

PerCell = Float[np.ndarray, "*cell"]
PerDataSet = Float[np.ndarray, "data *cell"]

# In the order of the columns, with the words for an axis.
MEASURES = {
    "mean": "Mean estimate",
    "bias": "Bias",
    "empirical_se": "Empirical standard error",
    "model_se": "Model standard error",
    "relative_error": "Error of the model standard error (%)",
    "mse": "Mean squared error",
    "coverage": "Coverage",
    "bias_eliminated_coverage": "Bias-eliminated coverage",
    "width": "Mean width of the confidence interval",
    "power": "Power (share of tests that reject)",
    "relative_precision": "Gain in precision (%)",
    "failed": "Share of failed fits",
}
COLUMNS = ("truth", *(name + suffix for name in MEASURES for suffix in ("", "_mcse")))
# Below this share of the numbers that it comes from, a difference is rounding.
_ROUNDING = 1e-11


@np.errstate(all="ignore")
def measures(
    sums: Mapping[str, PerCell],
    truth: PerCell | float,
    attempts: PerCell | int,
    *,
    origin: PerCell | None = None,
) -> dict[str, PerCell]:
    """Each of `COLUMNS` for each cell, with NaN for what cannot be known.

    Args:
        sums: Sums over the data sets with a finite estimate. `defined` counts them, and `error`
            to `error4` are the powers of the estimate less `origin`. `with_se` counts the finite
            standard errors, whose powers are `se2` and `se4`. `intervals` counts the confidence
            intervals, with `covered`, `width` and `width2`. `tests` counts the p-values, with
            `rejected`.
        truth: NaN where it is unknown. It is broadcast against the sums, as `attempts` is.
        attempts: The number of data sets, with those in which the fit failed.
        origin: By default the truth, or 0 where that is unknown. A value near the mean loses
            fewer digits.
    """
    count = sums["defined"]
    truth = np.array(np.broadcast_to(truth, np.shape(count)), float)
    origin = np.nan_to_num(truth) if origin is None else origin
    shift, unless_unknown = origin - truth, 0 * truth
    m1, m2, m3, m4 = (sums[name] / count for name in ("error", "error2", "error3", "error4"))
    spread, variance = _excess(m2, m1**2), _variance(sums)
    mean_error = np.sqrt(variance / count)
    empirical = np.sqrt(variance)
    # The variance of (x + shift)², where x has the moments m1 to m4.
    squares = _excess(m4, m2**2) + 4 * shift * (m3 - m1 * m2) + 4 * shift**2 * spread
    squares = np.where(spread == 0, unless_unknown, np.maximum(squares, 0))

    model_variance, model_variance_error = _mean(sums["se2"], sums["se4"], sums["with_se"])
    model = np.sqrt(model_variance)
    model_error = np.where(model > 0, model_variance_error / (2 * model), model_variance_error)
    ratio = np.where(empirical > 0, model / empirical, np.nan)
    ratio_error = np.sqrt(model_error**2 / variance + ratio**2 / (2 * _spare(count)))

    found = {
        "mean": (m1 + origin, mean_error),
        "bias": (m1 + shift, mean_error),
        "empirical_se": (empirical, empirical / np.sqrt(2 * _spare(count))),
        "model_se": (model, model_error),
        "relative_error": (100 * (ratio - 1), 100 * ratio_error),
        "mse": (np.maximum(m2 + shift * (2 * m1 + shift), 0), np.sqrt(squares / _spare(count))),
        "coverage": _share(sums["covered"] + unless_unknown, sums["intervals"]),
        "width": _mean(sums["width"], sums["width2"], sums["intervals"]),
        "power": _share(sums["rejected"], sums["tests"]),
        "failed": _share(attempts - count, attempts),
    }
    table = {"truth": truth}
    for name in MEASURES:
        unknown = np.full(truth.shape, np.nan)
        table |= _columns(name, *found.get(name, (unknown, unknown)))
    return table


@np.errstate(all="ignore")
def bias_eliminated_coverage(
    lower: PerDataSet, upper: PerDataSet, mean: PerCell
) -> dict[str, PerCell]:
    """The share of the given confidence intervals that hold `mean`, the mean of all estimates.

    A data set without an interval has NaN. The Monte Carlo error is that of the intervals given.
    """
    # A mean of equal estimates can miss, by rounding, their intervals of no width.
    slack = 4 * np.spacing(np.abs(mean))
    covered = ((lower <= mean + slack) & (mean - slack <= upper)).sum(axis=0) + 0 * mean
    count = (~np.isnan(lower) & ~np.isnan(upper)).sum(axis=0)
    return share_of("bias_eliminated_coverage", covered, count)


@np.errstate(all="ignore")
def relative_precision(
    sums: Mapping[str, PerCell],
    reference_sums: Mapping[str, PerCell],
    estimates: PerDataSet,
    reference_estimates: PerDataSet,
) -> dict[str, PerCell]:
    """The percentage by which the precision of a method exceeds that of a reference method.

    The ratio comes from the sums, and so from all data sets. Its Monte Carlo error needs the
    correlation of the methods, which comes from the estimates given: those of the same data sets,
    as many as were kept, with NaN for a failed fit. With fewer than three pairs the error is NaN.
    """
    own, other = _variance(sums), _variance(reference_sums)
    ratio = np.where((own > 0) & (other > 0), other / own, np.nan)
    # The variances of the two logarithms. If no fit fails, the error is that of Table 6.
    a, b = 2 / _spare(sums["defined"]), 2 / _spare(reference_sums["defined"])
    shared = 2 * np.sqrt(a * b) * _correlation_of_variances(estimates, reference_estimates)
    error = ratio * np.sqrt(_excess(a + b, shared))
    return _columns("relative_precision", 100 * (ratio - 1), 100 * error)


def _correlation_of_variances(first: PerDataSet, second: PerDataSet) -> PerCell:
    """For normal estimates, the square of their correlation, times the share that is paired."""
    has_first, has_second = np.isfinite(first), np.isfinite(second)
    both = has_first & has_second
    pairs = both.sum(axis=0)
    x, y = (
        np.where(both, v - np.where(both, v, 0).sum(axis=0) / pairs, 0) for v in (first, second)
    )
    squared = (x * y).sum(axis=0) ** 2 / ((x * x).sum(axis=0) * (y * y).sum(axis=0))
    overlap = pairs / np.sqrt(has_first.sum(axis=0) * has_second.sum(axis=0))
    return np.where(pairs > 2, squared * overlap, np.nan)


def share_of(name: str, hits: PerCell, count: PerCell) -> dict[str, PerCell]:
    """A further measure that is a share, with its Monte Carlo error."""
    with np.errstate(all="ignore"):
        return _columns(name, *_share(hits, count))


def _columns(name: str, value: PerCell, error: PerCell) -> dict[str, PerCell]:
    return {name: value, f"{name}_mcse": np.where(np.isnan(value), np.nan, error)}


def _excess(larger: PerCell, smaller: PerCell) -> PerCell:
    """A difference that cannot be negative; 0 if it is rounding, which a root would magnify."""
    return np.where(larger - smaller <= _ROUNDING * larger, 0, larger - smaller)


def _spare(count: PerCell) -> PerCell:
    """The degrees of freedom of a variance."""
    return np.where(count > 1, count - 1, np.nan)


def _variance(sums: Mapping[str, PerCell]) -> PerCell:
    count = sums["defined"]
    return _excess(sums["error2"], sums["error"] ** 2 / count) / _spare(count)


def _mean(total: PerCell, squares: PerCell, count: PerCell) -> tuple[PerCell, PerCell]:
    mean = total / count
    return mean, np.sqrt(_excess(squares / count, mean**2) / _spare(count))


def _share(hits: PerCell, count: PerCell | int) -> tuple[PerCell, PerCell]:
    share = hits / count
    return share, np.sqrt(share * (1 - share) / count)
