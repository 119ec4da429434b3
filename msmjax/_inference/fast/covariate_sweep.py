"""The bootstrap at many values of a covariate at once, on shared resamples of pooled subjects."""

import jax
import numpy as np
from jaxtyping import Bool, Int

from msmjax._backend.active import Array, on_accelerator, xp
from msmjax._backend.primitives import fori_loop, sum_into, updated
from msmjax._backend.sizes import padded, reserve
from msmjax._backend.threads import in_threads, with_progress
from msmjax._base.checks import as_bytes
from msmjax._base.choices import Scale
from msmjax._core.sample import Query, Sample, StateStays, Weights
from msmjax._core.statistic import Statistic, Values, regular
from msmjax._estimators.aalen_johansen import AalenJohansen, LandmarkAalenJohansen
from msmjax._estimators.base import Estimator
from msmjax._estimators.conditional import Conditional
from msmjax._estimators.km_weights import KaplanMeierWeights, Lin
from msmjax._estimators.landmark import Landmark
from msmjax._estimators.transitions import Located, Transitions
from msmjax._inference.bootstrap import Replicates, bootstrap
from msmjax._inference.cohort import Cohort
from msmjax._inference.conditioning import conditional_at, given_covariate, value_of
from msmjax._inference.fast import covariate_scan
from msmjax._inference.intervals import Inference, with_intervals
from msmjax._inference.options import Options
from msmjax._inference.replicate_summary import Summary, summarise
from msmjax._inference.task import FOR_REPLICATES, Task

# Between two censorings a Kaplan-Meier curve depends on how many events there were, not on when.
_FROM_SURVIVAL_CURVES = (KaplanMeierWeights, Lin, Landmark)
_FROM_HAZARDS = (AalenJohansen, LandmarkAalenJohansen)
# With fewer values, a program of its own costs more to compile than it saves.
_FEWEST_VALUES = 8
# Limits for one call, which keep it short and its output in the cache.
_MOST_VALUES, _MOST_POINTS, _MOST_WEIGHTS = 64, 1024, 2_000_000
_BYTES_PER_VALUE = 10


class Pooled(Statistic[tuple[Located, Array]]):
    """A statistic of classes of subjects, each of which has the total weight of its members.

    Its data is a sample of the classes, and each subject's class.
    """

    statistic: Transitions

    def values(self, data: tuple[Located, Array], weights: Weights) -> Values:
        classes, class_of_subject = data
        totals = sum_into(len(classes[0].weight), class_of_subject, weights)
        return self.statistic.values(classes, totals)


def can_pool(task: Task) -> bool:
    """The estimate at t uses nothing that happens after t, and fits no model to the times."""
    if type(task.statistic) is not Transitions:
        return False
    estimator, sample = task.statistic.estimator, task.data[0]
    return (
        type(estimator) in _FROM_SURVIVAL_CURVES + _FROM_HAZARDS
        and getattr(estimator, "presmooth", None) is None
        and getattr(estimator, "denominator", "margins") == "margins"
        and sample.sampling == "complete"
        and not sample.has_changing_weights
        and sample.graph.illness_death is not None
    )


def _run_ends(estimator: Estimator, sample: Sample, query: Query) -> Bool[np.ndarray, " slot"]:
    """The last slot of each run of slots that can be merged."""
    ends = np.zeros(sample.n_slots, bool)
    ends[0] = ends[query.start] = ends[query.slots] = True
    if type(estimator) in _FROM_HAZARDS:
        ends[query.start :] = True
    else:
        for state, stays in sample.stays.items():
            goes_on = np.isin([state, *sample.graph.destinations(state)], sample.graph.transient)
            censored = stays.exit_slot[stays.last & goes_on[stays.ending] & stays.present]
            ends[censored] = ends[censored - 1] = True
    ends[query.slots.max() + 1 :] = False
    return ends


def pool(task: Task, n_points: int) -> Task:
    """The same estimates at the first `n_points` times, from a few classes of subjects.

    `task` is one that `can_pool` accepts.
    """
    assert isinstance(task.statistic, Transitions)
    estimator, (sample, query) = task.statistic.estimator, task.data
    ends = _run_ends(estimator, sample, query)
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
    grid = padded(np.append(sample.grid[ends], np.inf), n_slots, np.inf)
    time = np.maximum(np.append(sample.grid[ends], sample.grid[ends][-1] + 1), 0)

    def stays_of(entry: Array, exit: Array, ending: Array, last: Array, room: int) -> StateStays:
        who = np.flatnonzero(exit).astype(np.int32)
        columns = (time[entry], time[exit], entry, exit, ending, last)
        return StateStays(padded(who, room), *(padded(x[who], room) for x in columns))

    stays = {
        healthy: stays_of(0 * first_exit, first_exit, first_ending, second_exit == 0, n_classes),
        ill: stays_of(first_exit, second_exit, second_ending, second_exit > 0, n_ill),
    }
    weight = np.bincount(class_of_subject, sample.weight, n_classes)
    recruited = np.zeros(n_classes, np.int32)
    coarse = Sample(grid, stays, recruited, weight, sample.graph)
    asked = np.minimum(np.arange(n_points), len(query.times) - 1)
    start = np.asarray(run[query.start])
    at = Query(query.s, query.times[asked], start, run[query.slots[asked]])
    data = (coarse, at), class_of_subject.astype(np.int32)
    return Task(Pooled(Transitions(estimator, at.s, at.times)), data, task.resampler)


class AlongCovariate(Statistic[tuple[object, Array]]):
    """A statistic that fits no model, at several values of a covariate under the same weights.

    Its data has that covariate too. Each curve runs through the points of one value after
    another. It has no reverse derivative.
    """

    conditional: Conditional
    # Only so many of its values are computed.
    n_values: Int[Array, ""]

    def values(self, data: tuple[object, Array], weights: Weights) -> Values:
        at, width = self.conditional.at, self.conditional.bandwidth

        def at_value(index: int) -> Array:
            distance = (data[1] - at[index]) / width
            return xp.stack(self.conditional.values((data[0], distance[:, None]), weights).curves)

        def fill(index: int, tables: list[Array]) -> list[Array]:
            both = zip(tables, at_value(index), strict=True)
            return [updated(table, index, "set", row) for table, row in both]

        n_curves, *shape = jax.eval_shape(at_value, 0).shape
        empty = [xp.zeros((len(at), *shape), weights.dtype)] * n_curves
        tables = fori_loop(0, self.n_values, fill, empty)
        return Values([table.reshape(-1, weights.shape[1]) for table in tables], regular(weights))


def sweep(
    groups: list[tuple[Task, Cohort]], givens: list, n_points: int, scale: Scale, options: Options
) -> list[Inference]:
    """What `infer` gives at each value, or an empty list if this shortcut does not apply.

    `groups` has the unconditional task of one group, or of the two whose difference is wanted.
    """
    if on_accelerator():
        # These loop over the values, and bring their replicates to the host.
        return []
    tasks, values = [task for task, _ in groups], np.array([value_of(given) for given in givens])
    is_plain = options.ci != "bca" and not options.band and not options.is_wild
    if not (is_plain and len(values) >= _FEWEST_VALUES and all(map(can_pool, tasks))):
        return []
    can_scan = (covariate_scan.can_scan(task, n_points, options) for task in tasks)
    if options.cluster is None and all(can_scan):
        scans = [covariate_scan.scanner(*group, n_points, options) for group in groups]

        def scanned(value: float) -> Inference:
            drawn = [scan(value) for scan in scans]
            whole = summarise(drawn, 4, options).with_complement(len(scans))
            return _by_value(whole, (5, 1, n_points), n_points, scale, options)[0]

        return list(with_progress(in_threads(scanned, values.tolist()), len(values), "bootstrap"))
    n_curves, n_boot = len(tasks[0].data[0].graph.pairs), options.n_boot or 0
    stride = 1 << (n_points - 1).bit_length() if n_points < 32 else -(-n_points // 32) * 32
    per_value = _BYTES_PER_VALUE * n_boot * n_curves * stride * len(tasks)
    n_subjects = max(len(task.resampler.count) for task in tasks)
    at_once = max(min(_MOST_VALUES, _MOST_POINTS // stride, _MOST_WEIGHTS // n_subjects), 1)
    at_once = min(at_once, int(FOR_REPLICATES * as_bytes(options.max_memory) / per_value))
    if not at_once:
        return []

    def replicates(task: Task, cohort: Cohort, some: Array) -> Replicates:
        covariate = given_covariate(cohort)[1]
        conditional = conditional_at(task.statistic, cohort, padded(some, at_once))
        statistic = AlongCovariate(conditional, np.asarray(len(some)))
        along = Task(statistic, (task.data, covariate), task.resampler)
        plan = along.plan(options, max(1, at_once * stride / len(covariate)))
        return bootstrap(along, len(some) * stride, n_boot, plan)

    pooled, results = [(pool(task, stride), cohort) for task, cohort in groups], []
    for some in np.split(values, range(at_once, len(values), at_once)):
        drawn = [replicates(*group, some) for group in pooled]
        summary = summarise(drawn, n_curves * len(some), options)
        results += _by_value(summary, (n_curves, len(some), stride), n_points, scale, options)
    return results


def _by_value(
    summary: Summary, shape: tuple[int, int, int], n_points: int, scale: Scale, options: Options
) -> list[Inference]:
    estimate, std_error, *ends = (cells.reshape(shape)[:, :, :n_points] for cells in summary[:4])
    columns = with_intervals(estimate, std_error, scale, options, ends)
    undefined = np.logical_or.reduce(summary.undefined.reshape(*shape[:2], -1))
    status = np.zeros(undefined.shape[1] + 1, np.int32)
    each = ({name: x[:, value] for name, x in columns.items()} for value in range(len(undefined)))
    return [Inference(x, status, int(lost.sum())) for x, lost in zip(each, undefined, strict=True)]
