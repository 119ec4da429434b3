"""What quantities along the time since the origin have in common."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msmjax._analyses.cohort import Cohort, Times
from msmjax._analyses.groups import Labels, describe
from msmjax._analyses.options import as_numbers
from msmjax._analyses.quantity import Quantity
from msmjax._analyses.sampling_checks import check_followed, check_recording, check_risk_sets
from msmjax._batch.keys import Seed
from msmjax._errors import DataError, listed
from msmjax._estimators.base import Estimator
from msmjax._estimators.names import refusal
from msmjax._kernels.graph import Edge
from msmjax._kernels.sample import Query
from msmjax._tables.histories import Histories


class TimeCurves(Quantity[Cohort]):
    """Curves of an estimator from one or several s, at given times or at every jump."""

    # The state whose risk set goes with each curve.
    risk_states: Sequence[int]
    # There are estimates for those in each state, whether or not anybody gets there.
    has_rows = True

    def __init__(
        self, data: Histories, estimator: Estimator, s: ArrayLike, times: ArrayLike | None
    ) -> None:
        self.estimator, self.states, self.graph = estimator, data.states, data.sample.graph
        if reason := refusal(estimator, self.graph, data.sample.sampling):
            raise DataError(reason)
        starts = as_numbers("s", s)
        self.times = None if times is None else as_numbers(self.axis or "times", times)
        if self.times is not None and self.times[0] < starts[-1]:
            early = [f"{time:g}" for time in self.times[self.times < starts[-1]]]
            raise DataError(
                f"{self.axis} = {listed(early)} lies before s = {starts[-1]:g}. "
                "Give times at or after every s, or make one call for each s."
            )
        self.cases = [{"s": start} for start in starts.tolist()]
        self.whole_curves = times is None
        self.needs_counts = getattr(estimator, "needs_counts", False)
        dense = len(self.graph.pairs) > 12
        self.cost = max(1, len(self.graph.pairs) / 5, dense * self.graph.size**2 / 5)
        check_recording(data)

    def label_pairs(self, pairs: Sequence[Edge]) -> None:
        """One curve for each pair of states."""
        self.risk_states = [h for h, _ in pairs]
        self.curves = {
            "from_state": self.labels(self.risk_states),
            "to_state": self.labels([j for _, j in pairs]),
        }

    def labels(self, states: Sequence[int]) -> list[Hashable]:
        return [self.states[state] for state in states]

    def prepare(
        self, data: Histories, seed: Seed, precision: str, tie_breakers: Sequence[np.ndarray]
    ) -> Cohort:
        return Cohort.of(data, seed, precision, tie_breakers)

    def _jumps(self, cohort: Cohort) -> Times:
        return cohort.jump_times(moves_only=self.estimator.jumps_at_moves_only)

    def points(self, subjects: Cohort, case: Labels, where: Labels) -> Times:
        s, end = start_of(case), subjects.grid[-1]
        if s > end:
            group = f" for {describe(where)}" if where else ""
            raise DataError(
                f"s = {s:g} is past all follow-up, which ends at {end:g}{group}. "
                "Choose an earlier s, in the data's unit of time."
            )
        check_risk_sets(subjects.data, self.estimator, s, where)
        if self.estimator.markov and self.has_rows:
            check_followed(subjects.data, s, where)
        if self.times is not None:
            return self.times
        jumps = self._jumps(subjects)
        later = jumps[jumps > s * (1 + 1e-12)]
        return later if len(later) else np.array([end])

    def query(self, cohort: Cohort, s: float, points: Times) -> Query:
        # Room for the jumps before s too, so that another s needs no other program.
        jumps = self._jumps(cohort) if self.times is None else np.zeros(0)
        all_at_once = len(points) >= (jumps > s * (1 + 1e-12)).sum()
        return cohort.query(s, points, room=len(jumps) * all_at_once)

    def at_risk(self, subjects: Cohort, points: Times) -> np.ndarray | None:
        return subjects.at_risk(self.risk_states, points)

    def why_undefined(self, subjects: Cohort, case: Labels, curves: list[int]) -> str | None:
        states = sorted({self.risk_states[curve] for curve in curves})
        sample: Any = subjects.data.sample
        start = subjects.slots(np.array([start_of(case)]))[0]
        unoccupied = [
            h for h in states if h in sample.stays and not sample.stays[h].covers(start).any()
        ]
        late = sample.sampling != "complete" and len(states) == len(sample.stays)
        if start_of(case) == 0 and unoccupied == states and not late:
            return None
        if unoccupied == states or sample.sampling != "complete":
            return f"nobody is observed in state {listed(self.labels(states))} at s"
        return f"the estimated share in state {listed(self.labels(states))} at s is not positive"


def start_of(case: Labels) -> float:
    s = case.get("s", 0.0)
    assert isinstance(s, float)
    return s
