"""Generated samples, and ways to set the engine beside the reference."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import msmjax as msm
from msmjax import reference
from tests.reference.cases import tied_columns

COLUMNS = ["time1", "event1", "Stime", "event"]
TIMES = [2, 2.5, 3, 4, 5, 6, 7, 9, 11, 13, 30]


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msm.MsmWarning)
        yield


def table(*rows):
    return pd.DataFrame(rows, columns=COLUMNS)


def tied(seed, n=40, *, censored=True):
    columns = tied_columns(seed, n, censored=censored)
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True))).astype(float)


def continuous(seed, n, *, follow_up=4):
    """Markov, with hazards 0.7, 0.3 and 1."""
    rng = np.random.default_rng(seed)
    z, c = rng.exponential(size=n), rng.uniform(0, follow_up, n)
    t = z + rng.exponential(size=n) * (rng.random(n) < 0.7)
    columns = np.minimum(z, c), z <= c, np.minimum(t, c), t <= c
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True))).astype(float)


ILLNESS_DEATH_SAMPLES = {
    "heavy ties": tied(1, 120),
    "few and tied": tied(2, 25),
    "no ties": continuous(3, 80) * [3, 1, 3, 1],
    "no censoring": tied(4, censored=False),
    "all censored": table((3, 0, 3, 0), (5, 0, 5, 0), (5, 0, 5, 0), (8, 0, 8, 0)),
    "one subject": table((3, 1, 6, 1)),
    "nobody ill": table((1, 1, 1, 1), (3, 1, 3, 1), (4, 0, 4, 0), (6, 1, 6, 1), (7, 0, 7, 0)),
    "empties and refills": table(
        (1, 1, 3, 1), (1.5, 1, 2.5, 0), (5, 1, 7, 1), (6, 1, 11, 0), (4, 0, 4, 0), (9, 1, 9, 1)
    ),
}

REVERSIBLE = ((0, 1), (0, 2), (1, 0), (1, 2))
BRANCHING = ((0, 1), (0, 2), (0, 3), (1, 3), (1, 4), (2, 4))


def walks(seed, edges, n=60, *, starts=(0,), late=None, whole=True):
    """Random walks in the long layout. `late` is None, "entry" or "truncation"."""
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(n):
        state, time, end = rng.choice(starts), 0.0, rng.integers(4, 25)
        recruited = rng.integers(0, 4) if late else 0
        while targets := [j for h, j in edges if h == state]:
            exit = time + (rng.integers(1, 6) if whole else rng.exponential(3))
            target = rng.choice(targets) if exit <= end else -1
            rows.append((subject, time, min(exit, end), state, target, recruited))
            if exit >= end:
                break
            state, time = target, exit
    frame = pd.DataFrame(rows, columns=["id", "entry", "exit", "from", "to", "truncation"])
    frame = frame[frame.groupby("id").exit.transform("max") > frame.truncation]
    if late == "entry":
        frame = frame[frame.exit > frame.truncation]
        frame = frame.assign(entry=np.maximum(frame.entry, frame.truncation))
    return frame if late == "truncation" else frame.drop(columns="truncation")


def awkward(seed, n=60, *, late=False, starts=(0,)):
    """Illness and death in the long layout, with ties, moves at time 0 and at one instant."""
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(n):
        state, time, end = rng.choice(starts), 0, rng.integers(2, 12)
        entry, own = rng.integers(0, 3) * late, []
        while state < 2 and (time < end or not own):
            exit, target = time + rng.integers(0, 6), rng.choice([1, 1, 2]) if state == 0 else 2
            own.append([subject, time, min(exit, end), state, target if exit <= end else -1])
            state, time = target, exit
        if entry:
            own = [[subject, max(row[1], entry), *row[2:]] for row in own if row[2] > entry]
        rows += own
    frame = pd.DataFrame(rows, columns=["id", "entry", "exit", "from", "to"])
    return frame.assign(arm=frame.id % 2)


def both_forms(frame):
    """A table of `walks` or an illness-death table, as `Histories` and as the reference's paths."""
    if "time1" in frame:
        paths = reference.illness_death(*frame[COLUMNS].to_numpy().T, frame.get("truncation"))
        return msm.read(frame), paths
    columns = (frame[name] for name in ("id", "entry", "exit", "from", "to"))
    paths = reference.from_stays(*columns, frame.get("truncation"), frame.get("weight"))
    size = max(frame["from"].max(), frame["to"].max()) + 1
    return msm.read(frame, censored=-1, states=list(range(size))), paths


def estimates(data, function=msm.transition_probabilities, **options):
    """The frame, without errors unless asked for, and with the package's warnings silenced."""
    if "n_boot" not in options:
        options.setdefault("se", None)
    with quietly():
        return function(data, **options).to_frame()


def assert_matches(frame, data, times, wanted, tolerance=1e-10, column="estimate", axis="time"):
    """The frame has the defined entries of a [time, from, to] array that the graph leaves free."""
    found = np.full(wanted.shape, np.nan)
    source, target = (frame[c].map(data.states.index) for c in ("from_state", "to_state"))
    found[np.searchsorted(times, frame[axis]), source.astype(int), target.astype(int)] = frame[
        column
    ]
    free = (slice(None), *zip(*data.sample.graph.pairs, strict=True))
    np.testing.assert_allclose(found[free], wanted[free], rtol=0, atol=tolerance)
