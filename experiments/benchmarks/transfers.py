"""Counts the bytes that pass between the host and JAX's devices, on the CPU too."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest.mock import patch

import jax
import numpy as np

from msmjax._backend.programs import Program

# Python's number for the slot `bf_getbuffer`, and the place of `tp_as_buffer` in a type.
_GET_BUFFER, _AS_BUFFER = 1, 20


@dataclass
class Transfers:
    to_device: int = 0
    to_host: int = 0
    # The part of `to_host` that did not go through `jax.device_get`.
    implicit: int = 0
    # The calls of `jax.device_get`, at each of which the host waits.
    waits: int = 0


@contextmanager
def _without_buffers(kind: type) -> Iterator[None]:
    """NumPy reads a CPU's array in place through the buffer protocol, which neither JAX's transfer
    guard nor Python code can see. Without that protocol it asks JAX for a copy, as on a GPU."""
    get_slot = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_int)
    expected = get_slot(("PyType_GetSlot", ctypes.pythonapi))(kind, _GET_BUFFER)
    table = ctypes.c_void_p.from_address(id(kind) + _AS_BUFFER * ctypes.sizeof(ctypes.c_void_p))
    if not table.value or (slot := ctypes.c_void_p.from_address(table.value)).value != expected:
        raise RuntimeError("This Python lays out its types in another way.")
    slot.value = None
    try:
        yield
    finally:
        slot.value = expected


def _host_bytes(tree: object) -> int:
    leaves = jax.tree.leaves(tree)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return 0
    return sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray | np.generic))


@contextmanager
def transfers() -> Iterator[Transfers]:
    """What all threads give to programs and to `jax.device_put`, and read from any JAX array."""
    seen, lock, thread = Transfers(), threading.Lock(), threading.local()
    kind = type(jax.device_put(np.zeros(1, np.float32)))
    value, put, get, call = kind._value.fget, jax.device_put, jax.device_get, Program.__call__

    def add(**counts: int) -> None:
        with lock:
            vars(seen).update({name: vars(seen)[name] + x for name, x in counts.items()})

    def read(array: jax.Array) -> np.ndarray:
        # JAX keeps the copy, so a second reading moves nothing.
        size = array.nbytes * (array._npy_value is None)
        add(to_host=size, implicit=0 if getattr(thread, "is_explicit", False) else size)
        return value(array)

    def device_get(tree: object) -> object:
        add(waits=1)
        thread.is_explicit = True
        try:
            return get(tree)
        finally:
            thread.is_explicit = False

    def device_put(tree: object, *others: object, **keywords: object) -> object:
        add(to_device=_host_bytes(tree))
        return put(tree, *others, **keywords)

    def called(program: Program, *arguments: object, **keywords: object) -> object:
        found = call(program, *arguments, **keywords)
        # On NumPy, and inside another program, nothing moves.
        if any(type(leaf) is kind for leaf in jax.tree.leaves(found)):
            add(to_device=_host_bytes((arguments, keywords)))
        return found

    with ExitStack() as stack:
        stack.enter_context(_without_buffers(kind))
        stack.enter_context(patch.object(kind, "_value", property(read)))
        stack.enter_context(patch.multiple(jax, device_get=device_get, device_put=device_put))
        stack.enter_context(patch.object(Program, "__call__", called))
        yield seen
