"""The mean time spent in each state up to a horizon."""

from typing import Any, Unpack

from numpy.typing import ArrayLike

from msmjax._api.engine import estimate
from msmjax._api.methods import AnalysisOptions, settle
from msmjax._api.time_curves import TimeCurves
from msmjax._base.choices import as_numbers
from msmjax._data.keywords import checks_keywords
from msmjax._estimators.derived import RestrictedMeans
from msmjax._estimators.names import Method, name_of
from msmjax._estimators.statistic import Statistic
from msmjax._inference.cohort import Cohort, Times
from msmjax._inference.groups import Labels, read_complete
from msmjax._results.curve_plots import Chart
from msmjax._results.estimates import Estimates


class _TimeInState(TimeCurves):
    axis = "horizon"
    chart = Chart("horizon", "mean time", panels=("from_state", "to_state"), steps=False)
    scale = "positive"
    from_origin = True

    def statistic(self, subjects: Cohort, case: Labels, points: Times) -> Statistic:
        query = self.query(subjects, self.start(subjects.data, case), points)
        return RestrictedMeans(self.estimator, subjects.sample, query)


@checks_keywords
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
    shares, with horizon in place of time. There is no plug-in error. From s = 0, `from_state` is
    the state in which a history starts and moves at time 0 count, as in `state_occupation`.

    >>> import msmjax as msm
    >>> fit = msm.time_in_state(msm.datasets.colon(), horizon=1825, se=None)
    >>> fit.to_frame()["estimate"].round().tolist()[:3]
    [1148.0, 222.0, 455.0]
    """
    estimator, settled = settle(method, options)
    histories, dropped = read_complete(data, settled)
    quantity = _TimeInState(histories, estimator, s, as_numbers("horizon", horizon))
    quantity.title = f"Mean time in each state, method {name_of(estimator)}"
    quantity.label_pairs(quantity.graph.pairs)
    return estimate(quantity, histories, settled, dropped=dropped)
