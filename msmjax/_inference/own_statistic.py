"""The values of a user's own statistic: how many there are, and what they are called."""

import math
from collections.abc import Collection, Sequence
from typing import get_args

import pandas as pd

from msmjax._backend.active import xp
from msmjax._base.checks import check_choice
from msmjax._base.choices import Scale
from msmjax._base.errors import listed
from msmjax._core.sample import Sample
from msmjax._core.statistic import Statistic
from msmjax._estimators.names import name_of

_TAKEN = ("estimate", "std_error", "lower", "upper", "versus", "id", "influence", "method", "n")


def covariates_read(statistic: Statistic) -> Sequence[str]:
    if isinstance(names := statistic.covariates, str):
        raise ValueError(
            f"{name_of(statistic)}.covariates must be a list of names, such as [{names!r}]."
        )
    return names


def labels_of(statistic: Statistic, sample: Sample) -> pd.DataFrame:
    """A row per value. Without labels, several values are numbered in a column `cell`."""
    import jax

    name, given = name_of(statistic), dict(statistic.labels())
    check_choice(f"{name}.scale", statistic.scale, get_args(Scale))
    if absent := [x for x in covariates_read(statistic) if x not in sample.covariates]:
        raise ValueError(
            f"{name} reads the covariate {listed(absent)}, which the data does not have."
        )
    try:
        shape = jax.eval_shape(lambda own: xp.asarray(statistic(own, own.weight)), sample).shape
    except KeyError as error:
        error.add_note(f"If that is a covariate, list it in {name}.covariates.")
        raise
    if len(shape) > 1 or shape == (0,):
        raise ValueError(f"{name} must return a number or a vector of them, not the shape {shape}.")
    size = math.prod(shape)
    for column, values in given.items():
        if column in _TAKEN:
            raise ValueError(
                f"A result has a column {column!r} of its own. Rename that label of {name}."
            )
        if isinstance(values, str) or not isinstance(values, Collection) or len(values) != size:
            raise ValueError(
                f"{name} returns {size} values, so its label {column!r} needs a list of {size}."
            )
    return pd.DataFrame(given or ({"cell": range(size)} if size > 1 else {}), pd.RangeIndex(size))
