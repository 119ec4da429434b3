"""Argument handling that every estimator shares."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import graphs
from .graphs import ILLNESS_DEATH, EdgeList
from .paths import Path

Floats = NDArray[np.float64]
Booleans = NDArray[np.bool_]


def case_weights(weights: ArrayLike | None, n: int) -> Floats:
    """One weight per subject, 1 by default."""
    w = np.ones(n) if weights is None else np.asarray(weights, float)
    if w.shape != (n,):
        raise ValueError(f"Expected {n} weights, one per subject, but got the shape {w.shape}.")
    return w


def require_fixed_weights(paths: Sequence[Path]) -> None:
    if any(path.weight_changes for path in paths):
        raise ValueError("This estimator needs one weight per subject; aj and lmaj take changes.")


def weighted(
    paths: Sequence[Path], weights: ArrayLike | None, *, changing: bool = False
) -> tuple[list[Path], Floats]:
    """The subjects whose weight is not 0, and their weights.

    ``changing`` says that the caller goes on to use the paths' ``weight_changes``.
    """
    if not changing:
        require_fixed_weights(paths)
    w = case_weights(weights, len(paths))
    return [path for path, weight in zip(paths, w, strict=True) if weight != 0], w[w != 0]


def times_from(s: float, times: ArrayLike) -> Floats:
    """The requested times as a vector, none of them before s."""
    t = np.atleast_1d(np.asarray(times, float))
    if not np.all(t >= s):
        raise ValueError(f"Every time must be at or after s = {s}.")
    return t


def undefined_rows(times: Floats, edges: EdgeList) -> Floats:
    """[time, from, to] for a Markov-free estimator to fill: NaN but for the absorbing rows."""
    p = np.tile(np.eye(graphs.size(edges)), (len(times), 1, 1))
    p[:, graphs.transient(edges)] = np.nan
    return p


def illness_death_columns(
    paths: Sequence[Path], edges: EdgeList
) -> tuple[Floats, Floats, Floats, Floats]:
    """The papers' Z, e1, T and e, for estimators that need everyone followed from the origin."""
    require_fixed_weights(paths)
    if set(edges) | {(0, 2)} != set(ILLNESS_DEATH):
        raise ValueError("This estimator needs the illness-death graph; aj and lmaj take any.")
    if any(path.observed_from > 0 or path.states[0] != 0 for path in paths):
        raise ValueError(
            "This estimator needs everyone followed from the first state at time 0; "
            "aj, lm, lmaj and cs allow for delayed entry."
        )
    rows = [(*path.leaves({0}), *path.leaves({0, 1})) for path in paths]
    z, e1, t, e = np.array(rows, float).reshape(-1, 4).T
    return z, e1, t, e
