"""Estimates on a grid of two gap times."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msmjax._results.curve_plots import parts, plot_curves
from msmjax._results.estimates import Estimates
from msmjax._results.surface_plots import plot_surfaces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLES = ("curves", "contour", "heatmap")
_MOST_CURVES = 6
_MOST_PRINTED_ROWS = 60


def _thinned(frame: pd.DataFrame, column: str, most: int) -> pd.DataFrame:
    """The rows at up to `most` evenly spread values of a column, the last among them."""
    if column not in frame:
        return frame
    values = np.unique(frame[column])
    positions = np.ceil(np.arange(1, most + 1) * len(values) / most).astype(int) - 1
    return frame[frame[column].isin(values[positions])] if len(values) > most else frame


class GapEstimates(Estimates):
    """A gap-time distribution. Print it, or use `to_frame`, `plot`, `diagnostics`, `save`."""

    def _distinct(self, column: str | None) -> int:
        return self._frame[column].nunique() if column in self._frame else 1

    def plot(self, *, along: str | None = None, style: str | None = None) -> "Figure":
        """Curves with their limits, or a map of the grid with a panel per group.

        Args:
            along: the axis of the curves: "y", "x" or the covariate of `given`. By default it is
                y, unless the covariate has more values or there is a single y.
            style: "curves", "contour" or "heatmap". By default, a heat map if x and y both have
                more than six values. Curves are drawn for up to six values of x or y.
        """
        chart, frame, n_x, n_y = self._chart, self._frame, self._distinct("x"), self._distinct("y")
        axes = [name for name in ("y", "x", chart.given) if name in frame]
        if style not in (None, *_STYLES):
            raise ValueError(f"style={style!r} is unknown. Use one of {', '.join(_STYLES)}.")
        if along not in (None, *axes):
            raise ValueError(f"along={along!r} must be one of {', '.join(map(str, axes))}.")
        if style is None:
            style = "heatmap" if along is None and min(n_x, n_y) > _MOST_CURVES else "curves"
        if style != "curves":
            if along is not None:
                raise ValueError("along only applies to style='curves'.")
            return plot_surfaces(frame, self.title, chart, self._groups, contour=style == "contour")
        if along is None:
            by_covariate = self._distinct(chart.given) > max(n_y, n_x)
            along = chart.given if by_covariate else "x" if n_y == 1 < n_x else "y"
        others = tuple(name for name in ("x", "y") if name != along and name in frame)
        for name in others:
            frame = _thinned(frame, name, _MOST_CURVES)
        groups = [name for name in self._groups if name != along]
        crowded = any(frame[name].nunique() > 1 for name in others)
        if crowded and 1 < len(parts(frame, groups)) <= _MOST_CURVES:
            chart, groups = replace(chart, panels=tuple(groups)), []
        if along == chart.given:
            chart = replace(chart, x=None, overlays=others)
            return plot_curves(frame, self.title, chart, groups, along)
        whole = chart.whole_curves if along == "y" else chart.whole_overlays
        chart = replace(chart, x=along, overlays=others, whole_curves=whole)
        return plot_curves(frame[np.isfinite(frame[along])], self.title, chart, groups)

    def _excerpt(self) -> pd.DataFrame:
        """Every group at a few values of x and y."""
        frame = self._frame
        if len(frame) <= _MOST_PRINTED_ROWS:
            return frame
        n_x, n_y = self._distinct("x"), self._distinct("y")
        room = max(_MOST_PRINTED_ROWS * n_x * n_y // len(frame), 1)
        shown_x = min(n_x, max(int(room**0.5), room // n_y), 5)
        shown = _thinned(_thinned(frame, "x", shown_x), "y", min(room // shown_x, 10))
        return shown.head(3 * _MOST_PRINTED_ROWS)
