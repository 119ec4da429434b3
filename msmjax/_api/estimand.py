"""What an analysis must say to get groups, covariates, limits and a result from the engine."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Generic, TypeVar

import numpy as np

from msmjax._backend.keys import Seed
from msmjax._base.choices import Scale
from msmjax._data.histories import Histories
from msmjax._estimators.statistic import Statistic
from msmjax._inference.cohort import Subjects
from msmjax._inference.groups import Labels
from msmjax._inference.inference import Points
from msmjax._results.curve_plots import Chart

Prepared = TypeVar("Prepared", bound=Subjects)


class Quantity(ABC, Generic[Prepared]):
    """Curves along one axis of points. A case is one call of the statistic, such as one s."""

    title: str
    chart: Chart
    scale: Scale = "probability"
    # The name of the points' column; None for a single number.
    axis: str | None = "time"
    # Columns that label the curves, with one entry per curve.
    curves: dict[str, Sequence[Hashable]]
    cases: Sequence[Labels] = ({},)
    # The points are every jump of the curves, not a choice among them.
    whole_curves: bool = True
    has_formula: bool = False
    # The estimator reads its weights as numbers of subjects.
    needs_counts: bool = False
    # Its statistic reads `Sample.weighted_periods`. The engine refuses such data otherwise.
    takes_changing_weights: bool = False
    # See `Term.cost`.
    cost: float = 1
    # What the reader should know about the data, gathered as the groups are looked at.
    notes: list[str]

    @property
    def n_curves(self) -> int:
        return len(next(iter(self.curves.values()), [None]))

    @abstractmethod
    def prepare(
        self, data: Histories, seed: Seed, precision: str, tie_breakers: Sequence[np.ndarray]
    ) -> Prepared:
        """One group's data, sorted and padded. See `Cohort.of`."""

    @abstractmethod
    def points(self, subjects: Prepared, case: Labels, where: Labels) -> Points:
        """The points of one group, after any checks. `where` names the group in messages."""

    @abstractmethod
    def statistic(self, subjects: Prepared, case: Labels, points: Points) -> Statistic: ...

    def at_risk(self, subjects: Prepared, points: Points) -> np.ndarray | None:
        """The last column of the frame, by curve and point."""
        return None

    def check_reach(self, subjects: Prepared, where: Labels) -> None:
        """Warn of, and note, the points asked for that a group's follow-up does not reach."""
        return

    def end_of_follow_up(self, subjects: Prepared) -> float | None:
        """Up to where a group's whole curves are known, if that is beyond their last point."""
        return None

    def why_undefined(self, subjects: Prepared, case: Labels, curves: list[int]) -> str | None:
        """Why these curves do not exist at all, or None if that needs no warning."""
        return "the estimate is undefined"
