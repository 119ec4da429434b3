"""Illness-death histories reduced to what an estimator can tell apart at the requested times."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from msmjax._backend.capacity import padded, reserve
from msmjax._core.sample import Query, Sample, StateStays
from msmjax._estimators.aalen_johansen import AalenJohansen, LandmarkAalenJohansen
from msmjax._estimators.conditional import Pooled
from msmjax._estimators.km_weights import KaplanMeierWeights, Lin
from msmjax._estimators.landmark import Landmark
from msmjax._estimators.statistic import Statistic, Transitions

# Between two censorings a Kaplan-Meier curve depends on how many events there were, not on when.
_FROM_SURVIVAL_CURVES = (KaplanMeierWeights, Lin, Landmark)
_FROM_HAZARDS = (AalenJohansen, LandmarkAalenJohansen)


def can_pool(statistic: Statistic) -> bool:
    """The estimate at t uses nothing that happens after t, and fits no model to the times."""
    if type(statistic) is not Transitions:
        return False
    estimator, sample = statistic.estimator, statistic.sample
    return (
        type(estimator) in _FROM_SURVIVAL_CURVES + _FROM_HAZARDS
        and getattr(estimator, "presmooth", None) is None
        and getattr(estimator, "denominator", "margins") == "margins"
        and sample.sampling == "complete"
        and not sample.has_changing_weights
        and sample.graph.illness_death is not None
    )


def _run_ends(statistic: Any) -> Bool[np.ndarray, " slot"]:
    """The last slot of each run of slots that can be merged."""
    sample, query = statistic.sample, statistic.query
    ends = np.zeros(sample.n_slots, bool)
    ends[0] = ends[query.start] = ends[query.slots] = True
    if type(statistic.estimator) in _FROM_HAZARDS:
        ends[query.start :] = True
    else:
        for state, stays in sample.stays.items():
            goes_on = np.isin([state, *sample.graph.destinations(state)], sample.graph.transient)
            censored = stays.exit_slot[stays.last & goes_on[stays.ending] & stays.present]
            ends[censored] = ends[censored - 1] = True
    ends[query.slots.max() + 1 :] = False
    return ends


def pool(statistic: Any, n_points: int) -> Pooled:
    """The same estimates at the first `n_points` times, from a few classes of subjects.

    `statistic` is one that `can_pool` accepts, with NumPy arrays.
    """
    sample, query = statistic.sample, statistic.query
    ends = _run_ends(statistic)
    run, beyond = (np.cumsum(ends) - ends).astype(np.int32), int(ends.sum())
    healthy, ill, _ = sample.graph.illness_death

    # For each state, a subject's exit and how it ends; follow-up stops after the last time.
    history = np.zeros((2, 2, len(sample.weight)), np.int32)
    for columns, stays in zip(history, (sample.stays[healthy], sample.stays[ill]), strict=True):
        kept = stays.present & (run[stays.entry_slot] < beyond)
        exit = run[stays.exit_slot[kept]]
        columns[:, stays.subject[kept]] = exit, stays.ending[kept] * (exit < beyond)
    key = np.ravel_multi_index(tuple(history.reshape(4, -1)), (beyond + 1, 3) * 2)
    _, example, class_of_subject = np.unique(key, return_index=True, return_inverse=True)
    (first_exit, first_ending), (second_exit, second_ending) = history[:, :, example]

    sizes = [len(example), int((second_exit > 0).sum()), beyond + 1]
    n_classes, n_ill, n_slots = reserve("pooled", sizes, slack=100)
    grid: Any = padded(np.append(sample.grid[ends], np.inf), n_slots, np.inf)
    time = np.maximum(np.append(sample.grid[ends], sample.grid[ends][-1] + 1), 0)

    def stays_of(entry: Any, exit: Any, ending: Any, last: Any, capacity: int) -> StateStays:
        who = np.flatnonzero(exit).astype(np.int32)
        columns = (time[entry], time[exit], entry, exit, ending, last)
        return StateStays(padded(who, capacity), *(padded(x[who], capacity) for x in columns))

    stays = {
        healthy: stays_of(0 * first_exit, first_exit, first_ending, second_exit == 0, n_classes),
        ill: stays_of(first_exit, second_exit, second_ending, second_exit > 0, n_ill),
    }
    weight: Any = np.bincount(class_of_subject, sample.weight, n_classes)
    recruited: Any = np.zeros(n_classes, np.int32)
    coarse = Sample(grid, stays, recruited, weight, sample.graph)
    asked = np.minimum(np.arange(n_points), len(query.times) - 1)
    start: Any = np.asarray(run[query.start])
    at = Query(query.s, query.times[asked], start, run[query.slots[asked]])
    classes: Any = class_of_subject.astype(np.int32)
    return Pooled(Transitions(statistic.estimator, coarse, at), classes, n_classes)
