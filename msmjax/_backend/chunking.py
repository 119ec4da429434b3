"""How many replicates to compute at once."""

from typing import Any, NamedTuple

import jax

from msmjax._backend.threads import n_workers

# Room for a replicate's temporaries, in floats per row of its largest array.
_FLOATS_PER_ROW = 24
_ROWS_IN_CACHE = 300_000


class Plan(NamedTuple):
    chunk_size: int
    workers: int


def largest_axis(tree: Any) -> int:
    return max(max(getattr(leaf, "shape", ()), default=1) for leaf in jax.tree.leaves(tree))


def plan_chunks(
    rows: int, memory: float, *, cost: float = 1, chunk_size: int | None = None
) -> Plan:
    """A power of two that fits the cache, and as many threads as fit in `memory` bytes.

    `cost` scales the temporaries of a replicate, relative to the illness-death estimators.
    """
    affordable = max(int(memory / (8 * _FLOATS_PER_ROW * rows * cost)), 1)
    workers = min(n_workers(), affordable)
    if chunk_size is None:
        on_cpu = jax.default_backend() == "cpu"
        wanted = min(max(_ROWS_IN_CACHE / (rows * cost), 8), 128) if on_cpu else 4096
        chunk_size = 1 << (int(min(wanted, affordable // workers)).bit_length() - 1)
    return Plan(chunk_size, workers)


def plan_scan(rows: int, memory: float, chunk_size: int | None = None) -> Plan:
    """For `scan_events`, whose temporaries are the counts and the draws behind them."""
    affordable = max(int(memory / (12 * rows)), 1)
    workers = min(n_workers(), affordable)
    # XLA's loops are vectorised only from 32 replicates on, and rows whose length is a power of
    # two evict each other from the cache.
    size = next((size for size in (56, 32, 16, 8, 4, 2) if size * workers <= affordable), 1)
    return Plan(chunk_size or size, workers)
