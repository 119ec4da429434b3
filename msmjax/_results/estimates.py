"""Curves with standard errors and limits."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msmjax._results.curve_plots import Chart, plot_curves, plot_stacked
from msmjax._results.result import MOST_PRINTED_ROWS, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimates(Result):
    """Estimates by group and time. Print it, or use `to_frame`, `plot`, `diagnostics`, `save`."""

    def __init__(
        self,
        title: str,
        frame: pd.DataFrame,
        notes: Sequence[str],
        chart: Chart,
        groups: Sequence[str],
        diagnostics: Sequence[Mapping[str, Hashable]],
    ) -> None:
        super().__init__(title, frame, notes)
        self._chart, self._groups, self._diagnostics = chart, list(groups), diagnostics

    def diagnostics(self) -> pd.DataFrame:
        """A row per group and s: the replicates drawn, those undefined somewhere, those in which
        a presmoother fell back, and the `FitStatus` of the sample itself. With `given`, also the
        bandwidth and the effective sample size."""
        return pd.DataFrame(self._diagnostics)

    def plot(self, *, along: str | None = None) -> "Figure":
        """Curves with their limits: a panel per transition or state, groups overlaid.

        Whole curves run to the end of each group's follow-up. Chosen times are drawn as points.

        Args:
            along: the covariate of `given`, to put it on the axis. That is the default when it
                has more values than there are times.
        """
        chart, frame = self._chart, self._frame
        if along is None and chart.given and chart.x:
            along = chart.given if frame[chart.given].nunique() > frame[chart.x].nunique() else None
        if along not in (None, chart.given):
            raise ValueError(f"along={along!r} must be the covariate that was passed in given=.")
        return plot_curves(frame, self.title, chart, self._groups, along)

    def _excerpt(self) -> pd.DataFrame:
        """Every curve at a few of its points, spread over the axis."""
        frame, axis = self._frame, self._chart.x
        if len(frame) <= MOST_PRINTED_ROWS or axis is None:
            return super()._excerpt()
        group = frame.groupby(self._groups or np.zeros(len(frame)), sort=False, observed=True)[axis]
        rank, points = group.rank(method="dense"), group.transform("nunique")
        curves = (rank == 1).sum()
        shown = np.clip(MOST_PRINTED_ROWS // curves, 1, 5)
        chosen = rank * shown // points > (rank - 1) * shown // points
        return frame[chosen].head(3 * MOST_PRINTED_ROWS)


class Occupation(Estimates):
    """State occupation probabilities, which can also be drawn stacked."""

    def plot(self, *, along: str | None = None, stacked: bool | None = None) -> "Figure":
        """The states stacked, a panel per group; or, with `stacked=False`, curves with limits.

        Chosen times are drawn as bars.
        """
        if stacked is None:
            whole = self._frame["time"].nunique() > 1 and "versus" not in self._groups
            stacked = whole and along is None
        if stacked:
            return plot_stacked(self._frame, self.title, self._chart, self._groups)
        return super().plot(along=along)
