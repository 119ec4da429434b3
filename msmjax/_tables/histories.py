"""Validated event histories: what every layout is read into."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

CENSORED = -1


class Stays(NamedTuple):
    """Periods spent in one state, ordered by subject and then as they happened.

    Subjects and states are positions, counted from 0. `target` is the state entered at `exit`,
    or CENSORED when no move was seen there.
    """

    subject: Int[np.ndarray, "stay"]
    entry: Float[np.ndarray, "stay"]
    exit: Float[np.ndarray, "stay"]
    source: Int[np.ndarray, "stay"]
    target: Int[np.ndarray, "stay"]


@dataclass(frozen=True, eq=False, repr=False)
class Histories:
    """The states that each subject went through, and when. Make one with `msmjax.read`."""

    states: tuple[Hashable, ...]
    # The graph, as sorted (source, target) positions in `states`.
    edges: tuple[tuple[int, int], ...]
    # As recorded: zero-length stays and stays split over several rows are kept.
    records: Stays
    ids: np.ndarray
    # One row per subject.
    covariates: pd.DataFrame
    # One row per record: the columns that change within a subject.
    varying: pd.DataFrame
    truncation: Float[np.ndarray, "subject"] | None = None
    count: Float[np.ndarray, "subject"] | None = None
    weight: Float[np.ndarray, "subject"] | None = None
    # States were seen at visits only, so the recorded times are not the times of the moves.
    panel: bool = False
