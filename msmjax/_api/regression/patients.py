"""The new patients of a prediction, the times asked for, and the frame of the answer."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from msmjax._base import limits
from msmjax._base.choices import as_numbers
from msmjax._base.errors import DataError, UndefinedWarning, listed, warned
from msmjax._base.tolerances import WITHIN_ROUNDING
from msmjax._core.graph import Graph
from msmjax._data.files.load import load
from msmjax._data.options import Options
from msmjax._inference.cohort import Times
from msmjax._models.collinearity import Aliasing
from msmjax._models.design import Design, Matrix
from msmjax._models.equations import arrow, used_columns
from msmjax._models.formula import find_column
from msmjax._results.curve_plots import Chart

CHART = Chart("time", "probability", panels=("from_state", "to_state"), start="identity")
_EVEN_STEPS = 100


def _as_frame(new_data: Any) -> pd.DataFrame:
    if isinstance(new_data, pd.Series):
        new_data = new_data.to_dict()
    if isinstance(new_data, Mapping):
        single = all(np.ndim(value) == 0 for value in new_data.values())
        new_data = [new_data] if single else dict(new_data)
    if isinstance(new_data, list | dict):
        try:
            return pd.DataFrame(new_data)
        except ValueError as error:
            raise DataError(f"The new patients do not make a table: {error}.") from None
    if isinstance(new_data, pd.DataFrame):
        return new_data.reset_index() if new_data.index.name == "id" else new_data
    return load(new_data, Options()).frame


def _who(ids: pd.Series, mask: np.ndarray) -> str:
    return f"new patient{'s' if mask.sum() > 1 else ''} {listed(ids[mask].tolist())}"


@dataclass(frozen=True, eq=False)
class Patients:
    # The column `patient`, then the covariates; no columns when none were given.
    labels: pd.DataFrame
    # One for each design.
    matrices: list[Matrix]

    def __len__(self) -> int:
        return len(self.labels)

    @staticmethod
    def of(new_data: Any, designs: Sequence[Design]) -> "Patients":
        needed = used_columns([design.formula for design in designs])
        if new_data is None and not needed:
            return Patients.unnamed([np.zeros((1, 0)) for _ in designs])
        if new_data is None:
            raise DataError(
                f"Give the new patients (--predict), with the columns {listed(needed, 20)}."
            )
        frame = _as_frame(new_data)
        if not len(frame):
            raise DataError("The table of new patients has no rows.")
        if not frame.columns.is_unique:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise DataError(f"The new patients have two columns {twice!r}. Remove one.")
        found = {name: find_column(name, list(frame.columns)) for name in [*needed, "id"]}
        if absent := [name for name in needed if found[name] is None]:
            raise DataError(f"The new patients lack the column {listed(absent, 20)}. Add it.")
        ids = pd.Series(range(1, len(frame) + 1)) if found["id"] is None else frame[found["id"]]
        if ids.isna().any() or not ids.is_unique:
            raise DataError("Column 'id' must name each new patient once. Correct or remove it.")
        values = pd.DataFrame({name: frame[found[name]].array for name in needed}, range(len(ids)))
        who = partial(_who, ids)
        matrices = {design: design.matrix(values, who) for design in dict.fromkeys(designs)}
        labels = values.drop(columns="patient", errors="ignore")
        labels.insert(0, "patient", ids.array)
        return Patients(labels, [matrices[design] for design in designs])

    @staticmethod
    def unnamed(matrices: list[Matrix]) -> "Patients":
        return Patients(pd.DataFrame(index=range(1)), matrices)

    @property
    def groups(self) -> list[str]:
        return list(self.labels.columns[:1])

    def who(self, mask: np.ndarray) -> str:
        return _who(self.labels["patient"], mask) if self.groups else "the average patient"

    def unknown_hazards(
        self, states: Sequence[Hashable], graph: Graph, aliasings: Sequence[Aliasing]
    ) -> tuple[Bool[np.ndarray, "patient edge"], list[str]]:
        """Where a hazard depends on a missing coefficient, with a warning for each transition."""
        unknown = [one.beyond(x) for one, x in zip(aliasings, self.matrices, strict=True)]
        notes = []
        for edge, mask in zip(graph.edges, unknown, strict=True):
            if mask.any():
                notes += warned(
                    f"The hazard of {arrow(states, edge)} is unknown for {self.who(mask)}: it "
                    "depends on a coefficient that is missing. The values that need it are "
                    "undefined (NaN). Merge categories, or give this transition a formula without "
                    "that term.",
                    UndefinedWarning,
                )
        return np.column_stack(unknown), notes

    def check_size(self, rows_each: int) -> None:
        if (rows := len(self) * rows_each) > limits.MAX_OUTPUT_ROWS:
            raise DataError(
                f"The result would have {rows:,} rows, and the limit is "
                f"{limits.MAX_OUTPUT_ROWS:,}. Ask for fewer times or patients."
            )

    def frame(
        self, cells: pd.DataFrame, columns: Mapping[str, Float[np.ndarray, "patient ..."]]
    ) -> pd.DataFrame:
        """For each patient the rows of `cells`, which label the later axes of `columns`."""
        labels = self.labels.drop(columns=[*cells, *columns], errors="ignore")
        patient, cell = np.divmod(np.arange(len(self) * len(cells)), len(cells))
        sides = [labels.take(patient), cells.take(cell)]
        whole = pd.concat([side.reset_index(drop=True) for side in sides], axis=1)
        return whole.assign(**{name: values.ravel() for name, values in columns.items()})


def pair_labels(states: Sequence[Hashable], pairs: Sequence[tuple[int, int]]) -> pd.DataFrame:
    named = [(states[h], states[j]) for h, j in pairs]
    return pd.DataFrame(named, columns=["from_state", "to_state"])


def interval_labels(intervals: Mapping[float, Times], pairs: pd.DataFrame) -> pd.DataFrame:
    ends = [pd.DataFrame({"s": s, "time": times}) for s, times in intervals.items()]
    return pd.concat(ends).merge(pairs, how="cross")


def check_start(s: float, end: float) -> None:
    if s > end:
        raise DataError(
            f"s = {s:g} is past all follow-up, which ends at {end:g}. "
            "Choose an earlier s, in the data's unit of time."
        )


def intervals_of(
    s: ArrayLike, times: ArrayLike | None, end: float, jumps: Times | None = None
) -> dict[float, Times]:
    """The values of t for each s: by default the later `jumps`, or even steps up to `end`."""
    starts = as_numbers("s", s).tolist()
    if times is not None:
        chosen = as_numbers("times", times)
        if chosen[0] < starts[-1]:
            raise DataError(
                f"times = {chosen[0]:g} lies before s = {starts[-1]:g}. "
                "Give times at or after every s, or make one call for each s."
            )
        return dict.fromkeys(starts, chosen)
    check_start(starts[-1], end)
    if jumps is None:
        return {s: np.unique(np.linspace(s, end, _EVEN_STEPS + 1)[1:]) for s in starts}
    later = {s: jumps[jumps > s * WITHIN_ROUNDING] for s in starts}
    return {s: found if len(found) else np.array([end]) for s, found in later.items()}
