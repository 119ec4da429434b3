"""The change in length of stay due to an intermediate event."""

from typing import Any, Unpack

import numpy as np

from msmjax._api.engine import estimate
from msmjax._api.time_curves import TimeCurves
from msmjax._base.errors import DataError, listed
from msmjax._data.histories import Histories
from msmjax._data.keywords import checks_keywords
from msmjax._estimators.aalen_johansen import AalenJohansen
from msmjax._estimators.excess_stay import WEIGHTINGS, ExcessStay
from msmjax._estimators.statistic import Statistic
from msmjax._inference.cohort import Cohort, Times
from msmjax._inference.groups import Labels, read_complete
from msmjax._inference.options import CommonOptions, Options
from msmjax._results.curve_plots import Chart
from msmjax._results.estimates import Estimates


class _Excess(TimeCurves):
    axis = None
    chart = Chart(None, "extra time", panels=("weighting",), floor=None)
    scale = "real"
    from_origin = True

    def __init__(self, data: Histories) -> None:
        super().__init__(data, AalenJohansen(), 0, [0])
        if not self.graph.edges:
            raise DataError("No move is seen, so there is no intermediate event to look at.")
        transient = self.graph.transient
        between = [edge for edge in self.graph.edges if edge[1] in transient]
        if len(transient) != 2 or len(between) != 1:
            raise DataError(
                "excess_stay needs a first state, one intermediate state that follows it, and "
                f"absorbing states. Here the states with a way out are "
                f"{listed(self.labels(transient))}, with {len(between)} moves between them. "
                "Merge states, or use time_in_state."
            )
        self.move, self.cases, self.curves = between[0], [{}], {"weighting": WEIGHTINGS}
        self.title = f"Change in length of stay due to state {self.states[self.move[1]]}"

    def statistic(self, subjects: Cohort, case: Labels, points: Times) -> Statistic:
        return ExcessStay(subjects.sample, *self.move)

    def at_risk(self, subjects: Cohort, points: Times) -> np.ndarray | None:
        return None

    def why_undefined(self, subjects: Cohort, case: Labels, curves: list[int]) -> str | None:
        names = listed([repr(WEIGHTINGS[curve]) for curve in curves])
        return f"nobody makes the move that weighting {names} averages over"


@checks_keywords
def excess_stay(data: Any, **options: Unpack[CommonOptions]) -> Estimates:
    """The expected extra time until absorption that an intermediate event brings, as `etm::clos`.

    At each time it compares those in the intermediate state with those still in the first. The
    rows average that over the time of leaving the first state: for "all" who leave it, for those
    who go to the "intermediate" state, and for the "other" ones. Schulgen and Schumacher (1996),
    Lifetime Data Analysis 2, 219-240. Options are those of `transition_probabilities`; there is
    no plug-in error.

    >>> import msmjax as msm
    >>> fit = msm.excess_stay(msm.datasets.colon(), se=None)
    >>> fit.to_frame()["estimate"].round().tolist()
    [-678.0, -1254.0, -614.0]
    """
    settled = Options(**options)
    histories, dropped = read_complete(data, settled)
    return estimate(_Excess(histories), histories, settled, dropped=dropped)
