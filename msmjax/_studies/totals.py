"""What is kept of a range of replicates. Its size does not depend on their number."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import updated
from msmjax._core.statistic import FitStatus, Status
from msmjax._studies.procedure import Rules

# Sums over the replicates that are defined in a cell. An error is the estimate less the truth,
# or the estimate itself without one. `paired` multiplies its square by that of the first method
# that estimates the same.
MOMENTS = ("defined", "error", "error2", "error3", "error4", "absolute", "paired")
# Sums over the replicates that have a confidence interval in a cell.
INTERVALS = ("intervals", "covered", "width", "width2")
# Over those with a standard error, with a p-value, and with a band around the cell's curve.
LATER_SUMS = ("with_se", "se2", "se4", "tests", "rejected", "bands", "band_covered")
SUMS = MOMENTS + INTERVALS + LATER_SUMS
# Replicates in which a fit was degenerate, and in which one did not converge.
FITS = ("fallbacks", "not_converged")
# What an analysis can give for a cell besides its estimate.
UNCERTAINTY = ("std_error", "lower", "upper", "p_value", "band_lower", "band_upper")
# A limit that misses the truth by rounding alone covers it, as at t = s.
_ROUNDING = {"float64": 1e-10, "float32": 1e-6}

Sums = Float[np.ndarray, "method sum cell"]
# "estimate", and any of `UNCERTAINTY`.
Columns = dict[str, Float[np.ndarray, "data cell"]]


def moment_terms(
    own: Float[Array, "data cell"], other: Float[Array, "data cell"], centre: Array, wanted: Array
) -> list[Float[Array, "data cell"]]:
    """Each wanted data set's terms of `MOMENTS`."""
    error, other = (xp.where(wanted & xp.isfinite(x), x - centre, 0) for x in (own, other))
    square, defined = error * error, (wanted & xp.isfinite(own)).astype(float)
    powers = [defined, error, square, square * error, square * square]
    return [*powers, xp.abs(error), square * other * other]


def uncertainty_terms(columns: Columns, rules: Rules) -> dict[str, Float[Array, "data cell"]]:
    """The terms of the other sums."""
    defined, terms = xp.isfinite(columns["estimate"]), Columns()
    truth, slack = rules.truth[None], _ROUNDING[rules.options.precision]

    def interval(lower: Array, upper: Array) -> tuple[Array, Array]:
        exists = defined & ~xp.isnan(lower) & ~xp.isnan(upper)
        return exists, exists & (lower - slack <= truth) & (truth <= upper + slack)

    if "std_error" in columns:
        terms["with_se"] = defined & xp.isfinite(columns["std_error"])
        terms["se2"] = xp.where(terms["with_se"], columns["std_error"] ** 2, 0)
        terms["se4"] = terms["se2"] ** 2
        terms["intervals"], terms["covered"] = interval(columns["lower"], columns["upper"])
        terms["width"] = xp.where(terms["intervals"], columns["upper"] - columns["lower"], 0)
        terms["width2"] = terms["width"] ** 2
    if "p_value" in columns:
        terms["tests"] = defined & ~xp.isnan(columns["p_value"])
        terms["rejected"] = terms["tests"] & (columns["p_value"] <= 1 - rules.options.level + 1e-12)
    if rules.curve is not None and "band_lower" in columns:
        both = interval(columns["band_lower"], columns["band_upper"])
        for name, holds in zip(("bands", "band_covered"), both, strict=True):
            everywhere = xp.ones((rules.n_curves, len(holds)), xp.int8)
            everywhere = updated(everywhere, rules.curve, "min", holds.T.astype(xp.int8))
            terms[name] = everywhere[rules.curve].T > 0
    return terms


def fit_terms(status: Status) -> Int[Array, " 2"]:
    """The `FITS` of some data sets."""
    return xp.count_nonzero(xp.stack([status, status & FitStatus.NOT_CONVERGED.value]), axis=1)


class Kept(NamedTuple):
    """Estimates as a device gave them. Most studies never need them put in order."""

    parts: list[Float[Array, "data cell"]]
    cells: Int[np.ndarray, " cell"]
    n_data: int
    uncertainty: Columns

    @staticmethod
    def of(columns: Columns, n_data: int) -> "Kept":
        estimate = columns["estimate"]
        others = {name: x for name, x in columns.items() if name != "estimate"}
        return Kept([estimate], np.arange(estimate.shape[1]), n_data, others)

    def on_host(self) -> "Kept":
        parts = [np.asarray(part)[: self.n_data] for part in self.parts]
        others = {name: x[: self.n_data] for name, x in self.uncertainty.items()}
        return self._replace(parts=parts, uncertainty=others)

    def column(self, name: str) -> Float[np.ndarray, "cell replicate"]:
        if name == "estimate":
            return np.concatenate(self.parts, axis=1, dtype=float)[: self.n_data].T[self.cells]
        if name in self.uncertainty:
            return self.uncertainty[name][: self.n_data].T
        return np.full((len(self.cells), self.n_data), np.nan)


@dataclass
class Totals:
    # A method that has fewer cells than another has zeros after its own.
    sums: Sums
    fits: Int[np.ndarray, "method 2"]
    n_cells: Sequence[int]
    # The estimates of the study's first replicates, in runs, by the number of each run's first.
    kept: dict[int, list[Kept]] = field(default_factory=dict)

    @staticmethod
    def empty(n_cells: Sequence[int]) -> "Totals":
        sums = np.zeros((len(n_cells), len(SUMS), max(n_cells)))
        return Totals(sums, np.zeros((len(n_cells), len(FITS)), np.int64), n_cells)

    def add(self, other: "Totals") -> None:
        self.sums += other.sums
        self.fits += other.fits
        self.kept |= other.kept

    def among(self, methods: list[int]) -> "Totals":
        """Of some methods that have the same cells."""
        if len(methods) == len(self.n_cells):
            return self
        n_cells = [self.n_cells[method] for method in methods]
        kept = {first: [runs[method] for method in methods] for first, runs in self.kept.items()}
        return Totals(self.sums[methods, :, : n_cells[0]], self.fits[methods], n_cells, kept)

    def of(self, name: str) -> Float[np.ndarray, "method cell"]:
        return self.sums[:, SUMS.index(name)]

    def has(self, name: str) -> bool:
        """Whether any method kept this column of `UNCERTAINTY`."""
        return any(name in run.uncertainty for runs in self.kept.values() for run in runs)

    def column(self, method: int, name: str = "estimate") -> Float[np.ndarray, "cell replicate"]:
        runs = [self.kept[first][method].column(name) for first in sorted(self.kept)]
        return np.concatenate([np.empty((self.n_cells[method], 0)), *runs], axis=1)
