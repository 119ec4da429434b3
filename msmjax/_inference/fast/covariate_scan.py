"""The CPU's fast path for whole `kmw` curves at many values of a covariate.

One pass goes back over the ends of the stays and one forward. Kernel weights span many orders of
magnitude, so a risk set cannot be kept by subtracting those who leave: it is summed from the end.
Tied events come one by one and before tied censorings, which multiplies out to one factor for all.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, on_xla_cpu, xp
from msmjax._backend.cursors import row_at, with_row
from msmjax._backend.module import tree_map
from msmjax._backend.primitives import fori_loop
from msmjax._backend.programs import UNSPLIT, WIDE, Program
from msmjax._backend.scans import one_kernel
from msmjax._backend.sizes import Plan, padded, plan_scan, reserve
from msmjax._backend.threads import n_workers, on_each_device
from msmjax._base.checks import as_bytes
from msmjax._core.risk import exceeds_rounding, ratio
from msmjax._core.sample import Query, Sample
from msmjax._core.smoothing import kernel_weights
from msmjax._estimators.km_weights import KaplanMeierWeights
from msmjax._estimators.transitions import Located
from msmjax._inference.bootstrap import Chunk, Replicates, in_chunks
from msmjax._inference.cohort import Cohort
from msmjax._inference.conditioning import given_covariate
from msmjax._inference.options import Options
from msmjax._inference.task import Resampler, Task

# With fewer times, pooling leaves so few classes of subjects that it is faster.
_FEWEST_POINTS = 32
_SHARE_OF_MEMORY = 0.2
Lanes = Float[Array, " replicate"]
_SOJOURN, _TOTAL = 1, 2


class StayEnds(NamedTuple):
    """Each subject's sojourn time Z and total time T, in order. Past the last time asked for, the
    order is free, and one end may stand for both."""

    subject: Int[Array, " end"]
    is_sojourn: Bool[Array, " end"]
    is_total: Bool[Array, " end"]
    event: Float[Array, " end"]
    # The subject had left the first state by s.
    left_by_s: Float[Array, " end"]
    # The rows of the table that take p11, p12, p13 and p22 after this end.
    cells: Int[Array, "end 4"]


def scan_weighted(
    ends: StayEnds,
    bounds: Int[Array, " 4"],
    counts: Int[Array, "subject replicate"],
    weights: Float[Array, " subject"],
    *,
    n_hazards: int,
    n_cells: int,
) -> Float[Array, "cell replicate"]:
    """`bounds` are 0, the first end after s, the first after the last time, and their number."""
    zero = xp.zeros(counts.shape[1], weights.dtype)

    def at(number: Array) -> StayEnds:
        return tree_map(lambda column: row_at(column, number), ends)

    def join(number: Array, sizes: tuple) -> tuple[tuple, Lanes]:
        end, (healthy, alive, ill_at_s) = at(number), sizes
        w = row_at(counts, end.subject).astype(zero.dtype) * row_at(weights, end.subject)
        z, t = xp.where(end.is_sojourn, w, 0), xp.where(end.is_total, w, 0)
        return (healthy + z, alive + t, ill_at_s + end.left_by_s * t), w

    def back(step: Array, carry: tuple) -> tuple:
        number = bounds[2] - 1 - step
        end, (sizes, w) = at(number), join(number, carry[0])
        hazard = ratio(end.event * w, xp.where(end.is_total, sizes[1], sizes[0]))
        return sizes, with_row(carry[1], number, hazard)

    sizes = fori_loop(bounds[2], bounds[3], lambda *both: join(*both)[0], (zero,) * 3)
    room, after_s = xp.zeros((n_hazards, len(zero)), zero.dtype), bounds[2] - bounds[1]
    sizes, hazards = fori_loop(bounds[0], after_s, back, (sizes, room))
    healthy_at_s, _, ill_at_s = sizes
    _, hazards = fori_loop(after_s, bounds[2], back, (sizes, hazards))

    def move(number: Array, survivals: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        (sojourn, total), stays = survivals, 1 - row_at(hazards, number)
        is_total = row_at(ends.is_total, number)
        return sojourn * xp.where(is_total, 1, stays), total * xp.where(is_total, stays, 1)

    sojourn, total = fori_loop(bounds[0], bounds[1], move, (zero + 1, zero + 1))
    exists = (ill_at_s > 0) & exceeds_rounding(total - sojourn, zero.dtype)
    first_row = xp.where(healthy_at_s > 0, ratio(zero + 1, sojourn), xp.nan)
    second_row = xp.where(exists, 1 / (total - sojourn), xp.nan)

    def forward(number: Array, carry: tuple) -> tuple:
        survivals, from_healthy, from_ill, table = carry
        end = at(number)
        died = xp.where(end.is_total, survivals[1] * row_at(hazards, number), 0)
        from_healthy += (1 - end.left_by_s) * died
        from_ill += end.left_by_s * died
        survivals = move(number, survivals)
        p11 = survivals[0]
        p13 = xp.minimum(from_healthy * first_row, 1 - p11)
        shown = p11, 1 - p11 - p13, p13, 1 - xp.minimum(from_ill * second_row, 1)
        for k, values in enumerate(shown):
            table = with_row(table, end.cells[k], values)
        return survivals, from_healthy, from_ill, table

    p11 = xp.where(healthy_at_s > 0, zero + 1, xp.nan)
    start = (p11, total), zero, zero, xp.zeros((n_cells, len(zero)), zero.dtype)
    return fori_loop(bounds[1], bounds[2], forward, start)[3]


def can_scan(task: Task, n_points: int, options: Options) -> bool:
    """For a task that can be pooled. Every resample is drawn once and kept, and each thread holds
    one value's replicates."""
    per_replicate = 4 * len(task.resampler.count) + 40 * n_points * n_workers()
    return (
        on_xla_cpu()
        and type(getattr(task.statistic, "estimator", None)) is KaplanMeierWeights
        and not options.local_linear
        and n_points >= _FEWEST_POINTS
        and per_replicate * (options.n_boot or 0) <= _SHARE_OF_MEMORY * as_bytes(options.max_memory)
    )


def _lay_out(
    sample: Sample, query: Query, n_points: int, dtype: np.dtype
) -> tuple[StayEnds, Int[np.ndarray, " 4"], Bool[np.ndarray, " cell"]]:
    """The ends, their bounds, and the points at which p11, p12, p13 and p22 get a new row."""
    assert sample.graph.illness_death is not None
    healthy, middle, dead = sample.graph.illness_death
    z, ill = sample.stays[healthy], sample.stays[middle]
    is_death = np.array([False, *(j == dead for j in sample.graph.destinations(healthy))])
    last = query.slots[n_points - 1]
    early = z.present & (z.exit_slot <= last)
    # Which stays, the times that they end, their flags, and the slot in which Z ends.
    kinds: list[tuple] = [
        (z, z.present, np.where(early, _SOJOURN, _SOJOURN | _TOTAL), z.ending > 0, z.exit_slot),
        (z, early & z.last, _TOTAL, is_death[z.ending], z.exit_slot),
        (ill, ill.present & (ill.entry_slot <= last), _TOTAL, ill.ending > 0, ill.entry_slot),
    ]
    parts = [
        np.stack(np.broadcast_arrays(stays.subject, stays.exit_slot, *columns))[:, chosen]
        for stays, chosen, *columns in kinds
    ]
    # An empty end at s writes the values that hold until the first real one.
    table = np.hstack([*parts, np.array([[0], [query.start], [0], [0], [0]])])
    subject, slot, time, event, left = table[:, np.lexsort((-table[3], table[1]))]
    after_s, left_by_s = slot > query.start, left <= query.start

    point = np.asarray(np.searchsorted(query.slots[:n_points], slot))
    moves = after_s & (event > 0) & (point < n_points)
    deaths = moves & (time == _TOTAL)
    # The cap on p13 ties it to p11.
    first_row = moves & ~(deaths & left_by_s)
    is_new = np.zeros((4, n_points), bool)
    is_new[:, 0] = True
    for row, changes in enumerate((moves & ~deaths, first_row, first_row, deaths & left_by_s)):
        is_new[row, point[changes]] = True
    rows = (np.cumsum(is_new, dtype=np.int32) - 1).reshape(4, -1).T
    kind = time & _SOJOURN > 0, time & _TOTAL > 0, event.astype(dtype), left_by_s.astype(dtype)
    fields = [subject.astype(np.int32), *kind, rows[np.minimum(point, n_points - 1)]]
    at_s, at_last = np.searchsorted(slot, [query.start, last], side="right")
    bounds = np.array([0, at_s - 1, at_last, len(slot)], np.int32)
    ends = StayEnds(*(padded(field, 2 * len(sample.weight) + 2) for field in fields))
    return ends, bounds, is_new.ravel()


def _scan(
    layout: tuple[StayEnds, Array, Array], counts: Array, distance: Array, kernel: str, room: tuple
) -> Float[Array, "cell replicate"]:
    ends, bounds, weights = layout
    local = kernel_weights(weights[:, None], distance, kernel, local_linear=False)[:, 0]
    scan = partial(scan_weighted, n_hazards=room[0], n_cells=room[1])
    return one_kernel(scan, ends, bounds, counts, local)


_scan_chunk = Program(_scan, WIDE)
_draw = Program(Resampler.draw, UNSPLIT)


def _plan(n_ends: int, options: Options) -> Plan:
    """The threads share out the values, so a few replicates go in one chunk that just fits."""
    plan = plan_scan(n_ends, _SHARE_OF_MEMORY * as_bytes(options.max_memory), options.chunk_size)
    snug = -(-((options.n_boot or 0) + 1) // 32) * 32
    is_few = options.chunk_size is None and snug <= 2 * plan.chunk_size
    return plan._replace(chunk_size=snug) if is_few else plan


def scanner(
    task: Task[Located], cohort: Cohort, n_points: int, options: Options
) -> Callable[[float], Replicates]:
    """The replicates of p11, p12, p13 and p22 at any value, for a task that `can_scan`."""
    resampler, covariate = task.resampler, given_covariate(cohort)[1]
    ends, bounds, is_new = _lay_out(*task.data, n_points, resampler.count.dtype)
    weights = np.ones_like(resampler.count) if resampler.weight is None else resampler.weight
    (layout,) = on_each_device((ends, bounds, weights), spread=False)
    plan, n_boot = _plan(len(ends.subject), options), options.n_boot or 0
    drawn = in_chunks(lambda _, numbers: _draw(resampler, numbers), n_boot, plan)
    room = reserve("weighted scan", [int(bounds[2]), int(is_new.sum())], slack=1000)
    rows, status = np.cumsum(is_new, dtype=np.int32) - 1, np.zeros(plan.chunk_size, np.int32)

    def replicates(value: float) -> Replicates:
        distance = (covariate - value) / cohort.bandwidth
        tables = (np.asarray(_scan_chunk(layout, x, distance, options.kernel, room)) for x in drawn)
        return Replicates([Chunk(table, is_new, rows, status) for table in tables], n_boot)

    return replicates
