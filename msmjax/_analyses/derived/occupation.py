"""State occupation probabilities."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from msmjax._analyses.cohort import Cohort, Times
from msmjax._analyses.engine import estimate
from msmjax._analyses.groups import Labels
from msmjax._analyses.methods import AnalysisOptions, settle
from msmjax._analyses.time_curves import TimeCurves
from msmjax._errors import DataError, listed
from msmjax._estimators.base import Estimator
from msmjax._estimators.derived import Occupied
from msmjax._estimators.names import Method, name_of
from msmjax._estimators.statistic import Statistic
from msmjax._results.curve_plots import Chart
from msmjax._results.estimates import Occupation
from msmjax._tables.histories import Histories
from msmjax._tables.read import read
from msmjax._tables.stays import opens

# Moves at time 0 count, so the product starts before it.
_BEFORE_THE_ORIGIN = -1.0


def common_origin(data: Histories, estimator: Estimator) -> int | None:
    """The state in which every history starts, if there is one."""
    origins = np.unique(data.stays.source[opens(data.stays.subject)]).tolist()
    uses_history = estimator.uses_history_before_recruitment
    if len(origins) > 1 and uses_history and data.sample.sampling != "complete":
        raise DataError(
            f"Subjects start in states {listed([data.states[h] for h in origins])}, and a "
            "prevalent cohort does not show their shares at time 0. Use transition_probabilities, "
            "which gives a row for each."
        )
    return origins[0] if len(origins) == 1 else None


class OccupationCurves(TimeCurves):
    """Curves from time 0, one for each of `shown`."""

    chart = Chart("time", "probability", panels=("state",))
    has_rows = False

    def __init__(
        self,
        data: Histories,
        estimator: Estimator,
        times: ArrayLike | None,
        shown: Sequence[int],
        origin: int | None,
    ) -> None:
        super().__init__(data, estimator, 0, times)
        self.cases, self.risk_states, self.origin = [{}], tuple(shown), origin
        self.curves = {"state": self.labels(shown)}
        self.title = f"State occupation, method {name_of(estimator)}"
        self.has_formula = estimator.has_variance and origin is not None

    def points(self, subjects: Cohort, case: Labels, where: Labels) -> Times:
        points = super().points(subjects, case, where)
        return np.union1d(0, points) if self.times is None else points

    def statistic(self, subjects: Cohort, case: Labels, points: Times) -> Statistic:
        return self.occupied(subjects, subjects, points)

    def occupied(self, followed: Cohort, initial: Cohort, points: Times) -> Statistic:
        query = self.query(followed, _BEFORE_THE_ORIGIN, points)
        origin = initial.sample if self.origin is None else self.origin
        return Occupied(self.estimator, followed.sample, query, origin, tuple(self.risk_states))

    def why_undefined(self, subjects: Cohort, case: Labels, curves: list[int]) -> str | None:
        return "this method needs subjects who are observed from time 0 (aj does not)"


def state_occupation(
    data: Any,
    *,
    method: Method = "aj",
    times: ArrayLike | None = None,
    **options: Unpack[AnalysisOptions],
) -> Occupation:
    """The probability of being in each state at each time.

    With `aj` it is consistent without the Markov property (Datta and Satten, 2001, Statistics
    and Probability Letters 55, 403-411). Subjects may start in different states: as in R's
    `survfit`, the initial shares are those at risk at the first move, and then there is no
    plug-in error. Arguments are those of `transition_probabilities`.

    Returns:
        A result with the columns time, state, estimate, std_error, lower, upper and at_risk,
        whose plot stacks the states.

    >>> import msmjax as msm
    >>> fit = msm.state_occupation(msm.datasets.colon(), times=[730])
    >>> fit.to_frame()["estimate"].round(3).tolist()
    [0.599, 0.174, 0.226]
    """
    (estimator, settled), histories = settle(method, options), read(data)
    origin, states = common_origin(histories, estimator), range(len(histories.states))
    quantity = OccupationCurves(histories, estimator, times, states, origin)
    return estimate(quantity, histories, settled, Occupation)
