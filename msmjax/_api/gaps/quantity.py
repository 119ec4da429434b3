"""An x by y grid as a quantity for the engine: one curve, whose points number the cells."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmjax._api.estimand import Quantity
from msmjax._api.gaps.cohort import GapCohort
from msmjax._api.gaps.observed import Axis
from msmjax._backend.capacity import padded, reserve
from msmjax._backend.keys import Seed
from msmjax._data.histories import Histories
from msmjax._estimators.gaps import (
    GapBeran,
    GapConditionalKaplanMeier,
    GapEstimator,
    GapLin,
    GapValues,
    gap_name_of,
)
from msmjax._estimators.gaps.windows import BLOCK
from msmjax._estimators.statistic import Statistic
from msmjax._inference.groups import Labels, within
from msmjax._inference.inference import Points
from msmjax._results.curve_plots import Chart
from msmjax._results.gap_estimates import GapEstimates

KINDS = {
    "joint": ("Joint distribution of the gap times", "P(T1 ≤ x, T2 ≤ y)"),
    "marginal": ("Marginal distribution of the second gap", "P(T2 ≤ y)"),
    "conditional": ("Distribution of the second gap given the first", "P(T2 ≤ y | T1 ≤ x)"),
}
_CELL = "cell of the grid"
# The engine allows this many floats per subject for a cost of 1.
_FLOATS_PER_ROW = 24
# About a second of work.
_STEPS_PER_CALL = 5e7


def _room(values: Axis) -> Axis:
    """Padded little, since each value can cost a pass over the data."""
    size = len(values)
    return padded(values, 1 << (size - 1).bit_length() if size < 8 else -(-size // 8) * 8, np.inf)


class GapGrid(Quantity[GapCohort]):
    axis = _CELL
    whole_curves = False
    # The values of x are every step of the estimate along x.
    whole_x = False

    def __init__(
        self, estimator: GapEstimator, kind: str, x: Axis, y: Axis, n_subjects: int, n_pairs: int
    ) -> None:
        self.estimator, self.kind, self.x, self.y = estimator, kind, x, y
        title, formula = KINDS[kind]
        self.title = f"{title}, method {gap_name_of(estimator)}"
        self.chart, self.curves = Chart("y", formula, overlays=("x",)), {}
        self.needs_counts = getattr(estimator, "needs_counts", False)
        self.notes = []
        self._windows: list[tuple[Labels, float]] = []

        floats, passes = 6 * len(x) * len(y), 1
        if isinstance(estimator, GapBeran):
            passes = min(estimator.resolution, n_pairs)
            floats += passes * (8 * BLOCK + 3 * len(y) + 3 * len(x) + 3 * n_pairs // BLOCK)
        elif isinstance(estimator, GapConditionalKaplanMeier | GapLin):
            passes = len(y if isinstance(estimator, GapLin) else x)
        self.cost = 1 + floats / (_FLOATS_PER_ROW * max(n_subjects, 100))
        # Replicates in one call, if the usual number would keep Ctrl-C waiting.
        affordable = max(int(_STEPS_PER_CALL / max(passes * n_pairs, 1)), 1)
        self.chunk_size = 1 << affordable.bit_length() - 1 if affordable < 8 else None

    def prepare(
        self, data: Histories, seed: Seed, precision: str, tie_breakers: Sequence[np.ndarray]
    ) -> GapCohort:
        return GapCohort.of(data, self.estimator, seed, precision, tie_breakers)

    def points(self, subjects: GapCohort, case: Labels, where: Labels) -> Points:
        if isinstance(estimator := subjects.estimator, GapBeran):
            self._note_window(estimator, subjects, where)
        self.notes += subjects.observed.check_follow_up(self.x, self.y, where)
        return np.arange(len(self.x) * len(self.y), dtype=float)

    def _note_window(self, estimator: GapBeran, subjects: GapCohort, where: Labels) -> None:
        width = np.asarray(estimator.bandwidth).item()
        text = f"variant {estimator.variant}, first gaps within {width:.4g} of each other"
        if getattr(self.estimator, "bandwidth", None) is None:
            text += f" (chosen from {estimator.resamples:,} resamples)"
        if len(np.unique(subjects.observed.first)) > estimator.resolution:
            text += f", grouped into {estimator.resolution:,} values"
        self.notes.append(f"Window{within(where)}: {text}")
        self._windows.append((where, width))

    def statistic(self, subjects: GapCohort, case: Labels, points: Points) -> Statistic:
        x, y = _room(self.x), _room(self.y)
        row, column = np.divmod(points.astype(np.int32), len(self.y))
        cells = row * len(y) + column
        arrays: tuple[Any, Any, Any] = (
            x,
            y,
            padded(cells, *reserve("gaps", [len(cells)], slack=100)),
        )
        conditional = self.kind == "conditional"
        return GapValues(subjects.estimator, subjects.gaps, *arrays, conditional=conditional)

    def why_undefined(self, subjects: GapCohort, case: Labels, curves: list[int]) -> str | None:
        return "the estimated share with a first gap of at most x is not positive"

    def result(
        self,
        title: str,
        frame: pd.DataFrame,
        notes: Sequence[str],
        chart: Chart,
        groups: Sequence[str],
        diagnostics: Sequence[Mapping[str, Hashable]],
    ) -> GapEstimates:
        """The engine's result, with x and y in place of the numbers of the cells."""
        row, column = np.divmod(frame.pop(_CELL).to_numpy(int), len(self.y))
        frame.insert(len(groups), "y", self.y[column])
        if self.kind != "marginal":
            frame.insert(len(groups), "x", self.x[row])
        for where, width in self._windows:
            diagnostics = [
                {**entry, "window": width} if where.items() <= entry.items() else entry
                for entry in diagnostics
            ]
        chart = replace(chart, whole_overlays=self.whole_x)
        return GapEstimates(title, frame, notes, chart, groups, diagnostics)
