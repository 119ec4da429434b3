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


def weighted(n: int) -> pd.DataFrame:
    return cohort(n).assign(weight=np.random.default_rng(2).lognormal(size=n))


def delayed(n: int) -> pd.DataFrame:
    """The subjects of `cohort`, each recruited in the first half of their follow-up."""
    frame = cohort(n)
    return frame.assign(truncation=frame.Stime * np.random.default_rng(2).uniform(0, 0.5, n))


def on_graph(targets: dict[int, list[int]], n: int) -> pd.DataFrame:
    """As many stays as `cohort(n)` has, with its laws of waiting and of censoring."""
    rng, frame = np.random.default_rng(1), cohort(n)
    n_stays, stays, subject = n + (frame.time1 < frame.Stime).sum(), [], 0
    while len(stays) < n_stays:
        subject, state, entry, end = subject + 1, 1, 0.0, rng.uniform(0, 3)
        while state in targets and entry < end:
            leaves, target = entry + rng.exponential(), rng.choice(targets[state])
            seen = str(target) if leaves <= end else "cens"
            stays.append((subject, entry, min(leaves, end), str(state), seen))
            state, entry = target, leaves
    return pd.DataFrame(stays, columns=["id", "entry", "exit", "from", "to"])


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


def trial(n: int = 3000) -> pd.DataFrame:
    """Illness-death in whole days, over at most five years, with an arm, sex and age."""
    rng = np.random.default_rng(1)
    arm, sex = rng.integers(2, size=(2, n))
    age = rng.normal(60, 10, n).round()
    risk = np.exp(-0.4 * arm + 0.2 * sex + 0.02 * (age - 60))
    ill, dead, after = np.ceil(rng.exponential([[900], [2500], [600]], (3, n)) / risk).astype(int)
    first, last = np.minimum(ill, dead), np.where(ill < dead, ill + after, dead)
    end = rng.integers(365, 1826, n)
    # Whoever fell ill on the last day of follow-up would have a stay of no length.
    end += end == ill
    return pd.DataFrame(
        {
            "time1": np.minimum(first, end),
            "event1": (first <= end).astype(int),
            "Stime": np.minimum(last, end),
            "event": (last <= end).astype(int),
            "arm": arm,
            "sex": sex,
            "age": age,
        }
    )


def four_states(n: int = 3000) -> pd.DataFrame:
    """Stays in whole days. Each of the states 1 to 3 can be left for any later one, up to 4."""
    rng = np.random.default_rng(1)
    stays = []
    for subject, end in enumerate(rng.integers(365, 1826, n)):
        state, entry = 1, 0
        while state < 4 and entry < end:
            leaves, target = entry + rng.geometric(1 / 600), rng.integers(state + 1, 5)
            seen = str(target) if leaves <= end else "cens"
            stays.append((subject, entry, min(leaves, end), str(state), seen))
            state, entry = target, leaves
    return pd.DataFrame(stays, columns=["id", "entry", "exit", "from", "to"])
