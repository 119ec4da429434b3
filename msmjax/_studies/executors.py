"""Hands chunks to local threads, a Dask client or any `concurrent.futures` executor."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from typing import Any

from msmjax._backend.threads import in_threads, n_workers
from msmjax._studies.job import Job, run_chunk
from msmjax._studies.lost_workers import is_cut_off
from msmjax._studies.totals import Totals

Chunk = tuple[Job, range]
# Enough of a queue for an adaptive cluster to see that it should grow.
_LEAST_WAITING = 256
# Array elements of the work in one chunk: about a second on one core.
_WORK_PER_CHUNK = 10_000_000


def check_executor(executor: Any) -> None:
    if executor is None or isinstance(executor, Executor) or hasattr(executor, "get_executor"):
        context = getattr(executor, "_mp_context", None)
        if context is None or context.get_start_method() != "fork":
            return
        raise ValueError(
            "JAX hangs in a forked process. Make the executor with "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    raise ValueError(
        f"executor={executor!r} is not a Dask client or a concurrent.futures executor."
    )


def _n_slots(executor: Any) -> int:
    """How many chunks can run at once, as far as is known."""
    if hasattr(executor, "nthreads"):
        return max(sum(executor.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or n_workers()


def split(job: Job, missing: Sequence[range], executor: Any) -> list[Chunk]:
    """Chunks of whole batches: a few for each worker, and none that takes long."""
    size = job.chunk_size
    if size is None:
        work = job.rows * len(job.design.fits) * (1 + (job.n_boot or 0) / 4)
        share = sum(map(len, missing)) // (4 * _n_slots(executor))
        size, batch = max(min(int(_WORK_PER_CHUNK / work), share), 1), job.batch_size
        if size > batch or not job.n_boot:
            size = max(size // batch, 1) * batch
    return [(job, gap[k : k + size]) for gap in missing for k in range(0, len(gap), size)]


def run_chunks(chunks: Sequence[Chunk], executor: Any) -> Iterator[tuple[Chunk, Totals]]:
    """Each chunk with its totals, as it ends. Closing the iterator drops the rest."""
    return _locally(chunks) if executor is None else _submitted(chunks, executor)


def _locally(chunks: Sequence[Chunk]) -> Iterator[tuple[Chunk, Totals]]:
    cancelled = threading.Event()

    def work(index: int) -> tuple[Chunk, Totals]:
        job, replicates = chunks[index]
        return chunks[index], run_chunk(job, index, replicates, cancelled)

    try:
        yield from in_threads(work, range(len(chunks)))
    finally:
        cancelled.set()


def _submitted(chunks: Sequence[Chunk], executor: Any) -> Iterator[tuple[Chunk, Totals]]:
    most_waiting = max(_LEAST_WAITING, 4 * _n_slots(executor))
    pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    waiting: dict[Future, Chunk] = {}
    try:
        for index, (job, replicates) in enumerate(chunks):
            waiting[pool.submit(run_chunk, job, index, replicates)] = job, replicates
            while len(waiting) >= (most_waiting if index + 1 < len(chunks) else 1):
                # The timeout lets Ctrl-C through on every platform.
                done = wait(waiting, 0.5, FIRST_COMPLETED).done
                # Finished chunks come before a failure, so that a checkpoint keeps them.
                for future in sorted(done, key=_failed):
                    yield waiting.pop(future), future.result()
                if not done and is_cut_off(executor):
                    raise CancelledError
    finally:
        # Without its scheduler, Dask would log an error for each of them.
        for future in () if is_cut_off(executor) else waiting:
            future.cancel()


def _failed(future: Future) -> bool:
    return future.cancelled() or future.exception() is not None
