"""The result of a simulation study, and its plots."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd
from jaxtyping import Float

from msmjax._base.choices import StudyStatistic
from msmjax._base.errors import FitWarning, warn
from msmjax._inference.replicate_summary import quantiles
from msmjax._results.curve_plots import caption, parts
from msmjax._results.figures import line_style, panel_grid, plain, shared_legend
from msmjax._results.result import MOST_PRINTED_ROWS, Result
from msmjax._results.study_statistics import Outcome, StatisticsByName

if TYPE_CHECKING:
    from matplotlib.figure import Figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
_MOST_PANELS = 64


def _panels(
    frame: pd.DataFrame, title: str, axis: str, keys: Sequence[str], label: str
) -> tuple["Figure", list[tuple["Axes", pd.DataFrame]]]:
    curves = parts(frame, keys)
    if len(curves) > _MOST_PANELS:
        raise ValueError(f"{len(curves):,} curves are too many for one plot. Use to_frame().")
    per_row = len(curves) // len(parts(frame, keys[:1]))
    figure, panels = panel_grid(len(curves), title, columns=per_row if 1 < per_row <= 6 else None)
    figure.supylabel(label, fontsize="medium")
    for panel, (labels, _) in zip(panels, curves, strict=True):
        panel.set_title(plain(caption(labels)), fontsize="medium")
        panel.set_xlabel(plain(axis))
    return figure, [(panel, rows) for panel, (_, rows) in zip(panels, curves, strict=True)]


def _by_method(rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    for index, (method, own) in enumerate(rows.groupby("method", sort=False)):
        yield str(method), own, line_style(index) | {"marker": "o" if len(own) < 4 else None}


def plot_study(
    frame: pd.DataFrame, title: str, axis: str, keys: Sequence[str], level: float
) -> "Figure":
    label = f"Mean and {100 * level:g}% oscillation limits"
    figure, panels = _panels(frame, title, axis, keys, label)
    entries = {}
    for panel, rows in panels:
        for method, own, style in _by_method(rows):
            (entries[method],) = panel.plot(own[axis], own["mean"], **style)
            thin: dict[str, Any] = style | {"linewidth": 0.7, "marker": style["marker"] and "_"}
            panel.plot(own[axis], own[["lower", "upper"]], **thin)
        if own["truth"].notna().any():
            cross = style["marker"] and "x"
            (entries["true value"],) = panel.plot(
                own[axis], own["truth"], color="black", linestyle=":", marker=cross
            )
    shared_legend(figure, entries)
    return figure


def plot_statistic(
    frame: pd.DataFrame, title: str, axis: str, keys: Sequence[str], statistic: str
) -> "Figure":
    has_error = f"{statistic}_se" in frame
    label = f"{statistic} ± 2 Monte Carlo errors" if has_error else statistic
    figure, panels = _panels(frame, title, axis, keys, label)
    entries = {}
    for panel, rows in panels:
        for method, own, style in _by_method(rows):
            values = own[statistic]
            (entries[method],) = panel.plot(own[axis], values, **style)
            if has_error:
                margin, shade = 2 * own[f"{statistic}_se"], {"color": style["color"], "alpha": 0.2}
                panel.fill_between(own[axis], values - margin, values + margin, lw=0, **shade)
    shared_legend(figure, entries)
    return figure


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
        labels: dict[str, np.ndarray],
        axis: str,
        width: Float[np.ndarray, " cell"],
        outcomes: Sequence[Outcome],
        level: float,
    ) -> None:
        self._methods, self._labels, self._axis, self._width = methods, labels, axis, width
        self._outcomes, self._level, self._has_limits = outcomes, level, limits is not None
        frame = self._stacked(labels, [o.pointwise(limits=self._has_limits) for o in outcomes])
        super().__init__(title, frame, [about, *filter(None, [limits]), *self._findings()])

    def _stacked(
        self, labels: dict[str, np.ndarray], tables: Sequence[StatisticsByName]
    ) -> pd.DataFrame:
        """Rows run through the methods, then the sample sizes, then the labels."""
        shape = (len(self._methods), len(tables), len(next(iter(labels.values()), [None])))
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
        curve = np.zeros(len(self._width), int)
        if labels:
            curve = pd.DataFrame(labels).groupby(list(labels), sort=False).ngroup().to_numpy()
        first = np.unique(curve, return_index=True)[1]
        uncertain = None
        if self._has_limits:
            at_s = self._axis == "time" and self._labels["time"] == self._labels.get("s")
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

    def plot(self, *, statistic: StudyStatistic | None = None, n: int | None = None) -> "Figure":
        """The truth, and each method's mean and oscillation limits: a panel per curve.

        Args:
            statistic: A column such as "mse" or "coverage", to draw that with its error instead.
            n: The sample size to show; by default the largest.
        """
        sizes = [outcome.n for outcome in self._outcomes]
        choices = [name for name in get_args(StudyStatistic) if name in self._frame]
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
        if len(self._frame) <= MOST_PRINTED_ROWS or np.isnan(self._width).all():
            table, footer = Result("", _brief(self._frame))._printed()
            return table, [*footer, "to_frame() or --out adds the Monte Carlo errors."]
        table, _ = Result("", _brief(self._integrated))._printed()
        return table, [
            f"Integrated over {self._axis}: {len(table):,} of {len(self._integrated):,} curves. "
            "integrated() has all, with Monte Carlo errors, and to_frame() each point."
        ]


def _brief(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[[name for name in frame if not name.endswith("_se")]]
