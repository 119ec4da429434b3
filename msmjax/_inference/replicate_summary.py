"""Standard errors, limits and band widths from bootstrap replicates."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from msmjax._backend.active import computing, xp
from msmjax._backend.threads import in_threads
from msmjax._base.choices import Scale
from msmjax._inference.bootstrap import Replicates
from msmjax._inference.intervals import ROUNDING, interval_columns
from msmjax._inference.options import Options
from msmjax._inference.replicate_formulas import (
    PerCell,
    Resampled,
    bca_levels,
    blend,
    both_infinite,
    sorted_quantiles,
    standard_deviation,
)

# NumPy sorts up to this many values with a vectorised network, as fast as it selects among them.
_QUICKLY_SORTED = 128
_VALUES_IN_CACHE = 200_000


# The same on the host, whichever back end is in use.
quantiles = computing("numpy")(sorted_quantiles)


@computing("numpy")
def tail_quantiles(values: Resampled, tail: float) -> Float[np.ndarray, "cell 2"]:
    """The quantiles at `tail` and `1 - tail` of rows without NaN. Reorders `values`."""
    size = values.shape[1]
    position = tail * (size - 1)
    outer, share = int(position) + 1, position % 1
    if size <= _QUICKLY_SORTED or 2 * (outer + 1) > size:
        values.sort(axis=1)
        low, high = values[:, outer - 1], values[:, -outer]
    else:
        # One position at a time, since only that kind of selection is vectorised.
        values.partition(outer, axis=1)
        values[:, outer + 1 :].partition(-outer - 1, axis=1)
        low, high = values[:, :outer].max(axis=1), values[:, -outer:].min(axis=1)
    lower = blend(low, values[:, outer], share)
    upper = blend(values[:, -outer - 1], high, 1 - share) if share else high
    return np.column_stack([lower, upper])


class Summary(NamedTuple):
    estimate: PerCell
    std_error: PerCell
    # Percentile or BCa limits; NaN if the options need neither.
    lower: PerCell
    upper: PerCell
    # Whether a replicate is undefined somewhere on a curve where the estimate is defined.
    undefined: Bool[np.ndarray, "curve replicate"]
    # The largest standardised distance from the estimate along each curve, for bands.
    distance: Float[np.ndarray, "curve replicate"]

    def with_complement(self, n_groups: int) -> "Summary":
        """With one more curve: 1 less the last, or minus it in a difference of two groups."""
        total = 1 if n_groups == 1 else 0
        last = slice(-(len(self.estimate) // len(self.distance)), None)
        estimate, std_error, lower, upper = (column[last] for column in self[:4])
        more = total - estimate, std_error, total - upper, total - lower
        rows = self.undefined[-1:], self.distance[-1:]
        return Summary(*map(np.concatenate, zip(self, (*more, *rows), strict=True)))


def _spread(values: Resampled) -> tuple[PerCell, Bool[np.ndarray, "cell replicate"] | None]:
    """The standard deviation of each row's defined values, and the undefined ones, if any."""
    size = values.shape[1]
    total, squares = np.einsum("cr->c", values), np.vecdot(values, values)
    variance = (squares - total * total / size) / (size - 1)
    # That difference loses its digits where the spread is small beside the mean.
    doubtful = np.flatnonzero(~(variance * size >= 1e-6 * squares))
    std_error = np.sqrt(variance)
    if len(doubtful):
        std_error[doubtful] = standard_deviation(values[doubtful])
    return std_error, np.isnan(values) if np.isnan(total).any() else None


@computing("numpy")
def summarise(
    drawn: list[Replicates], n_curves: int, options: Options, acceleration: PerCell | None = None
) -> Summary:
    """Summarise one group's bootstrap, or the difference of two, replicate by replicate.

    It reorders replicates that are lent.
    """
    estimate = reduce(np.subtract, (replicates.estimate for replicates in drawn))
    is_new = np.logical_or.reduce([replicates.is_new for replicates in drawn])
    distinct, n_boot = np.flatnonzero(is_new), drawn[0].n_boot
    n_points, tail = len(estimate) // n_curves, (1 - options.level) / 2
    undefined = np.zeros((n_curves, n_boot), bool)
    distance = np.zeros((n_curves, n_boot))

    def block(cells: np.ndarray) -> tuple[np.ndarray, list[tuple]]:
        values = reduce(np.subtract, (replicates.at(cells) for replicates in drawn))
        std_error, missing = _spread(values)
        lowest = None
        may_be_anything = missing is not None and drawn[1:]
        if may_be_anything and (anything := both_infinite(*(x.at(cells) for x in drawn))).any():
            # Such a replicate counts against each limit.
            lowest, values = (np.where(anything, end, values) for end in (-np.inf, np.inf))
            std_error, missing = _spread(values)

        by_curve = []
        for curve in np.unique(cells // n_points) if missing is not None or options.band else ():
            on_curve = (cells // n_points == curve) & ~np.isnan(estimate[cells])
            varies = on_curve & (std_error > ROUNDING)
            lost = False if missing is None else missing[on_curve].any(axis=0)
            gap = np.abs(values[varies] - estimate[cells[varies], None]) / std_error[varies, None]
            by_curve.append((curve, lost, np.fmax.reduce(gap, axis=0, initial=0)))

        if acceleration is not None:
            levels = bca_levels(values, estimate[cells], acceleration[cells], tail)
            limits = quantiles(values, levels)
        elif options.ci not in ("percentile", "basic"):
            limits = np.full((len(cells), 2), np.nan)
        elif missing is not None:
            limits = quantiles(values, np.array([[tail, 1 - tail]]))
        else:
            limits = tail_quantiles(values, tail)
        if lowest is not None:
            limits[:, :1] = quantiles(lowest, np.array([[tail]]))
        return np.column_stack([std_error, limits]), by_curve

    known = drawn[0].known
    table = np.full((len(distinct), 3), np.nan) if known is None else known
    left, step = np.flatnonzero(np.isnan(table[:, 0])), max(_VALUES_IN_CACHE // n_boot, 1)
    blocks = [left[first : first + step] for first in range(0, len(left), step)]
    found = in_threads(lambda rows: block(distinct[rows]), blocks)
    for rows, (own, by_curve) in zip(blocks, found, strict=True):
        table[rows] = own
        for curve, lost, far in by_curve:
            undefined[curve] |= lost
            np.maximum(distance[curve], far, out=distance[curve])
    std_error, lower, upper = table.T.take(np.cumsum(is_new) - 1, axis=1)
    return Summary(estimate, std_error, lower, upper, undefined, distance)


def from_summaries(
    summaries: Sequence[Summary], scale: Scale, options: Options
) -> dict[str, Float[np.ndarray, "curve point"]]:
    """The `interval_columns`, from the summaries of one block of points after another."""
    n_curves, band_width = len(summaries[0].distance), None
    estimate, std_error, *ends = (
        xp.hstack([x[k].reshape(n_curves, -1) for x in summaries]) for k in range(4)
    )
    if options.band:
        undefined = reduce(xp.logical_or, (x.undefined for x in summaries))
        distance = xp.where(undefined, xp.nan, reduce(xp.maximum, (x.distance for x in summaries)))
        band_width = sorted_quantiles(distance, xp.array([[options.level]]))
    return interval_columns(estimate, std_error, scale, options, ends, band_width)
