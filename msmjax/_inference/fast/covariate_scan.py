"""The CPU's fast path for whole `kmw` curves at many values of a covariate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from msmjax._backend.capacity import padded, reserve
from msmjax._backend.chunking import Plan, plan_scan
from msmjax._backend.programs import UNSPLIT, WIDE, Program
from msmjax._backend.scans import one_kernel
from msmjax._backend.threads import n_workers
from msmjax._base.choices import as_bytes
from msmjax._core.smoothing import kernel_weights
from msmjax._estimators.km_weights import KaplanMeierWeights
from msmjax._inference.bootstrap import Chunk, Replicates, in_chunks
from msmjax._inference.conditioning import Conditioner
from msmjax._inference.fast.pooling import can_pool
from msmjax._inference.fast.weighted_scan import Ends, scan_weighted
from msmjax._inference.options import Options
from msmjax._inference.resampler import Units

# With fewer times, pooling leaves so few classes of subjects that it is faster.
_FEWEST_POINTS = 32
_SHARE_OF_MEMORY = 0.2
_SOJOURN, _TOTAL = 1, 2


def can_scan(statistic: Any, units: Units, n_points: int, options: Options) -> bool:
    """Every resample is drawn once and kept, and each thread holds one value's replicates."""
    per_replicate = 4 * len(units.count) + 40 * n_points * n_workers()
    return (
        jax.default_backend() == "cpu"
        and can_pool(statistic)
        and type(statistic.estimator) is KaplanMeierWeights
        and not options.local_linear
        and n_points >= _FEWEST_POINTS
        and per_replicate * (options.n_boot or 0) <= _SHARE_OF_MEMORY * as_bytes(options.max_memory)
    )


def _lay_out(
    statistic: Any, n_points: int, dtype: Any
) -> tuple[Ends, Int[np.ndarray, " 4"], Bool[np.ndarray, " cell"]]:
    """The ends, their bounds, and the points at which p11, p12, p13 and p22 get a new row."""
    sample, query = statistic.sample, statistic.query
    healthy, middle, dead = sample.graph.illness_death
    z, ill = sample.stays[healthy], sample.stays[middle]
    is_death = np.array([False, *(j == dead for j in sample.graph.destinations(healthy))])
    last = query.slots[n_points - 1]
    early = z.present & (z.exit_slot <= last)
    # Which stays, the times that they end, their flags, and the slot in which Z ends.
    kinds: list[Any] = [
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

    point: Any = np.searchsorted(query.slots[:n_points], slot)
    moves = after_s & (event > 0) & (point < n_points)
    deaths = moves & (time == _TOTAL)
    # The cap on p13 ties it to p11.
    first_row = moves & ~(deaths & left_by_s)
    is_new = np.zeros((4, n_points), bool)
    is_new[:, 0] = True
    for row, changes in enumerate((moves & ~deaths, first_row, first_row, deaths & left_by_s)):
        is_new[row, point[changes]] = True
    rows = (np.cumsum(is_new, dtype=np.int32) - 1).reshape(4, -1).T
    fields = [
        subject.astype(np.int32),
        time & _SOJOURN > 0,
        time & _TOTAL > 0,
        event.astype(dtype),
        left_by_s.astype(dtype),
        rows[np.minimum(point, n_points - 1)],
    ]
    at_s, at_last = np.searchsorted(slot, [query.start, last], side="right")
    bounds = np.array([0, at_s - 1, at_last, len(slot)], np.int32)
    ends = Ends(*(padded(field, 2 * len(sample.weight) + 2) for field in fields))
    return ends, bounds, is_new.ravel()


def _scan(
    layout: tuple[Ends, Array, Array], counts: Array, distance: Array, kernel: str, room: tuple
) -> Float[Array, "cell replicate"]:
    ends, bounds, weights = layout
    local = kernel_weights(weights[:, None], distance, kernel, local_linear=False)[:, 0]
    scan = partial(scan_weighted, n_hazards=room[0], n_cells=room[1])
    return one_kernel(scan, ends, bounds, counts, local)


_scan_chunk = Program(_scan, WIDE, static_argnums=(3, 4))
_draw = Program(Units.draw, UNSPLIT)


def _plan(n_ends: int, options: Options) -> Plan:
    """The threads share out the values, so a few replicates go in one chunk that just fits."""
    plan = plan_scan(n_ends, _SHARE_OF_MEMORY * as_bytes(options.max_memory), options.chunk_size)
    snug = -(-((options.n_boot or 0) + 1) // 32) * 32
    is_few = options.chunk_size is None and snug <= 2 * plan.chunk_size
    return plan._replace(chunk_size=snug) if is_few else plan


def scanner(
    statistic: Any, conditioner: Conditioner, n_points: int, options: Options
) -> Callable[[float], Replicates]:
    """The replicates of p11, p12, p13 and p22 at any value, for a statistic that `can_scan`."""
    units = conditioner.subjects.units
    ends, bounds, is_new = _lay_out(statistic, n_points, units.count.dtype)
    weights = np.ones_like(units.count) if units.weight is None else units.weight
    with jax.enable_x64(True):
        layout = jax.device_put((ends, bounds, weights))
    plan, n_boot = _plan(len(ends.subject), options), options.n_boot or 0
    drawn = in_chunks(lambda _, numbers: _draw(units, numbers), n_boot, plan)
    room = reserve("weighted scan", [int(bounds[2]), int(is_new.sum())], slack=1000)
    rows, status = np.cumsum(is_new, dtype=np.int32) - 1, np.zeros(plan.chunk_size, np.int32)

    def replicates(value: float) -> Replicates:
        distance = (conditioner.covariate - value) / conditioner.bandwidth
        tables = (np.asarray(_scan_chunk(layout, x, distance, options.kernel, room)) for x in drawn)
        return Replicates([Chunk(table, is_new, rows, status) for table in tables], n_boot)

    return replicates
