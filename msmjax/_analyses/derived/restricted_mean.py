"""The mean time spent in each state up to a horizon."""

from typing import Any, Unpack

from numpy.typing import ArrayLike

from msmjax._analyses.cohort import Cohort, Times
from msmjax._analyses.engine import estimate
from msmjax._analyses.groups import Labels, describe
from msmjax._analyses.methods import AnalysisOptions, settle
from msmjax._analyses.options import as_numbers
from msmjax._analyses.time_curves import TimeCurves, start_of
from msmjax._errors import RangeWarning, warn
from msmjax._estimators.derived import RestrictedMeans
from msmjax._estimators.names import Method, name_of
from msmjax._estimators.statistic import Statistic
from msmjax._results.curve_plots import Chart
from msmjax._results.estimates import Estimates
from msmjax._tables.read import read
from msmjax._tables.stays import CENSORED


class _TimeInState(TimeCurves):
    axis = "horizon"
    chart = Chart("horizon", "mean time", panels=("from_state", "to_state"), steps=False)
    scale = "positive"

    def points(self, subjects: Cohort, case: Labels, where: Labels) -> Times:
        horizons, end = super().points(subjects, case, where), subjects.grid[-1]
        stays = subjects.data.stays
        if horizons[-1] > end and (stays.target[stays.exit == end] == CENSORED).any():
            group = f" for {describe(where)}" if where else ""
            warn(
                f"The horizon {horizons[-1]:g} is past the follow-up, which ends at {end:g}"
                f"{group}. Beyond it nobody is taken to move. Choose an earlier horizon.",
                RangeWarning,
            )
        return horizons

    def statistic(self, subjects: Cohort, case: Labels, points: Times) -> Statistic:
        query = self.query(subjects, start_of(case), points)
        return RestrictedMeans(self.estimator, subjects.sample, query)


def time_in_state(
    data: Any,
    *,
    horizon: ArrayLike,
    method: Method = "aj",
    s: ArrayLike = 0,
    **options: Unpack[AnalysisOptions],
) -> Estimates:
    """The mean time in each state between s and each horizon, given the state at s.

    It is the area under the curves of `transition_probabilities`, whose arguments and columns it
    shares, with horizon in place of time. There is no plug-in error.

    >>> import msmjax as msm
    >>> fit = msm.time_in_state(msm.datasets.colon(), horizon=1825, se=None)
    >>> fit.to_frame()["estimate"].round().tolist()[:3]
    [1148.0, 222.0, 455.0]
    """
    (estimator, settled), histories = settle(method, options), read(data)
    quantity = _TimeInState(histories, estimator, s, as_numbers("horizon", horizon))
    quantity.title = f"Mean time in each state, method {name_of(estimator)}"
    quantity.label_pairs(quantity.graph.pairs)
    return estimate(quantity, histories, settled)
