"""Arithmetic on the host with long step functions."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Steps = Float[np.ndarray, "curve point"]
# The temporaries of so many cells stay in the cache.
_CELLS_AT_ONCE = 1 << 15


def at_each_step(function: Callable[..., dict[str, Steps]], *tables: Steps) -> dict[str, Steps]:
    """`function(*tables)`, for a function that takes each cell on its own.

    Long curves are computed only where they change, a block at a time. The results then lie
    in memory point by point, as the rows of a frame do.
    """
    n_curves, n_points = tables[0].shape
    if n_curves * n_points <= _CELLS_AT_ONCE:
        return function(*tables)
    names = function(*(table[:, :1] for table in tables))
    results = {name: np.empty((n_points, n_curves)) for name in names}
    width = max(_CELLS_AT_ONCE // n_curves, 1)
    for first in range(0, n_points, width):
        points = slice(first, first + width)
        parts = [table[:, points] for table in tables]
        is_new = np.ones(parts[0].shape, bool)
        is_new[:, 1:] = np.logical_or.reduce([x[:, 1:] != x[:, :-1] for x in parts])
        step_of_cell = np.subtract(np.cumsum(is_new).reshape(is_new.shape).T, 1, order="C")
        steps = np.flatnonzero(is_new)
        for name, values in function(*(x.take(steps) for x in parts)).items():
            values.take(step_of_cell, out=results[name][points], mode="clip")
    return {name: table.T for name, table in results.items()}
