"""Padded array sizes, chosen so that similar problems share one compiled program."""

import threading
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

_in_use: dict[Hashable, list[tuple[int, ...]]] = {}
_lock = threading.Lock()


def _bucket(size: int) -> int:
    """Room to grow by chance, rounded up to a sixteenth of the next power of two."""
    wanted = int(size + max(0.04 * size, 3 * size**0.5, 8))
    step = max(16, 1 << max(wanted.bit_length() - 4, 0))
    return -(-wanted // step) * step


def reserve(
    kind: Hashable, sizes: Sequence[int], *, slack: int = 3000, least: int = 0
) -> tuple[int, ...]:
    """Capacities for arrays of these sizes: the first ones already in use that fit, else new ones.

    Fixed buckets alone would compile again whenever a size crosses a boundary. `slack` is the
    padding, in elements, that is always cheaper than compiling, and `least` the smallest capacity.
    """
    with _lock:
        known = _in_use.setdefault(kind, [])
        for capacities in known:
            fits = all(size <= room for size, room in zip(sizes, capacities, strict=True))
            if fits and sum(capacities) <= 1.4 * sum(sizes) + slack:
                return capacities
        capacities = tuple(max(_bucket(size), least) for size in sizes)
        if capacities not in known:
            known.append(capacities)
        return capacities


def padded(values: Any, capacity: int, fill: float = 0) -> Any:
    """`values` with `fill` appended along the first axis."""
    result = np.empty((capacity, *values.shape[1:]), values.dtype)
    result[: len(values)], result[len(values) :] = values, fill
    return result
