"""Estimates of a user's own statistic."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from msmjax._api import data_notes
from msmjax._api.assemble import result_of
from msmjax._api.estimand import Estimand
from msmjax._backend.active import computing
from msmjax._base.choices import Backend, IntervalKind, Kernel, Missing, Precision, StandardError
from msmjax._core.statistic import AtCells, Statistic
from msmjax._data.histories import Histories
from msmjax._data.keywords import checks_keywords
from msmjax._data.people import check_recording
from msmjax._data.read import Source
from msmjax._estimators.names import name_of
from msmjax._inference.cohort import Cohort, Labels
from msmjax._inference.groups import numeric_covariate, read_complete
from msmjax._inference.inference import Points
from msmjax._inference.options import Options
from msmjax._inference.own_statistic import covariates_read, labels_of
from msmjax._inference.task import Task
from msmjax._results.curve_plots import Chart
from msmjax._results.estimates import Estimates


class OwnValues(Estimand):
    """One curve, whose points number the statistic's values."""

    whole_curves = False

    def __init__(self, data: Histories, statistic: Statistic) -> None:
        self.code, self.statistic, self.scale = statistic, statistic, statistic.scale
        self.title, self.covariates, self.curves = name_of(statistic), statistic.covariates, {}
        columns = {name: numeric_covariate(data, name, "covariates") for name in self.covariates}
        with computing():
            self.labels = labels_of(statistic, replace(data.ranked, covariates=columns))
        self.times = np.arange(len(self.labels), dtype=float)
        # The last label is an axis if it holds numbers.
        names = list(self.labels)
        has_axis = len(self.labels) > 1 and self.labels.dtypes.iloc[-1].kind in "iuf"
        along = names.pop() if has_axis else None
        self.chart = Chart(along, "estimate", panels=tuple(names), floor=None)
        self.notes = check_recording(data) + data_notes.without_weight(data)

    def points(self, cohort: Cohort, case: Labels) -> Points:
        return np.arange(len(self.labels), dtype=float)

    def task(self, cohort: Cohort, case: Labels, points: Points) -> Task:
        return cohort.task(AtCells(self.statistic, points.astype(np.int32)))

    def point_labels(self, points: Points) -> dict[str, ArrayLike]:
        return {name: column.array.take(points.astype(int)) for name, column in self.labels.items()}


def read_for(
    statistic: Statistic, data: Source, options: Options
) -> tuple[OwnValues, Histories, list[str]]:
    if not isinstance(statistic, Statistic):
        raise ValueError(
            f"{statistic!r} is not a statistic. Pass an instance of a subclass of msmjax.Statistic."
        )
    histories, dropped = read_complete(data, options, covariates_read(statistic))
    return OwnValues(histories, statistic), histories, dropped


@checks_keywords
def estimate(
    data: Source,
    statistic: Statistic,
    *,
    by: str | Sequence[str] | None = None,
    versus: Hashable | None = None,
    given: Mapping[str, ArrayLike] | None = None,
    kernel: Kernel = "gaussian",
    bandwidth: float | None = None,
    local_linear: bool = False,
    missing: Missing | None = None,
    se: StandardError | None = "auto",
    ci: IntervalKind = "auto",
    level: float = 0.95,
    band: bool = False,
    n_boot: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
    max_memory: float | str = "2GB",
    precision: Precision = "float64",
    backend: Backend = "auto",
) -> Estimates:
    """A statistic of your own, by group and with confidence intervals.

    Args:
        data: `Histories`, or anything that `read` takes.
        statistic: an instance of your subclass of `Statistic`.
        se: "bootstrap", "influence" or None. "auto" is the bootstrap, or influence under
            sampling weights. The other options are those of `transition_probabilities`.

    Returns:
        A result whose frame has the columns of `by` and `given`, the statistic's `labels`, then
        estimate, std_error, lower and upper.

    Raises:
        ValueError: The statistic does not return one value for each of its labels.
        DataError: A covariate that it reads is absent, incomplete or not numeric.

    >>> import msmjax as msm
    >>> class Alive(msm.Statistic):
    ...     def __call__(self, sample, weights):
    ...         return 1 - msm.AalenJohansen()(sample, 0.0, [365.0], weights=weights)[0, 0, 2]
    >>> fit = msm.estimate(msm.datasets.colon(), Alive(), by="sex", se=None)
    >>> fit.to_frame()["estimate"].round(3).tolist()
    [0.912, 0.919]
    """
    options = Options.of(locals())
    estimand, histories, dropped = read_for(statistic, data, options)
    return result_of(estimand, histories, options, Estimates, dropped)
