"""Each subject's derivative of an estimate: influence values, which pseudo-values build on."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from msmjax._api.assemble import label_column, warn_of_trouble
from msmjax._api.checks.common import times_or_quartiles
from msmjax._api.engine import backend_for, prepare_cohorts
from msmjax._api.estimand import Estimand
from msmjax._api.own_statistic import read_for
from msmjax._api.transitions import TransitionCurves
from msmjax._backend.active import computing
from msmjax._base.checks import check_result_size, refuse_taken_names
from msmjax._base.choices import Backend, Denominator, Kernel, Missing, Precision, TieRule
from msmjax._base.errors import DataError
from msmjax._core.statistic import Statistic
from msmjax._data.histories import Histories
from msmjax._data.keywords import checks_keywords
from msmjax._data.people import how_many, people_of
from msmjax._data.read import Source
from msmjax._estimators.names import Method, Presmooth, as_estimator, name_of
from msmjax._inference.cohort import Cohort, Labels
from msmjax._inference.conditioning import conditioned, given_values, kernel_windows
from msmjax._inference.groups import read_complete
from msmjax._inference.influence import with_derivatives
from msmjax._inference.intervals import Inference
from msmjax._inference.linearised import Block
from msmjax._inference.options import Options
from msmjax._results.per_subject import Influence

COLUMNS = ("id", "s", "time", "from_state", "to_state", "estimate", "influence", "pseudo_value")
_VALUES_AT_ONCE = 1 << 15


class Derivatives(NamedTuple):
    """One group at one s. Subjects are in the order of the group's data."""

    cohort: Cohort
    labels: Labels
    estimate: Float[np.ndarray, "curve time"]
    values: Float[np.ndarray, "subject curve time"]


def derivatives(
    estimand: Estimand, data: Histories, options: Options, notes: list[str], per_weight: bool
) -> list[Derivatives]:
    """Derivatives in each subject's count or, with `per_weight`, in its whole weight."""
    values, times = given_values(options), estimand.times
    assert times is not None
    size = len(data) * len(values) * len(estimand.cases) * estimand.n_curves * len(times)
    check_result_size(size, "times or values of s: each has a row per subject and transition")
    found, options = [], replace(options, se="influence")
    with computing(backend_for(estimand, data, options)):
        for cohort in prepare_cohorts(estimand, data, options):
            taken = *COLUMNS, *estimand.point_labels(times)
            refuse_taken_names([*cohort.labels, *values[0]], taken)
            estimand.check_reach(cohort)
            notes += kernel_windows(cohort, values)[1]
            for given, case in itertools.product(values, estimand.cases):
                task = estimand.task(cohort, case, estimand.points(cohort, case))
                task = conditioned(task, cohort, given)
                if per_weight:
                    whole = cohort.arranged(cohort.data.ranked.weight).astype(options.precision)
                    resampler = replace(task.resampler, count=whole, weight=None)
                    task = replace(task, resampler=resampler)
                estimate, status, blocks = with_derivatives(
                    task, len(times), options, estimand.cost
                )
                labels = cohort.labels | given | case
                why = partial(estimand.why_undefined, cohort, case)
                notes += warn_of_trouble(
                    Inference({"estimate": estimate}, status), labels, why, "real", options
                )
                slopes = _by_subject(blocks, cohort.position, estimate)
                found.append(Derivatives(cohort, labels, estimate, slopes))
    return found


def _some_at_a_time(n_subjects: int, n_cells: int) -> list[slice]:
    """Subjects whose values fit the cache."""
    step = max(_VALUES_AT_ONCE // n_cells, 16)
    return [slice(first, first + step) for first in range(0, n_subjects, step)]


def _by_subject(
    blocks: Iterable[Block], position: Int[np.ndarray, " subject"], estimate: np.ndarray
) -> Float[np.ndarray, "subject curve time"]:
    """In memory they are in the frame's order. An undefined estimate has no derivatives."""
    by_cell, position = np.empty((estimate.size, len(position))), position.astype(np.intp)
    for cells, block in blocks:
        by_cell[cells] = block.T.take(position, axis=1)
    by_cell[np.isnan(estimate).ravel()] = np.nan
    table, by_cell = (
        np.empty((len(position), *estimate.T.shape)),
        by_cell.reshape(*estimate.shape, -1),
    )
    for some in _some_at_a_time(len(position), estimate.size):
        table[some] = by_cell[..., some].T
    return table.mT


def _largest(
    cells: Float[np.ndarray, "subject cell"], people: Float[np.ndarray, " subject"]
) -> tuple[Int[np.ndarray, " subject"], Float[np.ndarray, " cell"]]:
    """Each subject's first cell of the largest size to 14 decimals, and each cell's error."""
    cell, variance = np.empty(len(cells), int), np.zeros(cells.shape[1])
    for some in _some_at_a_time(*cells.shape):
        sizes = np.abs(cells[some])
        variance += people[some] @ (sizes * sizes)
        cell[some] = np.rint(np.fmax(sizes, 0, out=sizes) * 1e14).argmax(axis=1)
    return cell, np.sqrt(variance)


def long_frame(
    estimand: Estimand,
    part: Derivatives,
    subjects: Int[np.ndarray, " subject"],
    curves: Mapping[str, Sequence[Hashable]],
    values: dict[str, Float[np.ndarray, "#subject curve time"]],
) -> pd.DataFrame:
    """Rows by subject, then time, then transition."""
    times = np.asarray(estimand.times)
    shape = (len(subjects), len(times), len(next(iter(curves.values()), [None])))

    def spread(axis: int, labels: np.ndarray) -> np.ndarray:
        repeated = np.repeat(labels, math.prod(shape[axis + 1 :]))
        return np.tile(repeated, math.prod(shape[:axis])) if axis else repeated

    def flat(table: np.ndarray) -> np.ndarray:
        return table.ravel() if table.shape == shape else np.broadcast_to(table, shape).flatten()

    by_subject, by_time, by_curve = (partial(spread, axis) for axis in range(3))
    columns = {"id": label_column(part.cohort.data.ids[subjects], by_subject)}
    columns |= {k: label_column([v] * len(times), by_time) for k, v in part.labels.items()}
    columns |= {k: label_column(v, by_time) for k, v in estimand.point_labels(times).items()}
    columns |= {k: label_column(v, by_curve) for k, v in curves.items()}
    columns |= {k: flat(v.mT) for k, v in values.items()}
    return pd.DataFrame(columns, copy=False)


def stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    if not frames:
        raise DataError("Nobody is under observation at s. Choose a time at which some are.")
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


@checks_keywords
def influence(
    data: Source,
    *,
    method: Method | Statistic = "aj",
    s: ArrayLike = 0,
    times: ArrayLike | None = None,
    by: str | Sequence[str] | None = None,
    given: Mapping[str, ArrayLike] | None = None,
    kernel: Kernel = "gaussian",
    bandwidth: float | None = None,
    local_linear: bool = False,
    missing: Missing | None = None,
    presmooth: Presmooth = None,
    ties: TieRule | None = None,
    denominator: Denominator | None = None,
    chunk_size: int | None = None,
    max_memory: float | str = "2GB",
    precision: Precision = "float64",
    backend: Backend = "auto",
) -> Influence:
    """How much each subject moves each transition probability, through any presmoother's fit.

    A value is the derivative in the subject's count, so leaving the subject out changes the
    estimate by about minus that. Their root sum of squares is the error of `se="influence"`,
    the infinitesimal jackknife of R's `survfit`.

    `times` defaults to the quartiles of the moves after s. The other options are those of
    `transition_probabilities`, without `versus` and those for intervals. `method` may also be
    a `Statistic` of your own, whose labels then replace s, time and the states.

    Returns:
        A result with `most_influential()`, whose frame has id, the columns of `by` and `given`,
        then s, time, from_state, to_state and influence.

    >>> import msmjax as msm
    >>> frame = msm.influence(msm.datasets.colon(), s=365, times=[730]).to_frame()
    >>> values = frame.query("from_state == 1 and to_state == 2")["influence"]
    >>> print(f"{(values**2).sum() ** 0.5:.7f}")
    0.0119301
    """
    options = Options.of(locals())
    estimand: Estimand
    if isinstance(method, Statistic):
        if np.any(s) or any(x is not None for x in (times, presmooth, ties, denominator)):
            unwanted = "s, times, presmooth, ties and denominator"
            raise ValueError(f"A statistic holds its own options. Leave out {unwanted}.")
        (estimand, histories, dropped), name = read_for(method, data, options), name_of(method)
    else:
        estimator = as_estimator(method, presmooth=presmooth, ties=ties, denominator=denominator)
        (histories, dropped), name = read_complete(data, options), f"method {name_of(estimator)}"
        times = times_or_quartiles(histories, s, times)
        estimand = TransitionCurves(histories, estimator, s, times)
    notes: list[str] = []
    frames, leaders = [], []
    for part in derivatives(estimand, histories, options, notes, per_weight=False):
        curves = np.flatnonzero(~np.isnan(part.estimate).all(axis=1))
        if not len(curves):
            continue
        values = part.values if len(curves) == len(part.estimate) else part.values[:, curves]
        everyone = np.arange(len(values))
        labels = {k: [v[c] for c in curves.tolist()] for k, v in estimand.curves.items()}
        frames.append(long_frame(estimand, part, everyone, labels, {"influence": values}))
        # Each subject's largest value, in the frame's order of cells.
        cells = values.transpose(0, 2, 1).reshape(len(values), -1)
        cell, errors = _largest(cells, people_of(part.cohort.data))
        top = frames[-1].iloc[everyone * cells.shape[1] + cell]
        estimate = part.estimate[curves].T.ravel()[cell]
        leaders.append(top.assign(estimate=estimate, std_error=errors[cell]))
    headline = f"{how_many(histories):,} subjects; derivatives in each subject's count"
    notes = [headline, *dropped, *dict.fromkeys(estimand.notes), *notes]
    return Influence(f"Influence, {name}", stacked(frames), notes, stacked(leaders))
