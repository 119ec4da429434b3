"""The groups that `by` names."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmjax._errors import DataError, listed
from msmjax._tables.histories import Histories

Labels = dict[str, Hashable]


@dataclass(frozen=True)
class Group:
    labels: Labels
    data: Histories
    # Its position among the groups, and so its stream of random numbers.
    number: int


def describe(labels: Labels) -> str:
    """'rx = Obs, s = 365'."""
    return ", ".join(
        f"{name} = {value:.10g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in labels.items()
    )


def covariate(data: Histories, name: str, option: str) -> pd.Series:
    """A complete column with one value per subject, found in any letter case."""

    def matches(frame: pd.DataFrame) -> list[Hashable]:
        if name in frame.columns:
            return [name]
        return [c for c in frame.columns if str(c).casefold() == str(name).strip().casefold()]

    if matches(data.varying):
        raise DataError(
            f"{option}: column {name!r} changes within a subject. "
            "Use a column that has one value per subject, such as its value at the start."
        )
    found = matches(data.covariates)
    if len(found) != 1:
        known = listed(list(data.covariates.columns), 20) or "none"
        raise DataError(f"{option}: there is no column {name!r}. The covariates are: {known}.")
    column = data.covariates[found[0]]
    missing = column.isna().to_numpy()
    if missing.any():
        raise DataError(
            f"{option}: column {name!r} is missing for subjects "
            f"{listed(data.ids[missing].tolist())}. "
            "Fill in the values, or remove those subjects first."
        )
    return column


def split(data: Histories, by: str | Sequence[str] | None) -> list[Group]:
    """The groups in sorted order, or in the order of a categorical column."""
    names = [] if by is None else [by] if isinstance(by, str) else list(dict.fromkeys(by))
    if not names:
        return [Group({}, data, 0)]
    keys = pd.concat([covariate(data, name, "by") for name in names], axis=1)
    number = keys.groupby(list(keys.columns), sort=True, observed=True).ngroup().to_numpy()
    members = np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])
    labels = keys.iloc[[rows[0] for rows in members]].to_dict("records")
    return [
        Group({str(k): v for k, v in label.items()}, data.select(rows), position)
        for position, (label, rows) in enumerate(zip(labels, members, strict=True))
    ]


def reference_group(groups: Sequence[Group], versus: Hashable) -> Group:
    """The group that `versus` names: a value of `by`, or a tuple of them, as it is or as text."""
    if len(groups) < 2:
        raise DataError("versus compares groups. Give by= a column with at least two values.")
    wanted = versus if isinstance(versus, tuple | list) else (versus,)
    for group in groups:
        values = tuple(group.labels.values())
        as_text = ",".join(f"{v:g}" if isinstance(v, float) else str(v) for v in values)
        if values == tuple(wanted) or as_text == ",".join(map(str, wanted)):
            return group
    known = listed([",".join(map(str, group.labels.values())) for group in groups], 20)
    raise DataError(f"versus={versus!r} is not a group. The groups are: {known}.")
