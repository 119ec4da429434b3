"""Runs a quantity for every group, covariate value and case, and assembles the result."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from msmjax._api import findings
from msmjax._api.estimand import Quantity
from msmjax._api.sampling_checks import refuse_changing_weights
from msmjax._backend.keys import seed_words
from msmjax._base import limits
from msmjax._base.choices import Scale
from msmjax._base.errors import DataError
from msmjax._data.histories import Histories
from msmjax._data.people import has_weight, how_many
from msmjax._estimators.statistic import Statistic
from msmjax._inference.cohort import Subjects
from msmjax._inference.conditioning import Conditioner, Window, given_column, given_values
from msmjax._inference.fast.covariate_sweep import Side, sweep
from msmjax._inference.groups import Group, Labels, describe, reference_group, split
from msmjax._inference.inference import Inference, Points, Term, infer
from msmjax._inference.options import Options
from msmjax._results.estimates import Estimates

Kind = TypeVar("Kind", bound=Estimates)
_RESULT_COLUMNS = ("estimate", "std_error", "lower", "upper", "at_risk", "versus")


@dataclass(frozen=True)
class Arm:
    """A group that is ready to be estimated."""

    group: Group
    subjects: Subjects
    conditioner: Conditioner | None

    def term(self, quantity: Quantity, given: Labels, case: Labels, sign: float = 1) -> Term:
        statistic = partial(self._statistic, quantity, given, case)
        return Term(statistic, self.subjects.units, sign, quantity.cost)

    def _statistic(self, quantity: Quantity, given: Labels, case: Labels, at: Points) -> Statistic:
        statistic = quantity.statistic(self.subjects, case, at)
        return self.conditioner.wrap(statistic, given) if self.conditioner else statistic


def prepare_arms(quantity: Quantity, data: Histories, options: Options) -> list[Arm]:
    if not quantity.takes_changing_weights:
        refuse_changing_weights(data, "This estimate")
    if quantity.needs_counts and (data.weight is not None or options.given is not None):
        raise DataError(
            "ties='sequential' takes subjects one by one, so it cannot use sampling or kernel "
            "weights. Use ties='grouped'."
        )
    arms = []
    # Largest first, so that the others fit its padded sizes and reuse its compiled program.
    for group in sorted(split(data, options.by), key=lambda group: -len(group.data)):
        if not has_weight(group.data).any():
            where = describe(group.labels) or "these subjects"
            raise DataError(f"Every weight or count is 0 for {where}. Remove that group.")
        seed, column = seed_words(options.seed, group.number), given_column(group.data, options)
        subjects = quantity.prepare(group.data, seed, options.precision, column)
        arms.append(Arm(group, subjects, Conditioner.of(subjects, options) if column else None))
    return sorted(arms, key=lambda arm: arm.group.number)


@dataclass(frozen=True)
class _Job:
    # The group, and the group that is subtracted from it, if any.
    arms: tuple[Arm, ...]
    labels: Labels
    given: Labels
    case: Labels
    points: Points
    window: Window

    @property
    def arm(self) -> Arm:
        return self.arms[0]


def _jobs(quantity: Quantity, data: Histories, options: Options) -> tuple[list[_Job], list[str]]:
    """The jobs by group, then covariate value, then case; and notes on the kernel windows."""
    values, arms = given_values(options), prepare_arms(quantity, data, options)
    jobs: list[_Job] = []
    notes: list[str] = []
    reference = None
    if options.versus is not None:
        reference = arms.pop(reference_group([arm.group for arm in arms], options.versus).number)

    def look_at(arm: Arm) -> tuple[list[Points], list[Window]]:
        where = arm.group.labels
        points = [quantity.points(arm.subjects, case, where) for case in quantity.cases]
        if arm.conditioner is None:
            return points, [{}]
        windows, lines = arm.conditioner.windows(values, where)
        notes.extend(lines)
        return points, windows

    reference_points = look_at(reference)[0] if reference else []
    for arm in arms:
        (points, windows), labels = look_at(arm), arm.group.labels
        if reference:
            points = [np.union1d(*both) for both in zip(points, reference_points, strict=True)]
            names = tuple(reference.group.labels.values())
            labels = labels | {"versus": names[0] if len(names) == 1 else str(names)}
        compared = (arm, reference) if reference else (arm,)
        jobs += [
            _Job(compared, labels | given | case, given, case, at, window)
            for given, window in zip(values, windows, strict=True)
            for case, at in zip(quantity.cases, points, strict=True)
        ]
    _check_size(quantity, jobs, [*arms[0].group.labels, *values[0]])
    for arm in [*arms, reference] if reference else arms:
        quantity.check_reach(arm.subjects, arm.group.labels)
    return jobs, notes


def _results(
    quantity: Quantity, jobs: Sequence[_Job], scale: Scale, options: Options
) -> list[Inference]:
    """Jobs that differ in the covariate value alone run as one where they can."""
    alike: dict[Hashable, list[int]] = {}
    for number, job in enumerate(jobs):
        alike.setdefault((job.arm.group.number, *job.case.values()), []).append(number)
    results: dict[int, Inference] = {}
    for numbers in (numbers for numbers in alike.values() if len(numbers) > 1):
        job = jobs[numbers[0]]
        sides = [
            Side(quantity.statistic(arm.subjects, job.case, job.points), arm.conditioner, sign)
            for arm, sign in zip(job.arms, (1, -1), strict=False)
            if arm.conditioner
        ]
        swept = sweep(sides, [jobs[k].given for k in numbers], len(job.points), scale, options)
        results.update(zip(numbers, swept, strict=False))

    def alone(job: _Job) -> Inference:
        signed = zip(job.arms, (1, -1), strict=False)
        terms = [arm.term(quantity, job.given, job.case, sign) for arm, sign in signed]
        return infer(terms, job.points, quantity.n_curves, scale, options)

    return [results.get(number) or alone(job) for number, job in enumerate(jobs)]


def _check_size(quantity: Quantity, jobs: Sequence[_Job], covariates: Sequence[str]) -> None:
    taken = [*_RESULT_COLUMNS, quantity.axis, *quantity.curves, *quantity.cases[0]]
    for position, name in enumerate(covariates):
        if name in taken or name in covariates[:position]:
            raise DataError(f"The result would have two columns named {name!r}. Rename yours.")
    rows = quantity.n_curves * sum(len(job.points) for job in jobs)
    if rows > limits.MAX_OUTPUT_ROWS:
        raise DataError(
            f"The result would have {rows:,} rows, and the limit is {limits.MAX_OUTPUT_ROWS:,}. "
            "Ask for fewer times, values of s or groups."
        )


def _column(values: Sequence[Hashable], index: np.ndarray) -> Any:
    """`values[index]`, in the dtype that pandas gives these labels."""
    return pd.Series(list(values)).array.take(index)


def _frame(quantity: Quantity, jobs: Sequence[_Job], results: Sequence[Inference]) -> pd.DataFrame:
    """Rows by job, then point, then curve. Curves that do not exist have no rows."""
    parts: list[dict[str, np.ndarray]] = []
    risk_sets: dict[Hashable, np.ndarray | None] = {}
    for number, (job, result) in enumerate(zip(jobs, results, strict=True)):
        kept = np.flatnonzero(~np.isnan(result.columns["estimate"]).all(axis=1))
        tables = dict(result.columns)
        # Jobs that differ in the covariate value alone have the same risk sets.
        key = job.arm.group.number, *job.case.values()
        if key not in risk_sets:
            risk_sets[key] = quantity.at_risk(job.arm.subjects, job.points)
        at_risk = risk_sets[key]
        if at_risk is not None:
            tables["at_risk"] = at_risk
        part = {
            "job": np.full(len(kept) * len(job.points), number),
            "point": np.repeat(job.points, len(kept)),
            "curve": np.tile(kept, len(job.points)),
        }
        parts.append(part | {name: table[kept].T.ravel() for name, table in tables.items()})
    whole = (
        parts[0]
        if len(parts) == 1
        else {k: np.concatenate([p[k] for p in parts]) for k in parts[0]}
    )
    job_of_row, point, curve = (whole.pop(name) for name in ("job", "point", "curve"))
    columns = {k: _column([job.labels[k] for job in jobs], job_of_row) for k in jobs[0].labels}
    columns |= {quantity.axis: point} if quantity.axis else {}
    columns |= {name: _column(labels, curve) for name, labels in quantity.curves.items()}
    return pd.DataFrame(columns | whole, copy=False)


def _follow_up(quantity: Quantity, jobs: Sequence[_Job]) -> dict[tuple, float]:
    """By the jobs' labels. A difference is known for as long as both groups are followed."""
    arms = {arm.group.number: arm for job in jobs for arm in job.arms}
    ends: dict[int, Any] = {k: quantity.end_of_follow_up(arm.subjects) for k, arm in arms.items()}
    if None in ends.values():
        return {}
    return {
        tuple(job.labels.values()): min(ends[arm.group.number] for arm in job.arms) for job in jobs
    }


def estimate(
    quantity: Quantity,
    data: Histories,
    options: Options,
    kind: Callable[..., Kind] = Estimates,  # type: ignore[assignment]
    *,
    dropped: Sequence[str] = (),
) -> Kind:
    """The quantity with its limits, for every group, covariate value and case.

    `data` and the note `dropped` are those of `read_complete`.
    """
    scale = quantity.scale if options.versus is None else "real"
    options = options.resolved(
        scale=scale,
        has_formula=quantity.has_formula and options.given is None,
        weighted=data.weight is not None,
    )
    jobs, notes = _jobs(quantity, data, options)
    results = _results(quantity, jobs, scale, options)
    for job, result in zip(jobs, results, strict=True):
        why = partial(quantity.why_undefined, job.arm.subjects, job.case)
        notes += findings.report(result, job.labels, why, scale, options)
    diagnostics = [
        job.labels | job.window | findings.counts(result)
        for job, result in zip(jobs, results, strict=True)
    ]
    title, about_data = quantity.title, dict.fromkeys(quantity.notes)
    given = next(iter(options.given or [None]))
    chart = replace(quantity.chart, whole_curves=quantity.whole_curves, given=given)
    if quantity.whole_curves:
        chart = replace(chart, follow_up=_follow_up(quantity, jobs))
    if options.versus is not None:
        title += f", difference from {options.versus}"
        chart = replace(chart, y_label=f"difference in {chart.y_label}", start=None, floor=None)
    return kind(
        title,
        _frame(quantity, jobs, results),
        [f"{how_many(data):,} subjects; {options.describe()}", *dropped, *about_data, *notes],
        chart,
        list(jobs[0].labels),
        diagnostics,
    )
