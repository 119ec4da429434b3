"""Curves with standard errors and limits."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np
import pandas as pd

from msmjax._results.curve_plots import Chart, plot_curves, plot_stacked
from msmjax._results.result import MOST_PRINTED_ROWS, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Joint(Protocol):
    """What can work out how the rows of a result vary together. It holds the data."""

    def replicates(self) -> np.ndarray: ...

    def covariance(self, std_error: np.ndarray) -> np.ndarray: ...


class Estimates(Result):
    """Estimates by group and time. Print it, or use `to_frame`, `plot`, `diagnostics`, `save`,
    `replicates` and `covariance`."""

    _joint: Joint | None = None

    def __init__(
        self,
        title: str,
        frame: pd.DataFrame,
        notes: Sequence[str],
        chart: Chart,
        groups: Sequence[str],
        diagnostics: Sequence[Mapping[str, Hashable]],
        joint: Joint | None = None,
    ) -> None:
        super().__init__(title, frame, notes)
        self._chart, self._groups, self._diagnostics = chart, list(groups), diagnostics
        self._joint = joint

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds neither the subjects' data nor a user's code, which may not pickle."""
        return vars(self) | {"_joint": None}

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict) -> Self:
        other = copy.copy(self)
        vars(other).update(copy.deepcopy(self.__getstate__(), memo), _joint=self._joint)
        return other

    def _joint_for(self, what: str) -> Joint:
        if self._joint is None:
            raise ValueError(
                f"This result cannot give its {what}. It was either unpickled, and so has no "
                "data, or its errors come from a model's coefficients. For an unpickled one, "
                "run the analysis again."
            )
        return self._joint

    def replicates(self) -> pd.DataFrame:
        """The bootstrap replicates behind the standard errors, which are drawn again on each call.

        Returns:
            A row for each replicate. Column k belongs to row k of `to_frame()`. A replicate is
            NaN where it is undefined.

        Raises:
            ValueError: The result has no bootstrap, was unpickled, or would give over 100 million
                numbers.

        >>> import msmjax as msm
        >>> fit = msm.state_occupation(msm.datasets.colon(), times=[730], n_boot=200)
        >>> fit.replicates().shape
        (200, 3)
        """
        table = self._joint_for("replicates").replicates()
        return pd.DataFrame(table, columns=self._frame.index, copy=False).rename_axis("replicate")

    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates, from the replicates or from the influence values.

        Returns:
            A square table in the order of the rows of `to_frame()`, whose diagonal is the square of
            std_error. Between groups it is 0, unless they share clusters or the group of `versus`.

        Raises:
            ValueError: The result has no errors, has plug-in errors that differ from those of the
                influence values, was unpickled, or would give over 100 million numbers.

        >>> import msmjax as msm
        >>> fit = msm.cumulative_incidence(msm.datasets.colon(), state=2, times=[365, 730])
        >>> (1e4 * fit.covariance()).round(2).to_numpy().tolist()
        [[1.96, 1.58], [1.58, 2.55]]
        """
        joint, rows = self._joint_for("covariance"), self._frame.index
        table = joint.covariance(self._frame["std_error"].to_numpy())
        return pd.DataFrame(table, rows, rows, copy=False)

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
