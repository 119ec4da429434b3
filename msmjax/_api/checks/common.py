"""What the checks share: their table of tests, its p-values, and default times."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmjax._api import data_notes
from msmjax._api.data_notes import refuse_changing_weights
from msmjax._backend.active import Array, xp
from msmjax._base.checks import as_numbers, refuse_taken_names
from msmjax._base.errors import DataError
from msmjax._data.histories import CENSORED, Histories
from msmjax._data.people import check_recording, people_of
from msmjax._inference.cohort import Cohort
from msmjax._inference.groups import split


def groups_to_check(
    data: Histories, by: str | Sequence[str] | None, columns: Sequence[str]
) -> list[Cohort]:
    if data.panel:
        raise DataError(
            "States were seen at visits only, and this check needs the times of the moves. "
            "Use homogeneous_markov for such data."
        )
    refuse_changing_weights(data, "This check")
    groups = split(data, by)
    refuse_taken_names(list(groups[0].labels), columns)
    return groups


def account_for(data: Histories) -> list[str]:
    """Warn of what a check makes of the data, and of what it leaves out."""
    notes = check_recording(data) + data_notes.without_weight(data)
    return notes + data_notes.with_no_way_out(data) + data_notes.before_recruitment(data)


def quantile_times(times: Array, people: Array, levels: Sequence[float]) -> Array:
    """Observed times, so that counts give what repeated rows do."""
    return np.unique(np.quantile(times, levels, weights=people, method="inverted_cdf"))


def times_or_quartiles(data: Histories, s: ArrayLike, times: ArrayLike | None) -> ArrayLike:
    """`times`, or else the quartiles of the times of the moves after every s."""
    if times is not None:
        return times
    stays, last = data.stays, as_numbers("s", s)[-1]
    later = (stays.target != CENSORED) & (stays.exit > last)
    if not later.any():
        raise DataError(f"No move is seen after s = {last:g}. Choose an earlier s, or give times.")
    people = people_of(data)[stays.subject[later]]
    return quantile_times(stays.exit[later], people, (0.25, 0.5, 0.75))


def resampled_p_value(observed: Array, replicates: Array) -> Array:
    """The sample counts as one more replicate, NaN as none, and rounding does not break a tie."""
    return (1 + (replicates >= observed - 1e-9).sum()) / (1 + (~xp.isnan(replicates)).sum())


def holm(p_values: pd.Series) -> pd.Series:
    """Holm's adjustment for the tests that were made."""
    made = p_values.dropna().sort_values()
    return (made * np.arange(len(made), 0, -1)).cummax().clip(upper=1).reindex(p_values.index)


def as_p(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def joined(phrases: Sequence[str], most: int = 4) -> str:
    """'a, b and c'."""
    shown = [*phrases[:most], *([f"{len(phrases) - most} more"] if len(phrases) > most else [])]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def check_resolution(n_boot: int, n_tests: int, level: float) -> list[str]:
    """A sentence if no resampled p-value could be small enough to reject."""
    if n_tests / (n_boot + 1) <= 1 - level + 1e-12:
        return []
    enough = math.ceil(n_tests / (1 - level))
    return [f"With {n_boot} replicates the resampling test cannot reject: use {enough:,} or more."]
