"""Validated event histories: what every layout is read into."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from msmjax._data import summary
from msmjax._data.stays import (
    CENSORED,
    Stays,
    collapse,
    earlier_moves_at_instant,
    observed_edges,
    subset,
)

if TYPE_CHECKING:
    from msmjax._core.sample import Sample

__all__ = ["CENSORED", "Histories", "Stays"]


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
    truncation: Float[np.ndarray, " subject"] | None = None
    count: Float[np.ndarray, " subject"] | None = None
    weight: Float[np.ndarray, " subject"] | None = None
    # States were seen at visits only, so the recorded times are not the times of the moves.
    panel: bool = False
    # Sampling weights that change along a history. `weight` is then 1 for every subject.
    record_weight: Float[np.ndarray, " record"] | None = None
    # An analysis leaves out the subjects who lack a covariate that it uses, and says so.
    drops_missing: bool = False
    # How the table was read: its layout, the role of each column that is not a covariate, and
    # what was decided or left out on the way.
    layout: str | None = None
    roles: Mapping[Hashable, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    # The file numbers its states from 1 and gives their names apart, as an `msdata` does.
    numbered: bool = False

    def __len__(self) -> int:
        """The number of subjects, each counted once whatever its `count`."""
        return len(self.ids)

    @cached_property
    def stays(self) -> Stays:
        """The stays as transition estimators see them.

        Rows that split a stay are joined, and moves at one instant are one jump to the last
        state. Every subject has a stay, and only its first can have zero length.
        """
        return collapse(self.records)

    @cached_property
    def instant_moves(self) -> int:
        """The number of subjects with two moves at one instant, which `stays` makes one jump."""
        repeated = earlier_moves_at_instant(self.records) > 0
        return len(np.unique(self.records.subject[repeated]))

    @cached_property
    def stay_edges(self) -> tuple[tuple[int, int], ...]:
        """`edges`, and the jumps that `stays` made of moves at one instant or between visits."""
        if not self.instant_moves and not self.panel:
            return self.edges
        return tuple(sorted({*self.edges, *observed_edges(self.stays, len(self.states))}))

    @cached_property
    def sample(self) -> "Sample":
        """The sorted arrays that estimator objects take, with the subjects in this order."""
        from msmjax._data.sorting import sort_histories

        return sort_histories(self)

    def spelling(self, state: Hashable) -> str:
        """A state that the user names, as text to look up. A number stands for its state's name
        if the file has both."""
        text, names = str(state).strip(), [str(name) for name in self.states]
        by_number = {str(number): name for number, name in enumerate(names, 1)}
        return by_number.get(text, text) if self.numbered and text not in names else text

    def select(self, subjects: ArrayLike) -> "Histories":
        """The subjects at these positions, or under this mask, with the same states and edges."""
        which = np.asarray(subjects)
        chosen = np.arange(len(self))[which if which.size else slice(0)].reshape(-1)
        sizes = np.bincount(self.records.subject, minlength=len(self))
        starts, sizes = (np.cumsum(sizes) - sizes)[chosen], sizes[chosen]
        subject = np.repeat(np.arange(len(chosen)), sizes)
        rows = np.arange(len(subject)) + (starts - np.cumsum(sizes) + sizes)[subject]
        return replace(
            self,
            records=subset(self.records, rows)._replace(subject=subject),
            ids=self.ids[chosen],
            covariates=self.covariates.take(chosen).reset_index(drop=True),
            varying=self.varying.take(rows).reset_index(drop=True),
            truncation=None if self.truncation is None else self.truncation[chosen],
            count=None if self.count is None else self.count[chosen],
            weight=None if self.weight is None else self.weight[chosen],
            record_weight=None if self.record_weight is None else self.record_weight[rows],
        )

    def transition_counts(self) -> pd.DataFrame:
        """How the `stays` ended: a row per state left, a column per state entered or censoring.

        A subject counts `count` times; `weight` is ignored.
        """
        return summary.transition_counts(self)

    def to_frame(self, *, layout: str | None = None) -> pd.DataFrame:
        """The histories as a table that `read` takes back: `long` by default, `visits` if `panel`.

        Raises DataError when the layout cannot hold them.
        """
        from msmjax._data.export import to_frame

        return to_frame(self, layout or ("visits" if self.panel else "long"))

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)
