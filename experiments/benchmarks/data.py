"""Inputs of the benchmarks."""

import numpy as np
import pandas as pd


def cohort(n: int) -> pd.DataFrame:
    """70% fall ill; the gaps are unit exponentials, and censoring is uniform on [0, 3]."""
    rng = np.random.default_rng(1)
    z, censoring = rng.exponential(size=n), rng.uniform(0, 3, n)
    t = z + rng.exponential(size=n) * (rng.random(n) < 0.7)
    return pd.DataFrame(
        {
            "time1": np.minimum(z, censoring),
            "event1": (z <= censoring).astype(int),
            "Stime": np.minimum(t, censoring),
            "event": (t <= censoring).astype(int),
        }
    )


def ten_states(n_stays: int) -> pd.DataFrame:
    """Four stays per subject, each followed by any other of nine states; the last may be fatal."""
    rng = np.random.default_rng(1)
    n = n_stays // 4
    states = np.cumsum(rng.integers(1, 9, (n, 5)), axis=1) % 9 + 1
    times = np.cumsum(rng.exponential(size=(n, 5)) * [0, 1, 1, 1, 1], axis=1)
    target = states[:, 1:].astype(str).astype(object)
    target[:, -1] = np.where(rng.random(n) < 0.6, "10", "cens")
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(n), 4),
            "entry": times[:, :-1].ravel(),
            "exit": times[:, 1:].ravel(),
            "from": states[:, :-1].ravel().astype(str),
            "to": target.ravel(),
        }
    )
