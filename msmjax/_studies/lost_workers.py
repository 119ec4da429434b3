"""One sentence in place of the errors of a cluster or a process pool that has gone."""

import asyncio
import logging
import sys
import traceback
import weakref
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import Any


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


def _workers_lost(killed: Any, message: str) -> Exception:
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
        if not isinstance(error, broken) or (ours := client()) is None:
            return True
        owners = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(trace))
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
def explained(executor: Any, checkpoint: Path | None) -> Iterator[None]:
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
