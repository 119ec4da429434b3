"""Runs a quantity for every group, covariate value and case, and assembles the result."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from msmjax import _limits
from msmjax._analyses import findings
from msmjax._analyses.cohort import Subjects
from msmjax._analyses.conditioning import Conditioner, given_column, given_values
from msmjax._analyses.groups import Group, Labels, describe, reference_group, split
from msmjax._analyses.inference import Inference, Points, Term, infer
from msmjax._analyses.options import Options
from msmjax._analyses.quantity import Quantity
from msmjax._batch.keys import seed_words
from msmjax._errors import DataError
from msmjax._estimators.statistic import Statistic
from msmjax._results.estimates import Estimates
from msmjax._tables.histories import Histories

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
    if quantity.needs_counts and (data.weight is not None or options.given is not None):
        raise DataError(
            "ties='sequential' takes subjects one by one, so it cannot use sampling or kernel "
            "weights. Use ties='grouped'."
        )
    arms = []
    # Largest first, so that the others fit its padded sizes and reuse its compiled program.
    for group in sorted(split(data, options.by), key=lambda group: -len(group.data)):
        if group.data.weight is not None and not group.data.weight.any():
            raise DataError(f"Every weight is 0 for {describe(group.labels)}. Remove that group.")
        seed, column = seed_words(options.seed, group.number), given_column(group.data, options)
        subjects = quantity.prepare(group.data, seed, options.precision, column)
        arms.append(Arm(group, subjects, Conditioner.of(subjects, options) if column else None))
    return sorted(arms, key=lambda arm: arm.group.number)


@dataclass(frozen=True)
class _Job:
    arm: Arm
    labels: Labels
    case: Labels
    terms: list[Term]
    points: Points
    smoothing: dict[str, float]


def _jobs(quantity: Quantity, data: Histories, options: Options) -> list[_Job]:
    values, arms, jobs = given_values(options), prepare_arms(quantity, data, options), []
    reference = None
    if options.versus is not None:
        reference = arms.pop(reference_group([arm.group for arm in arms], options.versus).number)

    def look_at(arm: Arm) -> tuple[list[Points], list[dict[str, float]]]:
        where = arm.group.labels
        return (
            [quantity.points(arm.subjects, case, where) for case in quantity.cases],
            [arm.conditioner.check(v, where) if arm.conditioner else {} for v in values],
        )

    reference_points = look_at(reference)[0] if reference else []
    for arm in arms:
        points, smoothing = look_at(arm)
        for given, window in zip(values, smoothing, strict=True):
            for index, case in enumerate(quantity.cases):
                labels, at = arm.group.labels, points[index]
                terms = [arm.term(quantity, given, case)]
                if reference:
                    terms.append(reference.term(quantity, given, case, -1))
                    at = np.union1d(at, reference_points[index])
                    names = tuple(reference.group.labels.values())
                    labels = labels | {"versus": names[0] if len(names) == 1 else str(names)}
                jobs.append(_Job(arm, labels | given | case, case, terms, at, window))
    _check_size(quantity, jobs, [*arms[0].group.labels, *values[0]])
    return jobs


def _check_size(quantity: Quantity, jobs: Sequence[_Job], covariates: Sequence[str]) -> None:
    taken = [*_RESULT_COLUMNS, quantity.axis, *quantity.curves, *quantity.cases[0]]
    for position, name in enumerate(covariates):
        if name in taken or name in covariates[:position]:
            raise DataError(f"The result would have two columns named {name!r}. Rename yours.")
    rows = quantity.n_curves * sum(len(job.points) for job in jobs)
    if rows > _limits.MAX_OUTPUT_ROWS:
        raise DataError(
            f"The result would have {rows:,} rows, and the limit is {_limits.MAX_OUTPUT_ROWS:,}. "
            "Ask for fewer times, values of s or groups."
        )


def _column(values: Sequence[Hashable], index: np.ndarray) -> Any:
    """`values[index]`, in the dtype that pandas gives these labels."""
    return pd.Series(list(values)).array.take(index)


def _frame(quantity: Quantity, jobs: Sequence[_Job], results: Sequence[Inference]) -> pd.DataFrame:
    """Rows by job, then point, then curve. Curves that do not exist have no rows."""
    parts: list[dict[str, np.ndarray]] = []
    for number, (job, result) in enumerate(zip(jobs, results, strict=True)):
        kept = np.flatnonzero(~np.isnan(result.columns["estimate"]).all(axis=1))
        tables = dict(result.columns)
        at_risk = quantity.at_risk(job.arm.subjects, job.points)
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


def estimate(
    quantity: Quantity,
    data: Histories,
    options: Options,
    kind: type[Kind] = Estimates,  # type: ignore[assignment]
) -> Kind:
    """The quantity with its limits, for every group, covariate value and case."""
    scale = quantity.scale if options.versus is None else "real"
    options = options.resolved(
        scale=scale,
        has_formula=quantity.has_formula and options.given is None,
        weighted=data.weight is not None,
    )
    jobs = _jobs(quantity, data, options)
    results = [infer(job.terms, job.points, quantity.n_curves, scale, options) for job in jobs]
    notes: list[str] = []
    for job, result in zip(jobs, results, strict=True):
        why = partial(quantity.why_undefined, job.arm.subjects, job.case)
        notes += findings.report(result, job.labels, why, scale, options)
    diagnostics = [
        job.labels | job.smoothing | findings.counts(result)
        for job, result in zip(jobs, results, strict=True)
    ]
    people = len(data) if data.count is None else int(data.count.sum())
    title = quantity.title
    given = next(iter(options.given or [None]))
    chart = replace(quantity.chart, whole_curves=quantity.whole_curves, given=given)
    if options.versus is not None:
        title += f", difference from {options.versus}"
        chart = replace(chart, y_label=f"difference in {chart.y_label}", start=None, floor=None)
    summary = [f"{people:,} subjects; {options.describe()}"]
    summary += dict.fromkeys(
        findings.describe_window(job.labels, job.smoothing) for job in jobs if job.smoothing
    )
    return kind(
        title,
        _frame(quantity, jobs, results),
        summary + notes,
        chart,
        list(jobs[0].labels),
        diagnostics,
    )
