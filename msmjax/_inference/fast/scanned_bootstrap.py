"""The CPU's fast path for the bootstrap of `aj`, `paj`, `kmw` and `kmpw`."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array
from msmjax._backend.module import Module, field
from msmjax._backend.programs import WIDE, compiled
from msmjax._backend.scans import one_kernel
from msmjax._backend.sizes import Plan, largest_axis, padded, plan_scan, reserve
from msmjax._backend.threads import in_threads, on_each_device, on_host
from msmjax._base.checks import as_bytes
from msmjax._core.graph import ILLNESS_DEATH
from msmjax._core.sample import Sample, StateStays
from msmjax._estimators.aalen_johansen import AalenJohansen
from msmjax._estimators.km_weights import KaplanMeierWeights
from msmjax._estimators.logistic import Logistic
from msmjax._estimators.transitions import Transitions
from msmjax._inference.bootstrap import Chunk, Replicates, bootstrap_chunk, hasty_chunk, in_chunks
from msmjax._inference.fast.event_scan import Events, scan_events
from msmjax._inference.fast.refit import Anchors, Counts, fit_anchor, stack_anchors
from msmjax._inference.options import Options
from msmjax._inference.task import FOR_CHUNKS, Resampler, Task

# Up to this many rows times replicates, the general program takes longer to compile than to run.
_LITTLE_WORK = 200_000


class EventScan(Module):
    events: Events
    bounds: Int[Array, " 3"]
    anchors: Anchors | None
    markov: bool = field(static=True)
    n_cells: int = field(static=True)

    def __call__(
        self, counts: Counts, n_people: Int[Array, ""]
    ) -> tuple[Float[Array, "cell replicate"], Bool[Array, " replicate"]]:
        scan = partial(scan_events, markov=self.markov, n_cells=self.n_cells)

        return one_kernel(scan, self.events, self.bounds, self.anchors, counts, n_people)


def can_scan(task: Task) -> bool:
    """`aj`, `paj`, `kmw` or `kmpw` with their default options, on a cohort that starts healthy."""
    if type(task.statistic) is not Transitions or task.resampler.weight is not None:
        return False
    estimator, sample = task.statistic.estimator, task.data[0]
    return (
        # The scan starts every replicate from the same number of people.
        task.resampler.cluster is None
        and (type(estimator) is AalenJohansen or type(estimator) is KaplanMeierWeights)
        and (estimator.presmooth is None or type(estimator.presmooth) is Logistic)
        and getattr(estimator.presmooth, "features", None) is None
        and not estimator.needs_counts
        and not sample.has_changing_weights
        and getattr(estimator, "denominator", "margins") == "margins"
        and (sample.graph, sample.sampling) == (ILLNESS_DEATH, "complete")
        and not (sample.stays[1].present & (sample.stays[1].entry_slot == 0)).any()
    )


class _Exits(NamedTuple):
    """Exits that one presmoothing model covers. The last four are those of `Events`."""

    subject: Array
    slot: Array
    flag: Array
    regressors: list[Array]
    first: Array
    second: Array
    marked: Array
    joins: Array


def _exits(sample: Sample, start: int, markov: bool) -> list[_Exits]:
    def of(
        stays: StateStays, rows: Array, regressors: list[Array], ends: Array, *masks: Array | bool
    ) -> _Exits:
        rows = np.flatnonzero(rows)
        columns = [np.broadcast_to(mask, stays.last.shape)[rows] for mask in masks]
        times = [x[rows] for x in regressors]
        return _Exits(stays.subject[rows], stays.exit_slot[rows], ends[rows], times, *columns)

    z, ill = sample.stays[0], sample.stays[1]
    sojourn = z, z.present, [z.exit], z.ending > 0, True, False
    illness = ill, ill.present, [ill.entry, ill.exit], ill.ending > 0, False, True
    if markov:
        return [of(*sojourn, z.ending == 1, ~z.last), of(*illness, False, False)]
    never_ill = z, z.present & z.last, [z.exit], z.ending == 2, False, True
    by_s = of(*illness, ill.entry_slot <= start, False), of(*never_ill, z.exit_slot <= start, False)
    return [of(*sojourn, False, False), *by_s]


def lay_out(task: Task, n_points: int) -> tuple[EventScan, Bool[np.ndarray, " cell"]] | None:
    """The scan, and the points of p11, p12, p13 and p22 at which it writes a new row.

    `task` is one that `can_scan` accepts. None if a presmoothing fit is not regular.
    """
    (sample, query), dtype = task.data, task.resampler.count.dtype
    assert isinstance(task.statistic, Transitions)
    estimator = task.statistic.estimator
    markov, presmoothed = estimator.markov, not estimator.jumps_at_moves_only
    parts = _exits(sample, int(query.start), markov)
    capacity = sum(len(sample.stays[state].subject) for state in (0, 1, 0)[: len(parts)])
    flags, regressors, anchors = [p.flag for p in parts], np.zeros((capacity + 1, 2), dtype), None
    if presmoothed:
        weight = sample.weight
        tried = (fit_anchor(p.subject, p.regressors, p.flag, weight[p.subject]) for p in parts)
        if len(fits := [fit for fit in tried if fit]) < len(parts):
            return None
        anchors = stack_anchors(fits, capacity, dtype)
        found = np.concatenate([fit.products[1:3].T for fit in fits])
        regressors[: len(found)] = found

    # A last, empty event at s writes the values that hold until the first real one.
    slot = np.concatenate([*(p.slot for p in parts), [query.start]])
    order = np.sort(slot.astype(np.int64) << 32 | np.arange(len(slot))) & 0xFFFFFFFF
    slot = slot[order]

    def column(values: list[Array], kind: type | np.dtype) -> Array:
        return np.concatenate([*values, [0]]).astype(kind)[order]

    names = ("first", "second", "marked", "joins")
    first, second, marked, joins = (column([getattr(p, k) for p in parts], bool) for k in names)
    flag, model = column(flags, dtype), np.repeat(range(len(parts)), [len(f) for f in flags])
    point = np.cumsum(np.bincount(query.slots[:n_points] + 1, minlength=sample.n_slots))[slot]
    moves = first | second if presmoothed else flag > 0
    later = (slot > query.start) & (point < n_points)
    changes = [moves & first, moves, moves, moves & second]
    if markov and not presmoothed:
        changes[1:3] = moves & (marked | second), moves & ~marked
    # Room for every s, so that another s needs no other program.
    most = sum(min(len(query.times), int(changed.sum()) + 1) for changed in changes)
    (n_cells,) = reserve("cells", [most], slack=3500, least=512)
    changes[3] &= marked | markov
    is_new = np.zeros((4, n_points), bool)
    is_new[:, 0] = True
    for row, changed in zip(is_new, changes, strict=True):
        row[point[changed & later]] = True
    row_of_point = (np.cumsum(is_new, dtype=np.int32) - 1).reshape(4, -1).T
    cells = row_of_point[np.minimum(point, n_points - 1)]

    fields = [
        column([p.subject for p in parts], np.int32),
        *(mask.astype(dtype) for mask in (first, second, marked)),
        joins.astype(dtype) if markov else None,
        np.diff(slot, prepend=-1) != 0,
        None if presmoothed else flag,
        column([model], np.int32) if presmoothed else None,
        regressors[order] if presmoothed else None,
        cells,
    ]
    ends = np.searchsorted(slot, [query.start, query.slots[n_points - 1]], side="right")
    bounds = np.array([0, ends[0] - 1, ends[1]], np.int32)
    events = Events._make(None if x is None else padded(x, capacity + 1) for x in fields)
    return EventScan(events, bounds, anchors, markov, n_cells), is_new.ravel()


@compiled(WIDE)
def scan_chunk(
    scan: EventScan, resampler: Resampler, numbers: Int[Array, " replicate"]
) -> tuple[Float[Array, "cell replicate"], Bool[Array, " replicate"]]:
    return scan(resampler.draw(numbers), resampler.n_people)


def _recompute(chunks: list[Chunk], columns: np.ndarray, task: Task, plan: Plan) -> None:
    """Replace some columns, counted through all chunks, by those of the general estimator."""
    few = len(columns) * len(task.resampler.count) <= _LITTLE_WORK
    program, width = (hasty_chunk, 8) if few else (bootstrap_chunk, plan.chunk_size)
    width = min(width, plan.chunk_size)
    is_new, size = chunks[0].is_new, len(chunks[0].status)
    for index in np.unique(columns // size):
        chunks[index] = chunks[index]._replace(distinct=chunks[index].distinct.copy())

    def replace(some: np.ndarray) -> None:
        (curves, status), _ = program(task, np.resize(some - 1, width).astype(np.int32))
        cells = np.concatenate([np.asarray(curve)[: len(is_new) // 4] for curve in curves[:4]])
        for column, values, flags in zip(some, cells[is_new].T, np.asarray(status), strict=False):
            chunk, lane = chunks[column // size], column % size
            chunk.distinct[: len(values), lane], chunk.status[lane] = values, flags

    batches = np.split(columns, range(width, len(columns), width))
    list(in_threads(replace, batches, workers=plan.workers))


def scanned_bootstrap(
    layout: tuple[EventScan, Bool[np.ndarray, " cell"]], task: Task, options: Options, cost: float
) -> Replicates:
    """The replicates that `bootstrap` would give, without p23, which is 1 - p22."""
    (scan, is_new), n_boot = layout, options.n_boot or 0
    memory = FOR_CHUNKS * as_bytes(options.max_memory)
    plan = plan_scan(largest_axis(task.resampler), memory, options.chunk_size)
    copies = on_each_device((scan, task.resampler))
    row_of_cell = np.cumsum(is_new, dtype=np.int32) - 1

    def chunk(index: int, numbers: np.ndarray) -> tuple[Array, Array]:
        return on_host(scan_chunk(*copies[index % len(copies)], numbers))

    tables, regular = zip(*in_chunks(chunk, n_boot, plan), strict=True)
    status = np.zeros((len(tables), plan.chunk_size), np.int32)
    chunks = [Chunk(table, is_new, row_of_cell, status[k]) for k, table in enumerate(tables)]
    # Under separation and the like, only the general estimator knows the limit of the fit.
    irregular = np.flatnonzero(~np.concatenate(regular)[: n_boot + 1])
    if len(irregular):
        _recompute(chunks, irregular, task, task.plan(options, cost))
    return Replicates(chunks, n_boot)


def scan_if_possible(
    tasks: list[Task], n_points: int, options: Options, cost: float
) -> list[Replicates]:
    """Each task's replicates, or none if the scan does not apply to all of them."""
    layouts = [layout for task in tasks if can_scan(task) and (layout := lay_out(task, n_points))]
    if len(layouts) < len(tasks):
        return []
    return [scanned_bootstrap(*both, options, cost) for both in zip(layouts, tasks, strict=True)]
