"""Whether the process ends with its analysis, so that no later call repays any compiling."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_runs_once: ContextVar[bool] = ContextVar("runs_once", default=False)


def runs_once() -> bool:
    return _runs_once.get()


@contextmanager
def running_once() -> Iterator[None]:
    token = _runs_once.set(True)
    try:
        yield
    finally:
        _runs_once.reset(token)
