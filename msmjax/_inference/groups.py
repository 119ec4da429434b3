"""The covariates that `by` and `given` name, and the groups of `by`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmjax._base.errors import DataError, listed
from msmjax._data.complete_cases import complete_cases
from msmjax._data.histories import Histories
from msmjax._data.read import read
from msmjax._inference.options import Options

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


def within(labels: Labels) -> str:
    """' for rx = Obs', or nothing."""
    return f" for {describe(labels)}" if labels else ""


def covariate(data: Histories, name: str, option: str) -> pd.Series:
    """A column with one value per subject, found in any letter case."""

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
    return data.covariates[found[0]]


def _names(by: str | Sequence[str] | None) -> list[str]:
    return [] if by is None else [by] if isinstance(by, str) else list(dict.fromkeys(by))


def read_complete(source: Any, options: Options) -> tuple[Histories, list[str]]:
    """The subjects with a value in each column of `by` and `given`, and a note on the others."""
    data = read(source, missing=options.missing)
    given = options.given if isinstance(options.given, Mapping) else {}
    columns = [covariate(data, name, "by") for name in _names(options.by)]
    columns += [covariate(data, name, "given") for name in given]
    return complete_cases(data, {column.name: column.isna().to_numpy() for column in columns})


def split(data: Histories, by: str | Sequence[str] | None) -> list[Group]:
    """The groups in sorted order, or in the order of a categorical column.

    `data` is from `read_complete`, so that everybody has a group.
    """
    if not (names := _names(by)):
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
