"""Each subject's derivative of an estimate: influence values and pseudo-values."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from msmjax import _limits
from msmjax._analyses import findings
from msmjax._analyses.checks.common import people_of, refuse_taken_names, times_or_quartiles
from msmjax._analyses.conditioning import given_values
from msmjax._analyses.engine import Arm, prepare_arms
from msmjax._analyses.groups import Labels
from msmjax._analyses.inference import Inference, evaluate
from msmjax._analyses.methods import AnalysisOptions, settle
from msmjax._analyses.options import Options
from msmjax._analyses.time_curves import start_of
from msmjax._analyses.transitions import TransitionCurves
from msmjax._batch.influence import derivative_blocks
from msmjax._errors import DataError
from msmjax._estimators.aalen_johansen import AalenJohansen, LandmarkAalenJohansen
from msmjax._estimators.landmark import Landmark
from msmjax._estimators.landmark_gap import WithinStates
from msmjax._estimators.names import Method, name_of
from msmjax._results.per_subject import Influence, PseudoValues
from msmjax._tables.histories import Histories
from msmjax._tables.read import read

_COLUMNS = ("id", "s", "time", "from_state", "to_state", "estimate", "influence", "pseudo_value")
_NO_MEANING = ("versus", "se", "ci", "level", "band", "n_boot", "seed")
_KERNEL_OPTIONS = ("given", "kernel", "bandwidth", "local_linear")


class _Derivatives(NamedTuple):
    """One group at one s. Subjects are in the order of the group's data."""

    arm: Arm
    labels: Labels
    estimate: Float[np.ndarray, "curve time"]
    values: Float[np.ndarray, "subject curve time"]


def _refuse(keywords: Any, names: Sequence[str], function: str) -> None:
    for name in names:
        if name in keywords:
            raise TypeError(f"{function} has no option {name!r}. Leave it out.")


def _derivatives(
    quantity: TransitionCurves,
    data: Histories,
    options: Options,
    notes: list[str],
    per_weight: bool,
) -> Iterator[_Derivatives]:
    """Derivatives in each subject's count or, with `per_weight`, in its whole weight."""
    values, times = given_values(options), quantity.times
    assert times is not None
    size = len(data) * len(values) * len(quantity.cases) * quantity.n_curves * len(times)
    if size > _limits.MAX_OUTPUT_ROWS:
        raise DataError(
            f"The result would have {size:,} rows, one per subject, time and transition, and the "
            f"limit is {_limits.MAX_OUTPUT_ROWS:,}. Ask for fewer times or values of s."
        )
    for arm in prepare_arms(quantity, data, options):
        cohort: Any = arm.subjects
        refuse_taken_names([*arm.group.labels, *values[0]], _COLUMNS)
        if arm.conditioner:
            notes += arm.conditioner.windows(values, arm.group.labels)[1]
        units = cohort.units
        if per_weight:
            whole = cohort.arranged(np.asarray(cohort.data.sample.weight))
            units = replace(units, count=whole.astype(units.count.dtype), weight=None)
        for given, case in ((given, case) for given in values for case in quantity.cases):
            term, labels = arm.term(quantity, given, case), arm.group.labels | given | case
            statistic = term.statistic(quantity.points(cohort, case, arm.group.labels))
            estimate, _, status = evaluate(statistic, units, len(times))
            why = partial(quantity.why_undefined, cohort, case)
            outcome = Inference({"estimate": estimate}, status)
            notes += findings.report(outcome, labels, why, "real", options)
            table, done = np.empty((len(cohort.data), estimate.size)), 0
            plan = term.plan(statistic, options, autodiff=True)
            for block in derivative_blocks(statistic, units, estimate.shape, plan):
                table[cohort.order, done : done + block.shape[1]] = block[: len(table)]
                done += block.shape[1]
            table[:, np.isnan(estimate).ravel()] = np.nan
            yield _Derivatives(arm, labels, estimate, table.reshape(-1, *estimate.shape))


def _long(
    quantity: TransitionCurves,
    part: _Derivatives,
    subjects: Int[np.ndarray, " subject"],
    curves: Int[np.ndarray, " curve"],
    values: dict[str, Float[np.ndarray, "#subject curve time"]],
) -> pd.DataFrame:
    """Rows by subject, then time, then transition."""
    times: Any = quantity.times
    shape = (len(subjects), len(times), len(curves))

    def spread(labels: Any, axis: int) -> Any:
        along = np.arange(shape[axis], dtype=np.int32).reshape(
            [-1 if k == axis else 1 for k in range(3)]
        )
        return pd.Series(labels).array.take(np.broadcast_to(along, shape).ravel())

    columns = {"id": spread(part.arm.group.data.ids[subjects], 0)}
    columns |= {k: spread([v] * len(times), 1) for k, v in part.labels.items()}
    columns["time"] = spread(times, 1)
    columns |= {k: spread([v[c] for c in curves], 2) for k, v in quantity.curves.items()}
    columns |= {
        k: np.broadcast_to(v.transpose(0, 2, 1), shape).flatten() for k, v in values.items()
    }
    return pd.DataFrame(columns, copy=False)


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    if not frames:
        raise DataError("Nobody is under observation at s. Choose a time at which some are.")
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


def influence(
    data: Any,
    *,
    method: Method = "aj",
    s: ArrayLike = 0,
    times: ArrayLike | None = None,
    **keywords: Unpack[AnalysisOptions],
) -> Influence:
    """How much each subject moves each transition probability, through any presmoother's fit.

    A value is the derivative in the subject's count, so leaving the subject out changes the
    estimate by about minus that. Their root sum of squares is the error of `se="influence"`,
    the infinitesimal jackknife of R's `survfit`.

    `times` defaults to the quartiles of the moves after s. The other options are those of
    `transition_probabilities`, without `versus` and those for limits.

    Returns:
        A result with `most_influential()`, whose frame has id, the columns of `by` and `given`,
        then s, time, from_state, to_state and influence.

    >>> import msmjax as msm
    >>> frame = msm.influence(msm.datasets.colon(), s=365, times=[730]).to_frame()
    >>> values = frame.query("from_state == 1 and to_state == 2")["influence"]
    >>> print(f"{(values**2).sum() ** 0.5:.7f}")
    0.0119301
    """
    _refuse(keywords, _NO_MEANING, "influence")
    estimator, options = settle(method, keywords)
    histories = read(data)
    quantity = TransitionCurves(histories, estimator, s, times_or_quartiles(histories, s, times))
    notes = [f"{int(people_of(histories).sum()):,} subjects; derivatives in each subject's count"]
    frames, leaders = [], []
    for part in _derivatives(quantity, histories, options, notes, per_weight=False):
        curves = np.flatnonzero(~np.isnan(part.estimate).all(axis=1))
        if not len(curves):
            continue
        values, everyone = part.values[:, curves], np.arange(len(part.values))
        frames.append(_long(quantity, part, everyone, curves, {"influence": values}))
        # Each subject's largest value, in the frame's order of cells.
        cells = values.transpose(0, 2, 1).reshape(len(values), -1)
        cell = np.nan_to_num(np.abs(cells), copy=False).round(14).argmax(axis=1)
        errors = np.sqrt(people_of(part.arm.group.data) @ cells**2)
        leaders.append(
            frames[-1]
            .iloc[everyone * cells.shape[1] + cell]
            .assign(estimate=part.estimate[curves].T.ravel()[cell], std_error=errors[cell])
        )
    return Influence(
        f"Influence, method {name_of(estimator)}", _stacked(frames), notes, _stacked(leaders)
    )


def pseudo_values(
    data: Any,
    *,
    method: Method = "aj",
    s: ArrayLike = 0,
    times: ArrayLike | None = None,
    **keywords: Unpack[AnalysisOptions],
) -> PseudoValues:
    """For regression: stand-ins for "is in state j at t" that censored subjects have too.

    Each subject seen in a state at s gets P + n times its derivative of P, where P is that
    state's row, estimated from those n subjects. From s = 0 these are the values of R's
    `survival::pseudo`. The options are those of `influence`, without `given`.

    Returns:
        A result whose frame has id, the columns of `by`, then s, time, from_state, to_state,
        estimate, pseudo_value, any count or weight, and the subject's covariates.

    >>> import msmjax as msm
    >>> frame = msm.pseudo_values(msm.datasets.colon(), times=[730]).to_frame()
    >>> print(f"{frame.query('to_state == 1')['pseudo_value'].mean():.4f}")
    0.5994
    """
    _refuse(keywords, _NO_MEANING + _KERNEL_OPTIONS, "pseudo_values")
    estimator, options = settle(method, keywords)
    histories, name = read(data), name_of(estimator)
    quantity = TransitionCurves(histories, estimator, s, times_or_quartiles(histories, s, times))
    if type(estimator) is AalenJohansen:
        estimator = LandmarkAalenJohansen(presmooth=estimator.presmooth, ties=estimator.ties)
    is_landmark = isinstance(estimator, Landmark | LandmarkAalenJohansen)
    quantity.estimator = estimator if is_landmark else WithinStates(estimator)
    notes = [f"{int(people_of(histories).sum()):,} subjects; each has the row of its state at s"]
    frames = []
    for part in _derivatives(quantity, histories, options, notes, per_weight=True):
        cohort: Any = part.arm.subjects
        own, sample = cohort.data, cohort.data.sample
        start = cohort.slots(np.array([start_of(part.labels)]))[0]
        extra = {k: v for k, v in (("count", own.count), ("weight", own.weight)) if v is not None}
        known = pd.concat([pd.DataFrame(extra, own.covariates.index), own.covariates], axis=1)
        known = known.drop(columns=list(part.arm.group.labels))
        known.columns = [f"{c}_covariate" if c in _COLUMNS else c for c in known.columns]
        for state, stays in sample.stays.items():
            members = np.sort(stays.subject[stays.covers(start)])
            members = members[sample.recruited_slot[members] <= start]
            defined = ~np.isnan(part.estimate).all(axis=1)
            curves = np.flatnonzero(np.equal(quantity.risk_states, state) & defined)
            if len(members) and len(curves):
                estimate = part.estimate[curves][None]
                pseudo = estimate + sample.weight[members].sum() * part.values[members][:, curves]
                columns = {"estimate": estimate, "pseudo_value": pseudo}
                rest = known.take(np.repeat(members, estimate.size)).reset_index(drop=True)
                frames.append(
                    pd.concat([_long(quantity, part, members, curves, columns), rest], axis=1)
                )
    return PseudoValues(f"Pseudo-values, method {name}", _stacked(frames), notes)
