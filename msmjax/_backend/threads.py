"""Runs chunks of work on every local core or device."""

import os
import sys
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import numpy as np

from msmjax._backend.active import active_backend, computing, on_numpy
from msmjax._backend.module import Tree, tree_map
from msmjax._backend.primitives import Output

Item = TypeVar("Item")
# Threads are kept, because glibc gives each new one a heap of its own, whose pages are fresh.
_idle_pools: defaultdict[int, list[ThreadPoolExecutor]] = defaultdict(list)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle_pools.clear)
_DIRECTIONS = ("host_to_device", "device_to_device", "device_to_host")


def n_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def n_workers() -> int:
    """One host thread per core; on accelerators two per device, so that copies overlap work."""
    if on_numpy():
        return n_cores()
    import jax

    devices = jax.local_devices()
    return max(n_cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)


@cache
def keep_freed_memory() -> None:
    # glibc hands freed blocks back to the system unless it has seen a larger one freed, and
    # faulting the arrays in again costs more than computing on them. 32 MB is its cap.
    np.empty(31 << 20, np.uint8)


def _transfer_guards() -> list[tuple[Callable, str]]:
    """Those of this thread, each with the function that sets it. JAX starts a thread without."""
    if on_numpy():
        return []
    import jax

    levels = {x: getattr(jax.config, f"jax_transfer_guard_{x}") for x in _DIRECTIONS}
    return [(getattr(jax, f"transfer_guard_{x}"), level) for x, level in levels.items() if level]


def _borrow_pool(workers: int) -> ThreadPoolExecutor:
    """One that nobody else is using, so that work inside other work cannot wait for itself."""
    try:
        return _idle_pools[workers].pop()
    except IndexError:
        return ThreadPoolExecutor(workers, thread_name_prefix="msmjax")


def in_threads(
    work: Callable[[Item], Output], items: Sequence[Item], *, workers: int | None = None
) -> Iterator[Output]:
    """`work(item)` for each item in order, with the caller's settings, and few results waiting."""
    backend, guards = active_backend(), _transfer_guards()

    def task(item: Item) -> Output:
        with computing(backend), ExitStack() as stack:
            for guard, level in guards:
                stack.enter_context(guard(level))
            return work(item)

    keep_freed_memory()
    workers = min(workers or n_workers(), len(items))
    if workers <= 1:
        yield from map(task, items)
        return
    pool = _borrow_pool(workers)
    waiting: deque[Future[Output]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(copy_context().run, task, item))
            if len(waiting) > 4 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        if waiting:
            # After Ctrl-C or an error, only the chunks already running are finished.
            pool.shutdown(wait=False, cancel_futures=True)
        else:
            _idle_pools[workers].append(pool)


def on_each_device(tree: Tree, *, spread: bool = True) -> list[Tree]:
    """A copy of a tree's arrays on every local device; chunk i uses copy i modulo their number.

    Without `spread` there is one copy, and the arrays on the host go to the default device.
    """
    if on_numpy():
        return [tree]
    import jax

    leaves, structure = jax.tree.flatten(tree)
    moved = np.ndarray | jax.Array if spread else np.ndarray
    arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, moved)}
    with jax.enable_x64(True):
        devices = jax.local_devices() if spread else [None]
        copies = [jax.device_put(arrays, device) for device in devices]
    return [structure.unflatten(copy.get(k, x) for k, x in enumerate(leaves)) for copy in copies]


def on_host(tree: Tree) -> Tree:
    """The arrays that a program returned, as NumPy's."""
    return tree_map(np.asarray, tree)


def with_progress(outputs: Iterable[Output], total: int, label: str) -> Iterable[Output]:
    """A progress bar on a terminal, once the work has taken more than a second."""
    if sys.stderr is None or not sys.stderr.isatty():
        return outputs
    from tqdm import tqdm

    return tqdm(outputs, total=total, desc=label, unit="chunk", delay=1, leave=False)
