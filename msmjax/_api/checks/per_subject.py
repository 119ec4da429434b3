"""Each subject's derivative of an estimate: influence values, which pseudo-values build on."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from msmjax._api import findings
from msmjax._api.checks.common import refuse_taken_names, times_or_quartiles
from msmjax._api.engine import Arm, prepare_arms
from msmjax._api.methods import AnalysisOptions, settle
from msmjax._api.time_curves import TimeCurves
from msmjax._api.transitions import TransitionCurves
from msmjax._base import limits
from msmjax._base.errors import DataError
from msmjax._data.histories import Histories
from msmjax._data.keywords import checks_keywords
from msmjax._data.people import how_many, people_of
from msmjax._estimators.names import Method, name_of
from msmjax._inference.conditioning import given_values
from msmjax._inference.groups import Labels, read_complete
from msmjax._inference.inference import Inference, evaluate
from msmjax._inference.influence import derivative_blocks
from msmjax._inference.options import Options
from msmjax._results.per_subject import Influence

COLUMNS = ("id", "s", "time", "from_state", "to_state", "estimate", "influence", "pseudo_value")
NO_MEANING = ("versus", "se", "ci", "level", "band", "n_boot", "seed")


class Derivatives(NamedTuple):
    """One group at one s. Subjects are in the order of the group's data."""

    arm: Arm
    labels: Labels
    estimate: Float[np.ndarray, "curve time"]
    values: Float[np.ndarray, "subject curve time"]


def refuse_options(keywords: Any, names: Sequence[str], function: str) -> None:
    for name in names:
        if name in keywords:
            raise TypeError(f"{function} has no option {name!r}. Leave it out.")


def derivatives(
    quantity: TimeCurves,
    data: Histories,
    options: Options,
    notes: list[str],
    per_weight: bool,
) -> Iterator[Derivatives]:
    """Derivatives in each subject's count or, with `per_weight`, in its whole weight."""
    values, times = given_values(options), quantity.times
    assert times is not None
    size = len(data) * len(values) * len(quantity.cases) * quantity.n_curves * len(times)
    if size > limits.MAX_OUTPUT_ROWS:
        raise DataError(
            f"The result would have {size:,} rows, one per subject, time and transition, and the "
            f"limit is {limits.MAX_OUTPUT_ROWS:,}. Ask for fewer times or values of s."
        )
    for arm in prepare_arms(quantity, data, options):
        cohort: Any = arm.subjects
        refuse_taken_names([*arm.group.labels, *values[0]], COLUMNS)
        quantity.check_reach(cohort, arm.group.labels)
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
            yield Derivatives(arm, labels, estimate, table.reshape(-1, *estimate.shape))


def long_frame(
    quantity: TimeCurves,
    part: Derivatives,
    subjects: Int[np.ndarray, " subject"],
    curves: Mapping[str, Sequence[Hashable]],
    values: dict[str, Float[np.ndarray, "#subject curve time"]],
) -> pd.DataFrame:
    """Rows by subject, then time, then transition."""
    times: Any = quantity.times
    shape = (len(subjects), len(times), len(curves["to_state"]))

    def spread(labels: Any, axis: int) -> Any:
        along = np.arange(shape[axis], dtype=np.int32).reshape(
            [-1 if k == axis else 1 for k in range(3)]
        )
        return pd.Series(labels).array.take(np.broadcast_to(along, shape).ravel())

    columns = {"id": spread(part.arm.group.data.ids[subjects], 0)}
    columns |= {k: spread([v] * len(times), 1) for k, v in part.labels.items()}
    columns["time"] = spread(times, 1)
    columns |= {k: spread(v, 2) for k, v in curves.items()}
    columns |= {
        k: np.broadcast_to(v.transpose(0, 2, 1), shape).flatten() for k, v in values.items()
    }
    return pd.DataFrame(columns, copy=False)


def stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    if not frames:
        raise DataError("Nobody is under observation at s. Choose a time at which some are.")
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


@checks_keywords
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
    refuse_options(keywords, NO_MEANING, "influence")
    estimator, options = settle(method, keywords)
    histories, dropped = read_complete(data, options)
    quantity = TransitionCurves(histories, estimator, s, times_or_quartiles(histories, s, times))
    notes: list[str] = []
    frames, leaders = [], []
    for part in derivatives(quantity, histories, options, notes, per_weight=False):
        curves = np.flatnonzero(~np.isnan(part.estimate).all(axis=1))
        if not len(curves):
            continue
        values, everyone = part.values[:, curves], np.arange(len(part.values))
        labels = {k: [v[c] for c in curves.tolist()] for k, v in quantity.curves.items()}
        frames.append(long_frame(quantity, part, everyone, labels, {"influence": values}))
        # Each subject's largest value, in the frame's order of cells.
        cells = values.transpose(0, 2, 1).reshape(len(values), -1)
        cell = np.nan_to_num(np.abs(cells), copy=False).round(14).argmax(axis=1)
        errors = np.sqrt(people_of(part.arm.group.data) @ cells**2)
        leaders.append(
            frames[-1]
            .iloc[everyone * cells.shape[1] + cell]
            .assign(estimate=part.estimate[curves].T.ravel()[cell], std_error=errors[cell])
        )
    headline = f"{how_many(histories):,} subjects; derivatives in each subject's count"
    notes = [headline, *dropped, *dict.fromkeys(quantity.notes), *notes]
    return Influence(
        f"Influence, method {name_of(estimator)}", stacked(frames), notes, stacked(leaders)
    )
