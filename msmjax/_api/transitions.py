"""Transition probabilities."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from msmjax._api.engine import estimate
from msmjax._api.methods import settle
from msmjax._api.time_curves import TimeCurves
from msmjax._data.histories import Histories
from msmjax._data.keywords import checks_keywords
from msmjax._estimators.base import Estimator
from msmjax._estimators.names import Method, name_of
from msmjax._estimators.presmoothing import Presmoother
from msmjax._estimators.statistic import Statistic, Transitions
from msmjax._inference.cohort import Cohort, Times
from msmjax._inference.groups import Labels, read_complete
from msmjax._results.curve_plots import Chart
from msmjax._results.estimates import Estimates


class TransitionCurves(TimeCurves):
    chart = Chart("time", "probability", panels=("from_state", "to_state"), start="identity")

    def __init__(
        self, data: Histories, estimator: Estimator, s: ArrayLike, times: ArrayLike | None
    ) -> None:
        super().__init__(data, estimator, s, times)
        self.title = f"Transition probabilities, method {name_of(estimator)}"
        self.has_formula = estimator.has_variance
        self.label_pairs(self.graph.pairs)

    def statistic(self, subjects: Cohort, case: Labels, points: Times) -> Statistic:
        query = self.query(subjects, self.start(subjects.data, case), points)
        return Transitions(self.estimator, subjects.sample, query)


@checks_keywords
def transition_probabilities(
    data: Any,
    *,
    method: Method = "aj",
    s: ArrayLike = 0,
    times: ArrayLike | None = None,
    by: str | Sequence[str] | None = None,
    versus: Hashable | None = None,
    given: Mapping[str, ArrayLike] | None = None,
    kernel: str = "gaussian",
    bandwidth: float | None = None,
    local_linear: bool = False,
    missing: str | None = None,
    presmooth: str | Presmoother | Callable[..., Any] | None = None,
    ties: str | None = None,
    denominator: str | None = None,
    se: str | None = "auto",
    ci: str = "auto",
    level: float = 0.95,
    band: bool = False,
    n_boot: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
    max_memory: float | str = "2GB",
    precision: str = "float64",
) -> Estimates:
    """The probability of being in each state at t, given the state at s.

    Args:
        data: `Histories`, or anything that `read` takes.
        method: aj, paj, kmw, kmpw, lm, plm, lmaj, plmaj, cs, cs-pl or lin, or an estimator.
        s: one or several starting times. The state at s is the one after any move at s.
        times: the values of t; by default, every jump after s.
        by: one or several columns whose groups are estimated, and resampled, separately.
        versus: a group of `by`; the result is then each other group's difference from it.
        given: one numeric column and the values to condition on, such as `{"age": [40, 68]}`.
        kernel: for `given`: gaussian, epanechnikov, biweight, triweight or box.
        bandwidth: for `given`; by default, the direct plug-in of Wand and Jones.
        local_linear: for `given`: local linear weights in place of Nadaraya-Watson's.
        missing: "drop" leaves out the subjects who lack a column of `by` or `given`, and says so.
        presmooth: for paj, kmpw, plm and plmaj, a presmoother or its name; logistic by default.
        ties: for those methods, "grouped" (default) or the papers' "sequential" rule.
        denominator: for kmw and kmpw, "margins" (default) or "weights".
        se: "plug-in", "influence", "bootstrap" or None. "auto" is the bootstrap if `n_boot` is
            given, else influence under sampling weights, else plug-in where a formula exists,
            else the bootstrap.
        ci: linear, log, log-log, cloglog, percentile, basic or bca. "auto" is percentile with
            the bootstrap, else log-log.
        level: the confidence level.
        band: add a simultaneous bootstrap band over the times, as band_lower and band_upper.
        n_boot: the number of bootstrap replicates; 1000 if the bootstrap is used without it.
        seed: replicate k depends on this and on k alone.
        chunk_size: replicates computed at once. It changes speed and memory, not the result.
        max_memory: the budget for the work, in bytes or as text such as "500MB".
        precision: "float32" computes in single precision, with order and ties from float64.

    Returns:
        A result whose frame has the columns of `by` and `given`, then s, time, from_state,
        to_state, estimate, std_error, lower, upper and at_risk.

    >>> import msmjax as msm
    >>> fit = msm.transition_probabilities(msm.datasets.colon(), s=365, times=[730])
    >>> fit.to_frame()["estimate"].round(4).tolist()
    [0.7966, 0.13, 0.0734, 0.4686, 0.5314]
    """
    keywords = {k: v for k, v in locals().items() if k not in ("data", "method", "s", "times")}
    estimator, options = settle(method, keywords)
    histories, dropped = read_complete(data, options)
    quantity = TransitionCurves(histories, estimator, s, times)
    return estimate(quantity, histories, options, dropped=dropped)
