"""The CPU's fast path for the bootstrap of transition probabilities."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, computing, on_numpy, xp
from msmjax._backend.module import tree_map
from msmjax._backend.primitives import shareable
from msmjax._backend.programs import WIDE, compiled, rehearse
from msmjax._backend.scans import one_kernel
from msmjax._backend.sizes import Plan, largest_axis, reserve
from msmjax._backend.threads import in_threads, n_workers, on_each_device, on_host
from msmjax._base.checks import as_bytes
from msmjax._core.graph import Edge, Graph
from msmjax._core.statistic import Status
from msmjax._estimators.transitions import Transitions
from msmjax._inference.bootstrap import Chunk, Replicates, bootstrap_chunk, hasty_chunk, in_chunks
from msmjax._inference.fast.draws import Counts, draw_in_turn
from msmjax._inference.fast.event_scan import (
    LEAST_WEIGHT,
    Page,
    State,
    first_state,
    scan_events,
    split_weights,
)
from msmjax._inference.fast.flows import flows_of, has_flows
from msmjax._inference.fast.refit import (
    Anchors,
    Fits,
    degenerate_fits,
    fit_anchors,
    refit,
)
from msmjax._inference.fast.schedule import PAGE, Layout, Schedule, lay_out
from msmjax._inference.fast.tails import counted_tails, counting_calls
from msmjax._inference.options import Options
from msmjax._inference.task import FOR_CHUNKS, Resampler, Task

# Up to this many rows times replicates, the general program takes longer to compile than to run.
_LITTLE_WORK = 200_000
# The replicates of a chunk. Two or more of the first two widths just cover the usual numbers, and
# rows whose length is a power of two would evict each other from the cache.
_WIDTHS = 252, 104, 56, 32, 16, 8, 4, 2, 1
_COUNTS_IN_CACHE = 3_000_000
# From so many subjects on, Ctrl-C would wait too long for a wide chunk to end.
_SLOW_TO_STOP = 500_000
_PAGE_BYTES = 8 * PAGE
# NumPy pays for each operation, whatever its width.
_LEAST_ON_NUMPY, _MOST_ON_NUMPY, _LEAST_SLICE = 200, 2100, 500


class EventScan(NamedTuple):
    plan: Plan
    layout: Layout
    anchors: Anchors | None
    weights: Float[Array, "subject 2"] | None


def can_scan(task: Task) -> bool:
    """A product-limit estimator of P(s, t), with sampling weights that the scan sums exactly."""
    resampler, weight = task.resampler, task.resampler.weight
    if type(task.statistic) is not Transitions or resampler.can_miss_everybody:
        return False
    if weight is not None:
        in_range = (weight == 0) | (weight >= LEAST_WEIGHT) & (weight <= 1)
        if weight.dtype != np.float64 or not in_range.all():
            return False
    return has_flows(task.statistic.estimator, task.data[0])


def scanned_pairs(graph: Graph) -> tuple[Edge, ...]:
    """`Graph.pairs`, without the last where that is 1 less the one before."""
    return graph.pairs[:-1] if len(graph.reachable(graph.transient[-1])) == 2 else graph.pairs


def _plan(resampler: Resampler, options: Options) -> Plan:
    """As many replicates at once as the cores leave, and as have their counts in the cache."""
    n_rows, wanted = largest_axis(resampler), (options.n_boot or 0) + 1
    per_replicate = np.dtype(resampler.count_type).itemsize * len(resampler.count) + _PAGE_BYTES
    affordable = max(int(FOR_CHUNKS * as_bytes(options.max_memory) / per_replicate), 1)
    if on_numpy():
        # Its operations are too short to share among threads.
        n_chunks = -(-wanted // min(affordable, _MOST_ON_NUMPY))
        return Plan(options.chunk_size or -(-wanted // n_chunks), 1)
    workers = min(n_workers(), affordable)
    in_cache = max(_COUNTS_IN_CACHE // n_rows, 56 if n_rows < _SLOW_TO_STOP else 32)
    most = min(max(wanted // workers, 104), in_cache, affordable // workers)
    return Plan(options.chunk_size or next(x for x in _WIDTHS if x <= most), workers)


def prepare_scan(task: Task, n_points: int, options: Options) -> EventScan | None:
    """None if the general estimator is quicker, or if a fit to the sample is not regular."""
    plan = _plan(task.resampler, options)
    if on_numpy() and plan.chunk_size < _LEAST_ON_NUMPY:
        return None
    (sample, query), count, weight = task.data, task.resampler.count, task.resampler.weight
    assert isinstance(task.statistic, Transitions)
    with computing("numpy"):
        flows = flows_of(task.statistic.estimator, sample, query)
    anchors, first_rows = None, []
    if flows.models:
        (room,) = reserve("fitted", [flows.most_fitted], slack=3000 + flows.most_fitted)
        with computing("numpy"):
            anchors = fit_anchors(flows.models, count, weight, room)
        if anchors is None:
            return None
        first_rows = anchors.bounds.tolist()
    pairs = scanned_pairs(sample.graph)
    layout = lay_out(flows, pairs, query, n_points, sample.n_slots, first_rows, count.dtype)
    if layout is None:
        return None
    weights = None if weight is None else split_weights(weight)
    return EventScan(plan, layout, anchors, weights)


@compiled(WIDE)
def draw_and_fit(
    resampler: Resampler, anchors: Anchors | None, numbers: Int[Array, " replicate"]
) -> tuple[Counts, Array | None, Bool[Array, "model replicate"]]:
    """The counts, the models' coefficients, and the fits that were regular."""
    counts = draw_in_turn(resampler, numbers)
    if anchors is None:
        return counts, None, xp.ones((0, len(numbers)), bool)
    # A kernel must use all that it is given.
    return counts, *one_kernel(refit, anchors._replace(model=None), counts)  # type: ignore[arg-type]


def _in_slices(
    resampler: Resampler, anchors: Anchors | None, numbers: Int[Array, " replicate"]
) -> tuple[Counts, Array | None, Bool[Array, "model replicate"]]:
    """`draw_and_fit` on NumPy, whose fits, unlike its scan, are long enough to share the cores."""
    slices = np.array_split(numbers, max(min(n_workers(), len(numbers) // _LEAST_SLICE), 1))
    found = in_threads(partial(draw_and_fit, resampler, anchors), slices)
    return tree_map(lambda *each: np.concatenate(each, axis=-1), *found)


@compiled(WIDE)
def scan_page(*operands: object, page_size: int) -> tuple[State, Page]:
    return one_kernel(partial(scan_events, page_size=page_size), *operands)


def _recompute(table: Chunk, columns: np.ndarray, task: Task, plan: Plan) -> None:
    """Replace some columns by those of the general estimator."""
    few = len(columns) * len(task.resampler.count) <= _LITTLE_WORK
    program, width = (hasty_chunk, 8) if few else (bootstrap_chunk, plan.chunk_size)
    width, n_curves = min(width, plan.chunk_size), len(scanned_pairs(task.data[0].graph))
    is_new = table.is_new.reshape(n_curves, -1)

    def replace(some: np.ndarray) -> None:
        (curves, status), _ = on_host(program(task, np.resize(some - 1, width).astype(np.int32)))
        kept = [x[: len(new)][new, : len(some)] for x, new in zip(curves, is_new, strict=False)]
        table.distinct[:, some], table.status[some] = np.concatenate(kept), status[: len(some)]

    batches = np.split(columns, range(width, len(columns), width))
    list(in_threads(replace, batches, workers=plan.workers))


class _OnDevice(NamedTuple):
    """What all chunks of a scan share."""

    resampler: Resampler
    anchors: Anchors | None
    schedule: Schedule
    weights: Float[Array, "subject 2"] | None
    start: State

    def pages(
        self, layout: Layout, counts: Counts, coefficients: Array | None, status: Status
    ) -> Iterator[Page]:
        fits, state = None, tree_map(np.copy, self.start) if on_numpy() else self.start
        if (anchors := self.anchors) and coefficients is not None:
            fits = Fits(anchors.subject, anchors.observed, anchors.model, coefficients, status)
        for steps, _ in layout.pages:
            operands = self.schedule, self.weights, counts, fits, state, steps
            state, page = scan_page(*operands, page_size=layout.page_size)
            yield page


def _compile_side_by_side(shared: _OnDevice, layout: Layout, later: Sequence[partial]) -> None:
    def first_calls() -> None:
        numbers = np.arange(shared.start.masses.shape[1], dtype=np.int32)
        counts, coefficients, regular = draw_and_fit(shared.resampler, shared.anchors, numbers)
        next(shared.pages(layout, counts, coefficients, np.zeros(regular.shape, np.int32)))
        for call in later:
            call()

    rehearse(first_calls, (shared, [call.args for call in later]))


def scanned_bootstrap(scan: EventScan, task: Task, options: Options, cost: float) -> Replicates:
    """The replicates that `bootstrap` would give, for the `scanned_pairs`."""
    (plan, layout, anchors, weights), n_boot = scan, options.n_boot or 0
    start = first_state(layout, 1 if weights is None else 2, plan.chunk_size)
    copies = on_each_device(_OnDevice(task.resampler, anchors, layout.schedule, weights, start))
    row_of_cell = np.cumsum(layout.is_new, dtype=np.int32) - 1
    values = shareable((row_of_cell[-1] + 1, n_boot + 1), layout.masses.dtype)
    # The counting takes the place of all else that a summary does with the replicates.
    by_quantiles = options.ci in ("percentile", "basic") and not options.band
    counts_tails = by_quantiles and options.versus is None and not on_numpy()
    if not on_numpy():
        later = counting_calls(values, options.level)[:1] if counts_tails else []
        _compile_side_by_side(copies[0], layout, later)

    def chunk(index: int, numbers: np.ndarray) -> tuple[Status, Bool[np.ndarray, " replicate"]]:
        shared, own = copies[index % len(copies)], values[:, numbers[0] + 1 : numbers[-1] + 2]
        begin = _in_slices if on_numpy() else draw_and_fit
        counts, coefficients, regular = begin(shared.resampler, shared.anchors, numbers)
        regular, status = np.asarray(regular), np.zeros(regular.shape, np.int32)
        if anchors is not None:
            status = degenerate_fits(anchors, np.asarray(counts), regular)
        pages = shared.pages(layout, counts, coefficients, status)
        for page, (_, places) in zip(pages, layout.pages, strict=True):
            own[places] = np.asarray(page)[: len(places), : own.shape[1]]
        return np.bitwise_or.reduce(status), (regular | (status != 0)).all(axis=0)

    found = zip(*in_chunks(chunk, n_boot, plan), strict=True)
    status, settled = (np.concatenate(column)[: n_boot + 1] for column in found)
    table = Chunk(values, layout.is_new, row_of_cell, status)
    # Under partial separation and the like, only the general estimator knows the limit of the fit.
    if not settled.all():
        _recompute(table, np.flatnonzero(~settled), task, task.plan(options, cost))
    known = counted_tails(values, options.level) if counts_tails else None
    return Replicates([table], n_boot, is_lent=True, known=known)


def scan_if_possible(
    tasks: list[Task], n_points: int, options: Options, cost: float
) -> list[Replicates]:
    """Each task's replicates, or none if the scan does not apply to all of them."""
    scans = [x for task in tasks if can_scan(task) and (x := prepare_scan(task, n_points, options))]
    if len(scans) < len(tasks):
        return []
    return [scanned_bootstrap(*both, options, cost) for both in zip(scans, tasks, strict=True)]
