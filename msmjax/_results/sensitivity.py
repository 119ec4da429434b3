"""Estimates along a departure from the assumptions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from msmjax._results.curve_plots import Chart, plot_curves
from msmjax._results.result import MOST_PRINTED_ROWS, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sensitivity(Result):
    """Estimates, limits and derivatives at each gamma or shift. With `versus`, printing shows
    the tipping points."""

    def __init__(
        self,
        title: str,
        frame: pd.DataFrame,
        notes: Sequence[str],
        parameter: str,
        tipping: pd.DataFrame | None,
    ) -> None:
        super().__init__(title, frame, notes)
        self._parameter, self._tipping = parameter, tipping

    def tipping_points(self) -> pd.DataFrame:
        """A row per difference between groups: its estimate, limits and significance at 0, then
        `vanishes_at` and `not_significant_at`, the values nearest to 0 at which the estimate,
        or its nearer limit, reaches zero. NaN if that does not happen within the values given."""
        if self._tipping is None:
            raise ValueError("Tipping points are about a difference. Give by= and versus=.")
        return self._tipping.copy()

    def _excerpt(self) -> pd.DataFrame:
        if self._tipping is not None:
            return self._tipping
        frame, values = self._frame, self._frame[self._parameter]
        if len(frame) > MOST_PRINTED_ROWS:
            frame = frame[values.isin([values.min(), 0, values.max()])]
        return frame.head(3 * MOST_PRINTED_ROWS)

    def _printed(self) -> tuple[pd.DataFrame, list[str]]:
        table, footer = super()._printed()
        if self._tipping is None:
            return table, footer
        values = self._frame[self._parameter]
        return table.replace("nan", ""), [
            f"Tipping points in {self._parameter}; a blank is none from {values.min():g} to "
            f"{values.max():g}. to_frame() or --out gives the estimates along the way."
        ]

    def plot(self) -> "Figure":
        """A panel per transition, with the parameter on the axis; groups and times overlaid."""
        frame, compared = self._frame, self._tipping is not None
        label = "difference in probability" if compared else "estimate"
        panels = "from_state", "to_state"
        chart = Chart(self._parameter, label, panels=panels, floor=None, whole_curves=False)
        keys = list(frame.columns[: frame.columns.get_loc("from_state")])
        figure = plot_curves(frame, self.title, chart, keys)
        for panel in figure.axes if compared else ():
            panel.axhline(0, color="#666666", linestyle=":", linewidth=1)
        return figure
