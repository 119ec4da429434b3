"""Cumulative hazards."""

from typing import Any, Unpack

from numpy.typing import ArrayLike

from msmjax._api.engine import estimate
from msmjax._api.time_curves import TimeCurves, start_of
from msmjax._base.errors import DataError
from msmjax._data.keywords import checks_keywords
from msmjax._estimators.aalen_johansen import AalenJohansen
from msmjax._estimators.derived import CumulativeHazards
from msmjax._estimators.statistic import Statistic
from msmjax._inference.cohort import Cohort, Times
from msmjax._inference.groups import Labels, read_complete
from msmjax._inference.options import CommonOptions, Options
from msmjax._results.curve_plots import Chart
from msmjax._results.estimates import Estimates


class _Hazards(TimeCurves):
    title = "Cumulative hazards, Nelson-Aalen"
    chart = Chart("time", "cumulative hazard", panels=("from_state", "to_state"), start="zero")
    scale = "positive"
    has_formula = True

    def statistic(self, subjects: Cohort, case: Labels, points: Times) -> Statistic:
        query = self.query(subjects, start_of(case), points)
        return CumulativeHazards(subjects.sample, query, self.graph.edges)


@checks_keywords
def cumulative_hazards(
    data: Any, *, s: ArrayLike = 0, times: ArrayLike | None = None, **options: Unpack[CommonOptions]
) -> Estimates:
    """The Nelson-Aalen estimate of each move's cumulative hazard over (s, t].

    The plug-in variance is the sum of d / Y², and the default limits are on the log scale.
    Arguments and columns are those of `transition_probabilities`.

    >>> import msmjax as msm
    >>> fit = msm.cumulative_hazards(msm.datasets.colon(), times=[730])
    >>> fit.to_frame()["estimate"].round(3).tolist()
    [0.492, 0.02, 1.828]
    """
    settled = Options(**options)
    histories, dropped = read_complete(data, settled)
    if not histories.stay_edges:
        raise DataError(
            "No move is seen, so there is no move whose hazard to estimate. state_occupation "
            "gives the probability of staying."
        )
    quantity = _Hazards(histories, AalenJohansen(), s, times)
    quantity.label_pairs(quantity.graph.edges)
    return estimate(quantity, histories, settled, dropped=dropped)
