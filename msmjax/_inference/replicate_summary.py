"""Standard errors, limits and band widths from bootstrap replicates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from msmjax._backend.threads import in_threads
from msmjax._inference.bootstrap import Replicates
from msmjax._inference.options import Options
from msmjax._inference.quantiles import Rows, quantiles, tail_quantiles

Cells = Float[np.ndarray, " cell"]
_VALUES_IN_CACHE = 200_000
# Differences below this are rounding, not sampling variation.
_ROUNDING = 1e-12


class Summary(NamedTuple):
    estimate: Cells
    std_error: Cells
    # Percentile or BCa limits; NaN if the options need neither.
    lower: Cells
    upper: Cells
    # Whether a replicate is undefined somewhere on a curve where the estimate is defined.
    undefined: Bool[np.ndarray, "curve replicate"]
    # The largest standardised distance from the estimate along each curve, for bands.
    distance: Float[np.ndarray, "curve replicate"]

    def with_complement(self, total: float) -> "Summary":
        """With one more curve: `total` less the last."""
        last = slice(-(len(self.estimate) // len(self.distance)), None)
        estimate, std_error, lower, upper = (column[last] for column in self[:4])
        more = total - estimate, std_error, total - upper, total - lower
        rows = self.undefined[-1:], self.distance[-1:]
        return Summary(*map(np.concatenate, zip(self, (*more, *rows), strict=True)))


def _bca_levels(values: Rows, estimate: Cells, acceleration: Cells, tail: float) -> Rows:
    """Efron (1987). Replicates equal to the estimate count half, since these are step functions."""
    from scipy.special import ndtr, ndtri

    gap = values - estimate[:, None]
    defined = np.maximum((~np.isnan(gap)).sum(axis=1), 1)
    below = (gap < -_ROUNDING).sum(axis=1) + (np.abs(gap) <= _ROUNDING).sum(axis=1) / 2
    bias = ndtri(np.clip(below, 0.5, defined - 0.5) / defined)[:, None]
    shifted = bias + ndtri([[tail, 1 - tail]])
    return ndtr(bias + shifted / np.maximum(1 - acceleration[:, None] * shifted, 1e-12))


def _spread(values: Rows) -> tuple[Cells, Bool[np.ndarray, "cell replicate"] | None]:
    """The standard deviation of each row's defined values, and the undefined ones, if any."""
    size = values.shape[1]
    total, squares = np.einsum("cr->c", values), np.vecdot(values, values)
    variance = (squares - total * total / size) / (size - 1)
    # That difference loses its digits where the spread is small beside the mean.
    doubtful = np.flatnonzero(~(variance * size >= 1e-6 * squares))
    if len(doubtful):
        rows = values[doubtful]
        known = ~np.isnan(rows)
        defined = known.sum(axis=1)
        gap = np.where(known, rows - np.fmax.reduce(rows, axis=1, keepdims=True), 0)
        centred = np.einsum("cr,cr->c", gap, gap) - gap.sum(axis=1) ** 2 / np.maximum(defined, 1)
        variance[doubtful] = np.maximum(centred, 0) / np.where(defined > 1, defined - 1, np.nan)
    return np.sqrt(variance), np.isnan(values) if np.isnan(total).any() else None


def summarise(
    terms: Sequence[tuple[float, Replicates]],
    n_curves: int,
    options: Options,
    acceleration: Cells | None,
) -> Summary:
    """Summarise a signed sum of independent bootstraps: one group, or a difference of two."""
    estimate = np.asarray(sum(sign * replicates.estimate for sign, replicates in terms))
    is_new = np.logical_or.reduce([replicates.is_new for _, replicates in terms])
    distinct, n_boot = np.flatnonzero(is_new), terms[0][1].n_boot
    n_points, tail = len(estimate) // n_curves, (1 - options.level) / 2
    undefined = np.zeros((n_curves, n_boot), bool)
    distance = np.zeros((n_curves, n_boot))

    def block(cells: np.ndarray) -> tuple[np.ndarray, list[tuple]]:
        values = terms[0][1].at(cells)
        for sign, replicates in terms[1:]:
            values += sign * replicates.at(cells)
        std_error, missing = _spread(values)

        by_curve = []
        for curve in np.unique(cells // n_points) if missing is not None or options.band else ():
            on_curve = (cells // n_points == curve) & ~np.isnan(estimate[cells])
            varies = on_curve & (std_error > _ROUNDING)
            lost = False if missing is None else missing[on_curve].any(axis=0)
            gap = np.abs(values[varies] - estimate[cells[varies], None]) / std_error[varies, None]
            by_curve.append((curve, lost, np.fmax.reduce(gap, axis=0, initial=0)))

        if acceleration is not None:
            limits = quantiles(
                values, _bca_levels(values, estimate[cells], acceleration[cells], tail)
            )
        elif options.ci not in ("percentile", "basic"):
            limits = np.full((len(cells), 2), np.nan)
        elif missing is not None:
            limits = quantiles(values, np.array([[tail, 1 - tail]]))
        else:
            limits = tail_quantiles(values, tail)
        return np.column_stack([std_error, limits]), by_curve

    step = max(_VALUES_IN_CACHE // n_boot, 1)
    tables = []
    for table, by_curve in in_threads(block, np.split(distinct, range(step, len(distinct), step))):
        tables.append(table)
        for curve, lost, far in by_curve:
            undefined[curve] |= lost
            np.maximum(distance[curve], far, out=distance[curve])
    std_error, lower, upper = np.concatenate(tables).T.take(np.cumsum(is_new) - 1, axis=1)
    return Summary(estimate, std_error, lower, upper, undefined, distance)
