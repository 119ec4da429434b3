"""The result of a simulation study."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from msmjax._base.errors import FitWarning, warn
from msmjax._inference.quantiles import quantiles
from msmjax._results.result import Result
from msmjax._results.study_plots import plot_statistic, plot_study
from msmjax._results.study_statistics import Outcome, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PRINTED_ROWS = 60
_STATISTICS = ("bias", "variance", "mse", "l1", "undefined", "efficiency", "coverage", "width")


class Study(Result):
    """Print it, or use `to_frame`, `integrated`, `oscillation_limits`, `plot` and `save`.

    A column that ends in `_se` is a Monte Carlo standard error.
    """

    def __init__(
        self,
        title: str,
        about: str,
        limits: str | None,
        methods: Sequence[str],
        labels: dict[str, Any],
        axis: str,
        width: Float[np.ndarray, " cell"],
        outcomes: Sequence[Outcome],
        level: float,
    ) -> None:
        self._methods, self._labels, self._axis, self._width = methods, labels, axis, width
        self._outcomes, self._level, self._has_limits = outcomes, level, limits is not None
        frame = self._stacked(labels, [o.pointwise(limits=self._has_limits) for o in outcomes])
        super().__init__(title, frame, [about, *filter(None, [limits]), *self._findings()])

    def _stacked(self, labels: dict[str, Any], tables: Sequence[Table]) -> pd.DataFrame:
        """Rows run through the methods, then the sample sizes, then the labels."""
        shape = (len(self._methods), len(tables), len(next(iter(labels.values()))))
        method, size, row = np.indices(shape).reshape(3, -1)
        columns = {"method": pd.Index(self._methods)[method]}
        columns["n"] = np.array([outcome.n for outcome in self._outcomes])[size]
        columns |= {name: values[row] for name, values in labels.items()}
        columns |= {name: np.stack([t[name] for t in tables], 1).ravel() for name in tables[0]}
        return pd.DataFrame(columns, copy=False)

    def _findings(self) -> list[str]:
        notes = []
        if np.isnan(self._outcomes[0].truth).all():
            notes.append("The scenario has no truth here, so errors and coverage are NaN.")
        for outcome in self._outcomes:
            fewest = outcome.totals.of("defined").min(axis=1)
            for name, defined, fits in zip(self._methods, fewest, outcome.totals.fits, strict=True):
                counts = {
                    "undefined at some point in up to": outcome.replicates - int(defined),
                    "a presmoothing fit fell back in": fits[0],
                    "one did not converge, and the raw flags were used, in": fits[1],
                }
                if found := [f"{what} {count:,}" for what, count in counts.items() if count]:
                    notes.append(f"{name}, n = {outcome.n}: {'; '.join(found)} data sets.")
                if fits[1]:
                    warn(notes[-1], FitWarning)
        return notes

    @cached_property
    def _integrated(self) -> pd.DataFrame:
        labels = {name: values for name, values in self._labels.items() if name != self._axis}
        curve = pd.DataFrame(labels).groupby(list(labels), sort=False).ngroup().to_numpy()
        first = np.unique(curve, return_index=True)[1]
        uncertain = None
        if self._has_limits:
            at_s = self._axis == "time" and self._labels["time"] == self._labels["s"]
            uncertain = ~np.broadcast_to(at_s, curve.shape)
        tables = [outcome.integrated(curve, self._width, uncertain) for outcome in self._outcomes]
        return self._stacked({name: values[first] for name, values in labels.items()}, tables)

    def integrated(self) -> pd.DataFrame:
        """A row per curve: MSE, absolute bias, variance and L1, summed times the grid's step.

        The sum is over t, over y for gap times, or over the covariate if `given` has several
        values. `undefined` is the largest share along the curve; coverage and width are means.
        """
        if np.isnan(self._width).all():
            raise ValueError(f"Integrating needs at least two values of {self._axis}.")
        return self._integrated.copy()

    def oscillation_limits(self) -> pd.DataFrame:
        """The central `level` range of the estimates at each point, over the first data sets."""
        levels = np.array([[1 - self._level, 1 + self._level]]) / 2
        tables = []
        for outcome in self._outcomes:
            kept = map(outcome.totals.estimates, range(len(self._methods)))
            limits = np.stack([quantiles(estimates, levels) for estimates in kept])
            tables.append({"lower": limits[..., 0], "upper": limits[..., 1]})
        return self._stacked(self._labels, tables)

    def plot(self, *, statistic: str | None = None, n: int | None = None) -> "Figure":
        """The truth, and each method's mean and oscillation limits: a panel per curve.

        Args:
            statistic: A column such as "mse" or "coverage", to draw that with its error instead.
            n: The sample size to show; by default the largest.
        """
        sizes = [outcome.n for outcome in self._outcomes]
        choices = [name for name in _STATISTICS if name in self._frame]
        if n not in (None, *sizes):
            raise ValueError(f"n={n!r} is not in the study, which has {sizes}.")
        if statistic not in (None, *choices):
            raise ValueError(f"statistic={statistic!r} is unknown. Use one of {choices}.")
        n, keys = n or sizes[-1], [name for name in self._labels if name != self._axis]
        frame, title = self._frame[self._frame["n"] == n], f"{self.title}, n = {n}"
        if statistic is not None:
            return plot_statistic(frame, title, self._axis, keys, statistic)
        frame = frame.join(self.oscillation_limits()[["lower", "upper"]])
        return plot_study(frame, title, self._axis, keys, self._level)

    def _printed(self) -> tuple[pd.DataFrame, list[str]]:
        if len(self._frame) <= _MOST_PRINTED_ROWS or np.isnan(self._width).all():
            table, footer = Result("", _brief(self._frame))._printed()
            return table, [*footer, "to_frame() or --out adds the Monte Carlo errors."]
        table, _ = Result("", _brief(self._integrated))._printed()
        return table, [
            f"Integrated over {self._axis}: {len(table):,} of {len(self._integrated):,} curves. "
            "integrated() has all, with Monte Carlo errors, and to_frame() each point."
        ]


def _brief(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[[name for name in frame if not name.endswith("_se")]]
