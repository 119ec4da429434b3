"""The replicates and the covariance of a result's rows, worked out again on demand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from msmjax._api.engine import Part, backend_for, tasks_of
from msmjax._api.estimand import Estimand
from msmjax._backend.active import computing
from msmjax._base import limits
from msmjax._base.checks import as_bytes
from msmjax._base.errors import DataError
from msmjax._data.histories import Histories
from msmjax._inference.inference import in_blocks, replicates_of
from msmjax._inference.influence import influence_of_units
from msmjax._inference.options import Options
from msmjax._inference.task import Task

Positions = Int[np.ndarray, " row"]
Covariance = Float[np.ndarray, "row row"]


def _check_size(what: str, height: int, width: int, fewer: str) -> None:
    if height * width > limits.MAX_OUTPUT_ROWS:
        raise DataError(
            f"The {what} would be {height:,} by {width:,} numbers, and the limit is "
            f"{limits.MAX_OUTPUT_ROWS:,} in all. Estimate again with fewer {fewer}."
        )


@dataclass(frozen=True)
class Rerun:
    """What the engine ran, and where each row of the result's frame came from."""

    estimand: Estimand
    data: Histories
    options: Options
    parts: list[Part]
    # A row's part is -1 if the result withholds its values. `point` is a position in the part's.
    part: Positions
    curve: Positions
    point: Positions

    def _blocks(self) -> Iterator[tuple[Part, list[Task], int, Positions, Positions]]:
        """Each block of points: its part, tasks and length, then its rows and their cells."""
        for number, part in enumerate(self.parts):
            own, first = np.flatnonzero(self.part == number), 0
            for points in in_blocks(part.points, self.estimand.most_points(part.case)):
                rows = own[(first <= self.point[own]) & (self.point[own] < first + len(points))]
                cells = self.curve[rows] * len(points) + self.point[rows] - first
                first += len(points)
                if len(rows):
                    yield part, tasks_of(self.estimand, part, points), len(points), rows, cells

    def replicates(self) -> Float[np.ndarray, "replicate row"]:
        options, n_boot = self.options, self.options.n_boot
        if n_boot is None:
            raise ValueError(
                f"This result has no replicates, because se={options.se!r}. "
                "Estimate again with n_boot, such as n_boot=1000."
            )
        _check_size("replicates", n_boot, len(self.part), "times, groups or replicates")
        table = np.full((len(self.part), n_boot), np.nan)
        with computing(backend_for(self.estimand, self.data, options)):
            for _, tasks, n_points, rows, cells in self._blocks():
                shape = self.estimand.n_curves, n_points
                drawn = (replicates_of(x, shape, options, self.estimand.cost) for x in tasks)
                own, *reference = (replicates.at(cells) for replicates in drawn)
                with np.errstate(invalid="ignore"):
                    table[rows] = own - sum(reference)
        return table.T

    def covariance(self, std_error: Float[np.ndarray, " row"]) -> Covariance:
        if self.options.se is None:
            raise ValueError("This result has no covariance, because se=None. Leave that out.")
        _check_size("covariance", len(self.part), len(self.part), "times or groups")
        if self.options.se == "bootstrap":
            found = self._of_replicates()
        elif not self.estimand.differentiable:
            raise ValueError("These errors have no covariance. Estimate again with se='bootstrap'.")
        else:
            found = self._of_influence()
        unknown = np.isnan(std_error)
        found[unknown] = found[:, unknown] = np.nan
        rounding = 1e-7 if self.options.precision == "float64" else 1e-3
        agree = np.allclose(np.diag(found), std_error**2, rounding, rounding**2, equal_nan=True)
        if self.options.se == "plug-in" and not agree:
            raise ValueError(
                "The plug-in formula gives variances only, and here they are not those of the "
                "influence values. Estimate again with se='influence' or se='bootstrap'."
            )
        return found

    def _of_replicates(self) -> Covariance:
        with np.errstate(invalid="ignore"):
            # Each pair of rows takes the replicates in which both are defined.
            found = pd.DataFrame(self.replicates(), copy=False).cov().to_numpy(copy=True)
        if self._groups_are_independent():
            group = np.array([part.cohort.number for part in self.parts])[self.part]
            found[group[:, None] != group[None]] = 0
        return found

    def _groups_are_independent(self) -> bool:
        cohorts = dict.fromkeys(part.cohort for part in self.parts)
        each = [np.unique(x.clusters.of_subject) for x in cohorts if x.clusters is not None]
        shared = bool(each) and np.bincount(np.concatenate(each)).max() > 1
        return self.options.versus is None and not shared

    def _of_influence(self) -> Covariance:
        options, estimand, size = (
            replace(self.options, se="influence"),
            self.estimand,
            len(self.part),
        )
        clusters = self.parts[0].cohort.clusters
        n_units = len(self.data) if clusters is None else clusters.n_clusters
        if 8 * n_units * size > as_bytes(options.max_memory):
            raise DataError(
                f"The covariance needs {n_units:,} by {size:,} influence values, which is more "
                f"than max_memory={options.max_memory!r} holds. Estimate again with fewer times, "
                "or with more memory."
            )
        # A group's subjects are units of its own, but clusters are those of all groups.
        by_units: dict[int, list[tuple[Positions, np.ndarray]]] = {}
        with computing(backend_for(estimand, self.data, options)):
            for part, tasks, n_points, rows, cells in self._blocks():
                for sign, cohort, task in zip((1, -1), part.cohorts, tasks, strict=False):
                    shape = estimand.n_curves, n_points
                    values = (
                        sign * influence_of_units(task, shape, options, estimand.cost)[:, cells]
                    )
                    by_units.setdefault(0 if clusters else cohort.number, []).append((rows, values))
        found = np.zeros((size, size))
        for pieces in by_units.values():
            reached = np.unique(np.concatenate([rows for rows, _ in pieces]))
            table = np.zeros((len(pieces[0][1]), len(reached)))
            for rows, values in pieces:
                table[:, np.searchsorted(reached, rows)] += values
            found[np.ix_(reached, reached)] += table.T @ table
        return found
