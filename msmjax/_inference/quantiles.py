"""Exact quantiles of many rows of replicates, on the host, where sorting is far faster."""

import math

import numpy as np
from jaxtyping import Float, Int

Rows = Float[np.ndarray, "cell replicate"]
# NumPy sorts up to this many values with a vectorised network, up to ten times faster per value.
_RUN = 256


def _interpolate(
    ordered: Rows, position: Float[np.ndarray, "cell level"], last: Int[np.ndarray, "cell 1"] | int
) -> Float[np.ndarray, "cell level"]:
    below = np.clip(position.astype(np.intp), 0, last)
    low = np.take_along_axis(ordered, below, axis=1)
    high = np.take_along_axis(ordered, np.minimum(below + 1, last), axis=1)
    return low + (position - below) * (high - low)


def _between(ordered: Rows, position: float) -> Float[np.ndarray, " cell"]:
    below = int(position)
    low, high = ordered[:, below], ordered[:, min(below + 1, ordered.shape[1] - 1)]
    return low + (position - below) * (high - low)


def quantiles(values: Rows, levels: Float[np.ndarray, "#cell level"]) -> Float[np.ndarray, "..."]:
    """As `np.nanquantile`, with levels that may differ by row."""
    last = np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True) - 1, 0)
    return _interpolate(np.sort(values, axis=1), levels * last, last)


def tail_quantiles(values: Rows, tail: float) -> Float[np.ndarray, "cell 2"]:
    """The quantiles at `tail` and `1 - tail` of rows without NaN. Reorders `values`.

    Replicates are exchangeable, so a tail almost always lies within the ends of a few short
    sorted runs. That is checked, and the rows where it fails are sorted whole.
    """
    n_cells, size = values.shape
    position = tail * (size - 1), (1 - tail) * (size - 1)
    n_runs, needed = -(-size // _RUN), int(position[0]) + 2
    length = size // n_runs
    depth = math.ceil(needed / n_runs + 4 * math.sqrt(needed / n_runs) + 2)
    if n_runs == 1 or 2 * depth > length:
        values.sort(axis=1)
        return np.column_stack([_between(values, at) for at in position])

    runs = values[:, : n_runs * length].reshape(n_cells, n_runs, length)
    runs.sort(axis=2)
    spare = values[:, n_runs * length :]
    low = np.concatenate([runs[:, :, :depth].reshape(n_cells, -1), spare], axis=1)
    high = np.concatenate([runs[:, :, -depth:].reshape(n_cells, -1), spare], axis=1)
    low.sort(axis=1)
    high.sort(axis=1)
    dropped = size - high.shape[1]
    limits = np.column_stack([_between(low, position[0]), _between(high, position[1] - dropped)])
    missed = low[:, needed - 1] > runs[:, :, depth].min(axis=1)
    missed |= high[:, -needed] < runs[:, :, -depth - 1].max(axis=1)
    if missed.any():
        limits[missed] = quantiles(values[missed], np.array([[tail, 1 - tail]]))
    return limits
