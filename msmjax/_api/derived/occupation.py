"""State occupation probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from msmjax._api import left_out
from msmjax._api.engine import estimate
from msmjax._api.methods import AnalysisOptions, settle
from msmjax._api.time_curves import BEFORE_THE_ORIGIN, TimeCurves
from msmjax._backend.keys import Seed
from msmjax._base.errors import DataError, listed
from msmjax._data.histories import Histories
from msmjax._data.keywords import checks_keywords
from msmjax._data.people import has_weight, watched_from
from msmjax._data.stays import CENSORED, first_states, opens, subset
from msmjax._estimators.base import Estimator
from msmjax._estimators.derived import Occupied
from msmjax._estimators.names import Method, name_of
from msmjax._estimators.statistic import Statistic
from msmjax._inference.cohort import Cohort, Times
from msmjax._inference.groups import Labels, read_complete
from msmjax._results.curve_plots import Chart
from msmjax._results.estimates import Occupation


def common_origin(data: Histories, estimator: Estimator) -> int | None:
    """The state in which every history starts, if there is one."""
    origins = np.unique(first_states(data.stays)).tolist()
    uses_history = estimator.uses_history_before_recruitment
    if len(origins) > 1 and uses_history and data.sample.sampling != "complete":
        raise DataError(
            f"Subjects start in states {listed([data.states[h] for h in origins])}, and a "
            "prevalent cohort does not show their shares at time 0. Use transition_probabilities, "
            "which gives a row for each."
        )
    return origins[0] if len(origins) == 1 else None


def in_initial_shares(data: Histories) -> Bool[np.ndarray, " subject"]:
    """Who is at risk at the first move, or at the first exit if nobody moves."""
    stays = data.stays
    since = np.where(opens(stays.subject), -np.inf, stays.entry)
    since = np.maximum(since, watched_from(data)[stays.subject])
    watched = (since < stays.exit) & has_weight(data)[stays.subject]
    moves = watched & (stays.target != CENSORED)
    first = stays.exit[moves if moves.any() else watched].min(initial=np.inf)
    there = watched & (since < first) & (first <= stays.exit)
    return np.bincount(stays.subject[there], minlength=len(data)) > 0


@dataclass(frozen=True)
class Followed(Cohort):
    """A cohort, and the same subjects as the initial shares see them."""

    initial: Cohort


class OccupationCurves(TimeCurves):
    """Curves from time 0, one for each of `shown`."""

    chart = Chart("time", "probability", panels=("state",))
    has_rows = False
    from_origin = True

    def __init__(
        self,
        data: Histories,
        estimator: Estimator,
        times: ArrayLike | None,
        shown: Sequence[int],
        origin: int | None,
    ) -> None:
        super().__init__(data, estimator, 0, times)
        self.cases, self.risk_states, self.origin = [{}], tuple(shown), origin
        self.curves = {"state": self.labels(shown)}
        self.title = f"State occupation, method {name_of(estimator)}"
        self.has_formula = estimator.has_variance and origin is not None

    def followed(self, cohort: Cohort) -> Cohort:
        """The cohort whose moves make the curves."""
        return cohort

    def prepare(
        self, data: Histories, seed: Seed, precision: str, tie_breakers: Sequence[np.ndarray]
    ) -> Followed:
        first = subset(data.stays, opens(data.stays.subject))
        stuck = np.intersect1d(first.source, data.sample.graph.absorbing).tolist()
        if stuck and self.origin is None:
            # A sample has no stays in a state without a way out. One that nobody takes puts those
            # who start there into the initial shares.
            cohort = Cohort.of(data, seed, precision, [*tie_breakers, first.source, first.exit])
            edges = tuple(sorted([*data.edges, *((h, len(data.states)) for h in stuck)]))
            initial = cohort.with_histories(replace(data, states=(*data.states, None), edges=edges))
        else:
            initial = cohort = Cohort.of(data, seed, precision, tie_breakers)
        own = self.followed(cohort)
        return Followed(own.data, own.order, own.units, own.sample, initial)

    def end_of_follow_up(self, subjects: Cohort) -> float:
        assert isinstance(subjects, Followed)
        return super().end_of_follow_up(subjects.initial)

    def points(self, subjects: Cohort, case: Labels, where: Labels) -> Times:
        assert isinstance(subjects, Followed)
        if self.origin is None:
            outside = ~in_initial_shares(subjects.initial.data)
            self.notes += left_out.with_no_way_out(subjects.data, outside, where)
        points = super().points(subjects, case, where)
        return np.union1d(0, points) if self.times is None else points

    def statistic(self, subjects: Cohort, case: Labels, points: Times) -> Statistic:
        assert isinstance(subjects, Followed)
        query = self.query(subjects, BEFORE_THE_ORIGIN, points)
        origin = subjects.initial.sample if self.origin is None else self.origin
        return Occupied(self.estimator, subjects.sample, query, origin, tuple(self.risk_states))

    def why_undefined(self, subjects: Cohort, case: Labels, curves: list[int]) -> str | None:
        return "this method needs subjects who are observed from time 0 (aj does not)"


@checks_keywords
def state_occupation(
    data: Any,
    *,
    method: Method = "aj",
    times: ArrayLike | None = None,
    **options: Unpack[AnalysisOptions],
) -> Occupation:
    """The probability of being in each state at each time.

    With `aj` it is consistent without the Markov property (Datta and Satten, 2001, Statistics
    and Probability Letters 55, 403-411). Subjects may start in different states: as in R's
    `survfit`, the initial shares are those at risk at the first move, and then there is no
    plug-in error. Arguments are those of `transition_probabilities`.

    Returns:
        A result with the columns time, state, estimate, std_error, lower, upper and at_risk,
        whose plot stacks the states.

    >>> import msmjax as msm
    >>> fit = msm.state_occupation(msm.datasets.colon(), times=[730])
    >>> fit.to_frame()["estimate"].round(3).tolist()
    [0.599, 0.174, 0.226]
    """
    estimator, settled = settle(method, options)
    histories, dropped = read_complete(data, settled)
    origin, states = common_origin(histories, estimator), range(len(histories.states))
    quantity = OccupationCurves(histories, estimator, times, states, origin)
    return estimate(quantity, histories, settled, Occupation, dropped=dropped)
