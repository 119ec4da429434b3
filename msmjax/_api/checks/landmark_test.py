"""The largest gap between Aalen-Johansen and a landmark estimate, and its resampling test."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmjax._api.checks.common import Numbers, resampled_p_value
from msmjax._backend.capacity import padded
from msmjax._base.tolerances import WITHIN_ROUNDING
from msmjax._core.graph import Graph
from msmjax._data.people import people_of
from msmjax._estimators.aalen_johansen import AalenJohansen, LandmarkAalenJohansen
from msmjax._estimators.base import Estimator
from msmjax._estimators.landmark import Landmark
from msmjax._estimators.statistic import Transitions
from msmjax._hypotheses.landmark_gap import LargestGap
from msmjax._hypotheses.wald import Row
from msmjax._inference.bootstrap import bootstrap
from msmjax._inference.cohort import Cohort
from msmjax._inference.inference import Term, evaluate
from msmjax._inference.options import Options

# A landmark subsample needs this many people, and counts while these remain of it. Beyond that
# its curve is mostly noise, which would hide a real gap.
FEWEST_PEOPLE, _FEWEST_LEFT, _SHARE_LEFT = 20, 5, 0.1


class Comparison(NamedTuple):
    test: Row
    # s, time, from_state, to_state, aalen_johansen, landmark.
    curves: list[pd.DataFrame]


def landmark_estimator(graph: Graph) -> Estimator:
    return Landmark() if graph.illness_death else LandmarkAalenJohansen()


def _subsample(cohort: Cohort, state: int, s: float) -> tuple[int, float]:
    """How many people are seen in `state` at s, and the time until which enough are followed."""
    data, stays = cohort.data, cohort.data.stays
    sample: Any = data.sample
    start, own = cohort.slots(np.array([s]))[0], sample.stays[state]
    members = own.subject[own.covers(start)]
    members = members[sample.recruited_slot[members] <= start]
    if data.weight is not None:
        members = members[data.weight[members] > 0]
    ends, people = stays.exit[np.diff(stays.subject, append=-1) != 0][members], people_of(data)
    size = int(people[members].sum())
    if size < FEWEST_PEOPLE:
        return 0, s
    order = np.argsort(-ends)
    enough = np.cumsum(people[members][order]) >= max(_FEWEST_LEFT, _SHARE_LEFT * size)
    return size, ends[order][enough.argmax()]


def compare_with_landmark(cohort: Cohort, starts: Numbers, options: Options) -> Comparison:
    """The statistic is the largest gap times the root of its subsample's size. Its null law is
    that of a replicate's gap around the sample's gap, with the same replicates for every s."""
    graph, states, units = cohort.sample.graph, cohort.data.states, cohort.units
    jumps, n_boot = cohort.jump_times(moves_only=True), options.n_boot or 0
    # Staying in a state that nobody enters is one Kaplan-Meier curve under both estimators.
    differs = np.array([h != j or bool(graph.origins(h)) for h, j in graph.pairs])
    test: Row = {}
    curves, largest = [], np.zeros(n_boot)
    for s in starts:
        times = jumps[jumps > s * WITHIN_ROUNDING]
        subsamples = {h: _subsample(cohort, h, s) for h in graph.transient}
        size, until = np.array([subsamples[h] for h, _ in graph.pairs]).T
        scale = np.sqrt(size * differs)[:, None] * (times <= until[:, None])
        if not scale.any():
            continue
        query = cohort.query(s, times, room=len(jumps))
        estimators = (AalenJohansen(), landmark_estimator(graph))
        statistics = [Transitions(estimator, cohort.sample, query) for estimator in estimators]
        markov, landmark = (evaluate(statistic, units, len(times))[0] for statistic in statistics)
        gap = np.where(scale > 0, markov - landmark, 0)
        for pair in np.flatnonzero(scale.any(axis=1)):
            (h, j), shown = graph.pairs[pair], scale[pair] > 0
            labels = {"s": s, "time": times[shown], "from_state": states[h], "to_state": states[j]}
            values = {"aalen_johansen": markov[pair, shown], "landmark": landmark[pair, shown]}
            curves.append(pd.DataFrame(labels | values))
        # Gaps that mirror each other tie, and rounding must not choose between them.
        scaled = (np.abs(gap) * scale).round(10)
        pair, point = np.unravel_index(scaled.argmax(), gap.shape)
        if scaled[pair, point] > test.get("statistic", 0):
            h, j = graph.pairs[pair]
            test = {"from_state": states[h], "to_state": states[j], "s": s, "time": times[point]}
            test |= {"n": int(size[pair]), "estimate": gap[pair, point]}
            test["statistic"] = scaled[pair, point]
        centre, scale = (padded(x.T, len(query.times)).T for x in (gap, scale))
        statistic = LargestGap(statistics[0], statistics[1], centre, scale)
        cost = max(2, len(graph.pairs) / 2, graph.size**2 / 4)
        plan = Term(lambda _, ready=statistic: ready, units, cost=cost).plan(statistic, options)  # type: ignore[misc]
        drawn = bootstrap(statistic, units, 1, n_boot, plan).at(np.arange(len(graph.pairs)))
        # A replicate with nobody in a subsample has no gap there, and its other gaps count.
        largest = np.fmax(largest, np.fmax.reduce(drawn, axis=0))
    if not curves:
        reason = f"no state holds {FEWEST_PEOPLE} subjects at any s, with moves to follow"
        return Comparison({"note": f"not tested: {reason}"}, [])
    if not test:
        return Comparison({"note": "not tested: the two estimates are the same at every s"}, curves)
    return Comparison(test | {"p_value": resampled_p_value(test["statistic"], largest)}, curves)
