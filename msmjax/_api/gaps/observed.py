"""The gaps as recorded: default grids, and what the user should know about them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from msmjax._api import left_out
from msmjax._base.errors import RangeWarning, counted, warned
from msmjax._base.tolerances import TIME_TOLERANCE
from msmjax._data.histories import CENSORED, Histories
from msmjax._data.people import how_many
from msmjax._data.stays import first_states
from msmjax._inference.groups import Labels, within

Axis = Float[np.ndarray, " value"]
_DEFAULT_POINTS = 50


@dataclass(frozen=True)
class ObservedGaps:
    """The subjects whose first gap was seen to end, and the follow-up of all."""

    first: Float[np.ndarray, " pair"]
    second: Float[np.ndarray, " pair"]
    complete: Bool[np.ndarray, " pair"]
    follow_up: float
    any_censored: bool

    @staticmethod
    def of(data: Histories) -> "ObservedGaps":
        assert data.sample.graph.illness_death is not None
        start, middle, end = data.sample.graph.illness_death
        stays = data.stays
        opening, closing = np.diff(stays.subject, prepend=-1), np.diff(stays.subject, append=-1)
        source, target = stays.source[opening != 0], stays.target[opening != 0]
        first = np.where(source == start, stays.exit[opening != 0], 0)
        total, complete = stays.exit[closing != 0], stays.target[closing != 0] == end
        seen = (source == middle) | (target != CENSORED)
        second = (total - first)[seen]
        return ObservedGaps(first[seen], second, complete[seen], total.max(), not complete.all())

    def default_x(self) -> Axis:
        return _thinned(self.first)

    def second_gaps(self) -> Axis:
        # Gaps that differ by the rounding of a subtraction are one point.
        values = np.unique(np.append(self.second, 0))
        apart = np.diff(values, append=np.inf) > 1e-13 * self.follow_up
        return values[apart]

    def default_y(self) -> Axis:
        return _thinned(self.second_gaps())

    def check_follow_up(self, x: Axis, y: Axis, where: Labels) -> list[str]:
        """Warn of the points that censoring hides, and return the warning as a note."""
        reach = self.follow_up * (1 + TIME_TOLERANCE)
        beyond = int((len(y) - np.searchsorted(y, reach - x, side="right")).sum())
        if not (beyond and self.any_censored):
            return []
        group = within(where)
        what = (
            f"The marginal of the second gap needs every first gap, but follow-up ends at "
            f"{self.follow_up:g}{group}"
            if x[0] == np.inf
            else f"x + y passes the end of follow-up, {self.follow_up:g}{group}, at {beyond:,} of "
            f"{len(x) * len(y):,} points"
        )
        text = f"{what}. Pairs of gaps that end later are never seen, so expect a bias there."
        return warned(text, RangeWarning)


def _thinned(values: np.ndarray) -> Axis:
    """The distinct values, or as many of their quantiles as a default grid has."""
    distinct = np.unique(values)
    if len(distinct) <= _DEFAULT_POINTS:
        return distinct
    return np.unique(np.quantile(values, np.linspace(0, 1, _DEFAULT_POINTS), method="nearest"))


def account_for_gaps(data: Histories, observed: ObservedGaps, loses_zeros: bool) -> list[str]:
    assert data.sample.graph.illness_death is not None
    start, middle, end = data.sample.graph.illness_death
    names, stays = data.states, data.stays
    notes = left_out.without_weight(data) + left_out.with_no_way_out(data)
    if later := how_many(data, first_states(stays) == middle):
        notes += warned(
            f"The first gap is taken to be 0 for {counted(later, 'subject')} first seen in state "
            f"{names[middle]}."
        )
    if skipping := int(((data.records.source == start) & (data.records.target == end)).sum()):
        notes += warned(
            f"{skipping:,} subjects move from state {names[start]} to {names[end]} without "
            f"{names[middle]}. That move ends their first gap, and their second gap is 0."
        )
    if loses_zeros and (zeros := int((observed.complete & (observed.second == 0)).sum())):
        notes += warned(
            f"Method 'lin' gives no mass to a second gap of 0, and {zeros:,} subjects have one. "
            "Use 'kmw' or 'kmpw' to count them."
        )
    if data.panel:
        notes += warned(
            "States were seen at visits only, and each gap is taken to end at the visit that "
            "found the move."
        )
    return notes
