"""Transition probabilities and cumulative hazards."""

from collections.abc import Hashable, Mapping, Sequence

from numpy.typing import ArrayLike

from msmjax._api.assemble import result_of
from msmjax._api.time_curves import TimeCurves
from msmjax._backend.active import Array
from msmjax._base import choices
from msmjax._base.errors import DataError
from msmjax._core.statistic import Statistic
from msmjax._data.histories import Histories
from msmjax._data.keywords import checks_keywords
from msmjax._data.read import Source
from msmjax._estimators.aalen_johansen import AalenJohansen
from msmjax._estimators.base import Estimator
from msmjax._estimators.names import Method, Presmooth, as_estimator, name_of
from msmjax._estimators.transitions import CumulativeHazards
from msmjax._inference.cohort import Instants
from msmjax._inference.groups import read_complete
from msmjax._inference.options import Options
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


@checks_keywords
def transition_probabilities(
    data: Source,
    *,
    method: Method = "aj",
    s: ArrayLike = 0,
    times: ArrayLike | None = None,
    by: str | Sequence[str] | None = None,
    versus: Hashable | None = None,
    given: Mapping[str, ArrayLike] | None = None,
    kernel: choices.Kernel = "gaussian",
    bandwidth: float | None = None,
    local_linear: bool = False,
    missing: choices.Missing | None = None,
    presmooth: Presmooth = None,
    ties: choices.TieRule | None = None,
    denominator: choices.Denominator | None = None,
    se: choices.StandardError | None = "auto",
    ci: choices.IntervalKind = "auto",
    level: float = 0.95,
    band: bool = False,
    cluster: str | None = None,
    resampling: choices.Resampling = "ordinary",
    n_boot: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
    max_memory: float | str = "2GB",
    precision: choices.Precision = "float64",
    backend: choices.Backend = "auto",
) -> Estimates:
    """The probability of being in each state at t, given the state at s.

    Args:
        data: `Histories`, or anything that `read` takes.
        method: aj, paj, kmw, kmpw, lm, plm, lmaj, plmaj, cs, cs-pl or lin, or an estimator.
        s: one or several starting times. The state at s is the one after any move at s.
        times: the values of t; by default, every jump after s.
        by: one or several columns whose groups are estimated, and resampled, separately.
        versus: a group of `by`; the result is then each other group's difference from it,
            with the Wald test of no difference in a last column, p_value.
        given: one numeric column and the values to condition on, such as `{"age": [40, 68]}`.
        kernel: for `given`: gaussian, epanechnikov, biweight, triweight or box.
        bandwidth: for `given`; by default, the direct plug-in of Wand and Jones.
        local_linear: for `given`: local linear weights in place of Nadaraya-Watson's.
        missing: "drop" leaves out the subjects who lack a column of `by`, `given` or `cluster`,
            and says so.
        presmooth: for paj, kmpw, plm and plmaj, a presmoother or its name; logistic by default.
        ties: for those methods, "grouped" (default) or the papers' "sequential" rule.
        denominator: for kmw and kmpw, "margins" (default) or "weights".
        se: "plug-in", "influence", "bootstrap" or None. "auto" is the bootstrap if `n_boot` is
            given, else influence under sampling weights or with `cluster`, else plug-in where a
            formula exists, else the bootstrap.
        ci: linear, log, log-log, cloglog, percentile, basic or bca. "auto" is percentile with
            the ordinary bootstrap, else log-log.
        level: the confidence level.
        band: add a simultaneous bootstrap band over the times, as band_lower and band_upper.
        cluster: a column whose values, such as centres or families, are the independent units.
            The bootstrap draws them whole, and influence values are summed within them.
        resampling: "wild" multiplies the influence values by random numbers, and fits nothing
            again. Lin (1997), Statistics in Medicine 16, 901-910.
        n_boot: the number of bootstrap replicates; 1000 if the bootstrap is used without it.
        seed: replicate k depends on this and on k alone.
        chunk_size: replicates computed at once. It changes speed and memory, not the result.
        max_memory: the budget for the work, in bytes or as text such as "500MB".
        precision: "float32" computes in single precision, with order and ties from float64.
        backend: "numpy" or "jax". "auto" is NumPy, which compiles nothing, for one estimate on a
            sample of everyday size, and JAX for replicates, large samples and your own JAX code.

    Returns:
        A result whose frame has the columns of `by` and `given`, then s, time, from_state,
        to_state, estimate, std_error, lower, upper and at_risk.

    >>> import msmjax as msm
    >>> fit = msm.transition_probabilities(msm.datasets.colon(), s=365, times=[730])
    >>> fit.to_frame()["estimate"].round(4).tolist()
    [0.7966, 0.13, 0.0734, 0.4686, 0.5314]
    """
    options = Options.of(locals())
    estimator = as_estimator(method, presmooth=presmooth, ties=ties, denominator=denominator)
    histories, dropped = read_complete(data, options)
    estimand = TransitionCurves(histories, estimator, s, times)
    return result_of(estimand, histories, options, Estimates, dropped)


class _Hazards(TimeCurves):
    title = "Cumulative hazards, Nelson-Aalen"
    chart = Chart("time", "cumulative hazard", panels=("from_state", "to_state"), start="zero")
    scale = "positive"
    has_formula = True

    def statistic(self, s: Array, times: Instants) -> Statistic:
        return CumulativeHazards(self.estimator, s, times, self.graph.edges)


@checks_keywords
def cumulative_hazards(
    data: Source,
    *,
    s: ArrayLike = 0,
    times: ArrayLike | None = None,
    by: str | Sequence[str] | None = None,
    versus: Hashable | None = None,
    given: Mapping[str, ArrayLike] | None = None,
    kernel: choices.Kernel = "gaussian",
    bandwidth: float | None = None,
    local_linear: bool = False,
    missing: choices.Missing | None = None,
    se: choices.StandardError | None = "auto",
    ci: choices.IntervalKind = "auto",
    level: float = 0.95,
    band: bool = False,
    cluster: str | None = None,
    resampling: choices.Resampling = "ordinary",
    n_boot: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
    max_memory: float | str = "2GB",
    precision: choices.Precision = "float64",
    backend: choices.Backend = "auto",
) -> Estimates:
    """The Nelson-Aalen estimate of each move's cumulative hazard over (s, t].

    The plug-in variance is the sum of d / Y², and the default limits are on the log scale.
    Arguments and columns are those of `transition_probabilities`.

    >>> import msmjax as msm
    >>> fit = msm.cumulative_hazards(msm.datasets.colon(), times=[730])
    >>> fit.to_frame()["estimate"].round(3).tolist()
    [0.492, 0.02, 1.828]
    """
    options = Options.of(locals())
    histories, dropped = read_complete(data, options)
    if not histories.stay_edges:
        raise DataError(
            "No move is seen, so there is no move whose hazard to estimate. state_occupation "
            "gives the probability of staying."
        )
    estimand = _Hazards(histories, AalenJohansen(), s, times)
    estimand.label_pairs(estimand.graph.edges)
    return result_of(estimand, histories, options, Estimates, dropped)
