"""Runs chunks of work on every local core or device."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np

from msmjax._backend.scans import known_platform

Item = TypeVar("Item")
Output = TypeVar("Output")


def n_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def n_workers() -> int:
    """One host thread per core; on accelerators two per device, so that copies overlap work."""
    devices = jax.local_devices()
    return max(n_cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)


@contextmanager
def computing() -> Iterator[None]:
    """JAX's settings for table-level work, which hold in this thread only."""
    with jax.enable_x64(True), known_platform(jax.default_backend()):
        yield


@cache
def _keep_freed_memory() -> None:
    # glibc hands freed blocks back to the system unless it has seen a larger one freed, and
    # faulting a chunk's buffers in again costs more than computing on them. 32 MB is its cap.
    np.empty(31 << 20, np.uint8)


def in_threads(
    work: Callable[[Item], Output], items: Sequence[Item], *, workers: int | None = None
) -> Iterator[Output]:
    """`work(item)` for each item in order, with 64-bit floats on and few results waiting."""

    def task(item: Item) -> Output:
        with computing():
            return work(item)

    _keep_freed_memory()
    workers = min(workers or n_workers(), len(items))
    if workers <= 1:
        yield from map(task, items)
        return
    pool = ThreadPoolExecutor(workers, thread_name_prefix="msmjax")
    waiting: deque[Future[Output]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(task, item))
            if len(waiting) > 4 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        # After Ctrl-C or an error, only the chunks already running are finished.
        pool.shutdown(wait=False, cancel_futures=True)


def on_each_device(tree: Any) -> list[Any]:
    """A copy of a tree's arrays on every local device; chunk i uses copy i modulo their number."""
    leaves, structure = jax.tree.flatten(tree)
    positions = [i for i, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | jax.Array)]
    copies = []
    with jax.enable_x64(True):
        for device in jax.local_devices():
            placed = dict(
                zip(positions, jax.device_put([leaves[i] for i in positions], device), strict=True)
            )
            copies.append(
                jax.tree.unflatten(structure, [placed.get(i, x) for i, x in enumerate(leaves)])
            )
    return copies


def with_progress(outputs: Iterable[Output], total: int, label: str) -> Iterable[Output]:
    """A progress bar on a terminal, once the work has taken more than a second."""
    if sys.stderr is None or not sys.stderr.isatty():
        return outputs
    from tqdm import tqdm

    return tqdm(outputs, total=total, desc=label, unit="chunk", delay=1, leave=False)
