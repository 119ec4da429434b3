"""The CPU's fast path for the bootstrap of `aj`, `paj`, `kmw` and `kmpw`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from msmjax._batch.bootstrap import Chunk, Replicates, bootstrap_chunk, in_chunks
from msmjax._batch.chunking import Plan
from msmjax._batch.events import EventScan
from msmjax._batch.threads import on_each_device
from msmjax._batch.units import Units
from msmjax._estimators.statistic import Statistic


@partial(jax.jit, static_argnums=3)
def _scan_chunk(
    scan: EventScan, units: Any, first: Int[Array, ""], size: int
) -> tuple[Float[Array, "cell replicate"], Bool[Array, " replicate"]]:
    return scan(units.draw(first + jnp.arange(size)), units.n_people)


def scanned_bootstrap(
    layout: tuple[EventScan, Bool[np.ndarray, " cell"]],
    statistic: Statistic,
    units: Units,
    n_boot: int,
    plan: Plan,
    general_plan: Plan,
) -> Replicates:
    """The replicates that `bootstrap` would give, without p23, which is 1 - p22."""
    (scan, is_new), size = layout, plan.chunk_size
    copies, row_of_cell = on_each_device((scan, units)), np.cumsum(is_new, dtype=np.int32) - 1

    def chunk(index: int) -> Chunk:
        first = index * size - 1
        table, regular = map(np.asarray, _scan_chunk(*copies[index % len(copies)], first, size))
        status = np.zeros(size, np.int32)
        # A replicate whose fit was not regular goes to the general estimator.
        pending = np.flatnonzero(~regular[: n_boot - first])
        table = table.copy() if len(pending) else table
        while len(pending):
            start, width = np.asarray(first + pending[0]), general_plan.chunk_size
            (curves, flags), _ = bootstrap_chunk(statistic, units, start, width)  # type: ignore[arg-type]
            lanes, pending = np.split(pending, [np.searchsorted(pending, pending[0] + width)])
            cells = [np.asarray(curve)[: len(is_new) // 4, lanes - lanes[0]] for curve in curves[:4]]
            table[: row_of_cell[-1] + 1, lanes] = np.concatenate(cells)[is_new]
            status[lanes] = np.asarray(flags)[lanes - lanes[0]]
        return Chunk(table, is_new, row_of_cell, status)

    return in_chunks(chunk, n_boot, plan)
