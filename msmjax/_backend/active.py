"""Which back end is in use. It is JAX unless a table-level function has chosen NumPy."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

# The static type is NumPy's, against whose functions the shared source is checked. At run time
# it is an array of the back end in use.
Array: TypeAlias = np.ndarray

Chosen = Literal["numpy", "jax"]
_active: ContextVar[Chosen] = ContextVar("backend", default="jax")
_pretended: ContextVar[str | None] = ContextVar("platform", default=None)


def active_backend() -> Chosen:
    return _active.get()


def on_numpy() -> bool:
    return _active.get() == "numpy"


def _platform() -> str:
    import jax

    return _pretended.get() or jax.default_backend()


def on_xla_cpu() -> bool:
    """Where the shortcuts that are written for XLA's CPU compiler apply."""
    return not on_numpy() and _platform() == "cpu"


def on_accelerator() -> bool:
    """Where replicates and simulated data sets stay on the devices, and only summaries leave."""
    return not on_numpy() and _platform() != "cpu"


@contextmanager
def as_accelerator() -> Iterator[None]:
    """Table-level functions take an accelerator's path and forms, on whatever devices there are."""
    token = _pretended.set("cuda")
    try:
        yield
    finally:
        _pretended.reset(token)


@cache
def known_platform() -> Any:
    """A JAX setting. With it only one platform's form is traced, for callers who know theirs."""
    import jax

    return jax.make_user_context(None)


def tracing_for_accelerator() -> bool:
    return known_platform().value not in (None, "cpu")


@contextmanager
def computing(backend: Chosen = "jax") -> Iterator[None]:
    """The settings for table-level work, which hold in this thread only."""
    token = _active.set(backend)
    try:
        if backend == "numpy":
            # As under XLA, both sides of a `where` are computed, and one may be undefined.
            with np.errstate(all="ignore"):
                yield
        else:
            import jax

            with jax.enable_x64(True), known_platform()(_platform()):
                yield
    finally:
        _active.reset(token)


class _Namespace:
    """`xp.where` is `numpy.where` or `jax.numpy.where`, by the active back end.

    JAX's arrays cannot change and NumPy's can, so `x += y` must never meet an array that is shared.
    """

    def __getattribute__(self, name: str) -> object:
        if name.startswith("__"):
            # Tools that look through all objects ask for such names, and must not import JAX.
            return object.__getattribute__(self, name)
        return getattr(np if _active.get() == "numpy" else import_module("jax.numpy"), name)


if TYPE_CHECKING:
    xp = np
else:
    xp = _Namespace()
