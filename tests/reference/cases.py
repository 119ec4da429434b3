"""Samples and expected values that the tests of the reference share."""

import pathlib
from functools import cache

import numpy as np
import pandas as pd

from msmjax import datasets, reference

EXPECTED = pathlib.Path(__file__).parents[1] / "expected"

# Indexes p11, p12, p13 and p22 of a [time, from, to] array.
FOUR = (slice(None), [0, 0, 0, 1], [0, 1, 2, 1])


def expected(name):
    return pd.read_csv(EXPECTED / f"{name}.csv")


def as_paths(frame):
    return reference.illness_death(frame.time1, frame.event1, frame.Stime, frame.event)


@cache
def sample(name):
    """The paths and the edges of a data set named in the expected files."""
    if name == "colon":
        return as_paths(datasets.colon()), reference.ILLNESS_DEATH
    frame = expected(name)
    source = frame["from"] - 1
    target = frame["to"].astype(str).replace("cens", "0").astype(int) - 1
    edges = tuple(sorted({(h, j) for h, j in zip(source, target, strict=True) if j >= 0}))
    return reference.from_stays(frame.id, frame.entry, frame.exit, source, target), edges


def colon_922():
    colon = datasets.colon()
    return as_paths(colon[colon.Stime - colon.time1 != 0.5])


def tied_columns(seed, n=40, *, censored=True):
    """time1, event1, Stime and event in whole numbers, some of them 0."""
    rng = np.random.default_rng(seed)
    z = rng.integers(0, 8, n)
    t = z + rng.integers(1, 7, n) * (rng.random(n) < 0.7)
    c = rng.integers(0, 16, n) if censored else np.inf
    return np.minimum(z, c), z <= c, np.minimum(t, c), t <= c


def tied_paths(seed, n=40, *, censored=True):
    return reference.illness_death(*tied_columns(seed, n, censored=censored))


def proportions(paths, s, times, n_states=3):
    """[time, from, to] by counting, for paths that all end in absorption."""
    at = np.array([[p.states[-1] if t >= p.end else p.state_at(t) for p in paths] for t in times])
    start = np.array([p.state_at(s) for p in paths])
    result = np.tile(np.eye(n_states), (len(times), 1, 1))
    for h in set(start) - {None}:
        result[:, h] = np.eye(n_states)[at[:, start == h]].mean(axis=1)
    return result
