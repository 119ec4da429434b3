"""Small samples with ties of every kind, in few shapes, so that little is compiled."""

import numpy as np
import pandas as pd

import msmjax as msm
from msmjax._backend.programs import HASTY, Program

N = 90
COLON, HEART = msm.datasets.colon(), msm.datasets.heart()


def tied(seed=0, n=N):
    """Whole numbers. Some fall ill on the day they are censored."""
    rng = np.random.default_rng(seed)
    z = rng.integers(1, 12, n)
    t = z + rng.integers(1, 9, n) * (rng.random(n) < 0.6)
    c = rng.integers(1, 24, n)
    names = "time1", "event1", "Stime", "event"
    columns = np.minimum(z, c), 1 * (z <= c), np.minimum(t, c), 1 * (t <= c)
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def jit_quickly(function):
    """For programs that run a few times on tiny arrays."""
    return Program(function, HASTY)
