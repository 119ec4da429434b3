"""Hands chunks to local threads, a Dask client or any `concurrent.futures` executor."""

import asyncio
import logging
import pickle
import sys
import threading
import traceback
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msmjax._backend.active import on_accelerator
from msmjax._backend.threads import in_threads, n_workers
from msmjax._studies.batch import run_chunk
from msmjax._studies.job import Job
from msmjax._studies.totals import Totals

Portion = tuple[Job, range]
# Enough of a queue for an adaptive cluster to see that it should grow.
_LEAST_WAITING = 256
# Array elements of the work in one chunk: about a second on one core.
_WORK_PER_CHUNK = 10_000_000
_BATCHES_ON_DEVICES = 16


class SchedulerLost(ConnectionError, CancelledError):
    """Dask itself raises a CancelledError, which callers may be catching."""


def is_cut_off(executor: Any) -> bool:
    """Whether this is a Dask client without a scheduler, whose futures may never end."""
    if not hasattr(executor, "scheduler_comm"):
        return False
    stream = executor.scheduler_comm
    return executor.status != "running" or stream is None or stream.closed()


def _what_is_kept(checkpoint: Path | None) -> str:
    if checkpoint is None:
        return (
            "Nothing is kept without a checkpoint: run the study again with checkpoint=FOLDER "
            "(--checkpoint FOLDER), so that it can resume."
        )
    return f"Finished chunks are kept in {checkpoint}: run the same study again to resume it."


def _workers_lost(killed: Exception, message: str) -> Exception:
    """Still Dask's own error, for callers who catch that; Dask is imported only when in use."""

    class WorkersLost(SchedulerLost, type(killed)):  # type: ignore[misc]
        def __str__(self) -> str:
            return message

    error = WorkersLost()
    error.args = killed.args
    return error


@contextmanager
def _without_logged_tracebacks(executor: Any) -> Iterator[None]:
    """Dask logs a long traceback for each broken connection, also while the client closes."""
    if not hasattr(executor, "scheduler_comm"):
        yield
        return
    client, dask = weakref.ref(executor), sys.modules["distributed"]
    broken = (dask.comm.CommClosedError, CancelledError, asyncio.CancelledError)
    loggers = [logging.getLogger(name) for name in ("distributed.client", "tornado.application")]

    def is_news(record: logging.LogRecord) -> bool:
        _, error, trace = record.exc_info or (None, None, None)
        if isinstance(error, broken):
            frames = traceback.walk_tb(trace)
        elif record.funcName == "_reconnect":
            # A client that closes between two attempts claims to have waited its whole timeout.
            frames = traceback.walk_stack(sys._getframe())
        else:
            return True
        if (ours := client()) is None:
            return True
        owners = (frame.f_locals.get("self") for frame, _ in frames)
        return all((x.client if isinstance(x, dask.Future) else x) is not ours for x in owners)

    for logger in loggers:
        logger.addFilter(is_news)
    try:
        yield
    except SchedulerLost:
        # More are still to come. The filter drops those of this client alone.
        loggers = []
        raise
    finally:
        for logger in loggers:
            logger.removeFilter(is_news)


@contextmanager
def losses_explained(executor: Any, checkpoint: Path | None) -> Iterator[None]:
    with _without_logged_tracebacks(executor), _in_one_line(executor, checkpoint):
        yield


@contextmanager
def _in_one_line(executor: Any, checkpoint: Path | None) -> Iterator[None]:
    """Errors of the study's own code pass as they are."""
    try:
        yield
    except Exception as error:
        kept, dask = _what_is_kept(checkpoint), sys.modules.get("distributed")
        if isinstance(error, BrokenExecutor):
            message = f"A worker of the pool died, perhaps for lack of memory. {kept}"
            raise type(error)(message) from None
        if dask and isinstance(error, dask.KilledWorker):
            message = f"Dask's workers died again and again, perhaps for lack of memory. {kept}"
            raise _workers_lost(error, message) from None
        if is_cut_off(executor) or (dask and isinstance(error, dask.comm.CommClosedError)):
            raise SchedulerLost(
                f"The Dask scheduler stopped or cannot be reached. {kept}"
            ) from None
        if executor is not None and isinstance(error, CancelledError):
            raise SchedulerLost(f"The executor stopped, or cancelled the study. {kept}") from None
        raise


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


def split(job: Job, missing: Sequence[range], executor: Any) -> list[Portion]:
    """Chunks of whole batches: a few for each worker, and none that takes long."""
    size = job.options.chunk_size
    if size is None:
        share = sum(map(len, missing)) // (4 * _n_slots(executor))
        size, batch = max(min(int(_WORK_PER_CHUNK / job.work), share), 1), job.batch_size
        if on_accelerator():
            # A chunk takes all of a machine's devices, and the host waits for them when it ends.
            size = min(_BATCHES_ON_DEVICES * batch, sys.maxsize if executor is None else share)
        size = max(size // batch, 1) * batch
    return [(job, gap[k : k + size]) for gap in missing for k in range(0, len(gap), size)]


def run_chunks(chunks: Sequence[Portion], executor: Any) -> Iterator[tuple[Portion, Totals]]:
    """Each chunk with its totals, as it ends. Closing the iterator drops the rest."""
    return _locally(chunks) if executor is None else _submitted(chunks, executor)


def _locally(chunks: Sequence[Portion]) -> Iterator[tuple[Portion, Totals]]:
    cancelled = threading.Event()

    def work(index: int) -> tuple[Portion, Totals]:
        job, replicates = chunks[index]
        return chunks[index], run_chunk(job, index, replicates, cancelled)

    try:
        yield from in_threads(work, range(len(chunks)))
    finally:
        cancelled.set()


def _refuse_unpicklable(job: Job) -> None:
    try:
        pickle.dumps(job)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"The study cannot be sent to other processes: {error}. Define your scenario's and "
            "your methods' functions with def at the top of a module, or use a Dask client."
        ) from error


def _submitted(chunks: Sequence[Portion], executor: Any) -> Iterator[tuple[Portion, Totals]]:
    if chunks and isinstance(executor, ProcessPoolExecutor):
        _refuse_unpicklable(chunks[0][0])
    most_waiting = max(_LEAST_WAITING, 4 * _n_slots(executor))
    pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    waiting: dict[Future, Portion] = {}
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
