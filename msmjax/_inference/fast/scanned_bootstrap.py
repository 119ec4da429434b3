"""The CPU's fast path for the bootstrap of `aj`, `paj`, `kmw` and `kmpw`."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from msmjax._backend.chunking import Plan
from msmjax._backend.programs import HASTY, WIDE, Packed, Program
from msmjax._backend.threads import in_threads, on_each_device
from msmjax._estimators.statistic import Statistic
from msmjax._inference.bootstrap import (
    Chunk,
    Replicates,
    bootstrap_chunk,
    in_chunks,
    replicate_values,
)
from msmjax._inference.fast.events import EventScan
from msmjax._inference.resampler import Units

# Up to this many rows times replicates, the general program takes longer to compile than to run.
_LITTLE_WORK = 200_000


def _scan(
    work: Packed[tuple[EventScan, Any]], numbers: Int[Array, " replicate"]
) -> tuple[Float[Array, "cell replicate"], Bool[Array, " replicate"]]:
    scan, units = work.tree
    return scan(units.draw(numbers), units.n_people)


scan_chunk = Program(_scan, WIDE)
_few_replicates = Program(replicate_values, HASTY)


def _recompute(
    chunks: list[Chunk], columns: np.ndarray, statistic: Statistic, units: Units, plan: Plan
) -> None:
    """Replace some columns, counted through all chunks, by those of the general estimator."""
    few = len(columns) * len(units.count) <= _LITTLE_WORK
    program, width = (_few_replicates, 8) if few else (bootstrap_chunk, plan.chunk_size)
    width = min(width, plan.chunk_size)
    work, is_new, size = Packed.of((statistic, units)), chunks[0].is_new, len(chunks[0].status)
    for index in np.unique(columns // size):
        chunks[index] = chunks[index]._replace(distinct=chunks[index].distinct.copy())

    def replace(some: np.ndarray) -> None:
        (curves, status), _ = program(work, np.resize(some - 1, width).astype(np.int32))
        cells = np.concatenate([np.asarray(curve)[: len(is_new) // 4] for curve in curves[:4]])
        for column, values, flags in zip(some, cells[is_new].T, np.asarray(status), strict=False):
            chunk, lane = chunks[column // size], column % size
            chunk.distinct[: len(values), lane], chunk.status[lane] = values, flags

    batches = np.split(columns, range(width, len(columns), width))
    list(in_threads(replace, batches, workers=plan.workers))


def scanned_bootstrap(
    layout: tuple[EventScan, Bool[np.ndarray, " cell"]],
    statistic: Statistic,
    units: Units,
    n_boot: int,
    plan: Plan,
    general_plan: Plan,
) -> Replicates:
    """The replicates that `bootstrap` would give, without p23, which is 1 - p22."""
    scan, is_new = layout
    copies = on_each_device(Packed.of((scan, units)))
    row_of_cell = np.cumsum(is_new, dtype=np.int32) - 1

    def chunk(index: int, numbers: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(x) for x in scan_chunk(copies[index % len(copies)], numbers)]

    tables, regular = zip(*in_chunks(chunk, n_boot, plan), strict=True)
    chunks = [
        Chunk(table, is_new, row_of_cell, np.zeros(plan.chunk_size, np.int32)) for table in tables
    ]
    # Under separation and the like, only the general estimator knows the limit of the fit.
    irregular = np.flatnonzero(~np.concatenate(regular)[: n_boot + 1])
    if len(irregular):
        _recompute(chunks, irregular, statistic, units, general_plan)
    return Replicates(chunks, n_boot)
