"""Reading and checking data: frames as in every job, and large files against `pandas.read_csv`."""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import msmjax as msm
from experiments.benchmarks.data import cohort
from experiments.benchmarks.harness import Case, Job
from experiments.benchmarks.tables import duration, markdown

_ROWS = 1_000_000


def to_sample(inputs: Callable[[], pd.DataFrame]) -> Job:
    def prepare() -> Callable[[int], object]:
        frame = inputs()
        return lambda _: msm.read(frame).sample

    return prepare


def _files() -> Iterator[tuple[str, pd.DataFrame]]:
    rng = np.random.default_rng(0)
    real = cohort(_ROWS).assign(
        arm=rng.choice(["control", "treated"], _ROWS), age=rng.integers(30, 90, _ROWS)
    )
    days = real.assign(**np.ceil(365 * real[["time1", "Stime"]]).astype(int))
    yield "illness-death, whole days", days
    yield "illness-death, all times distinct", real
    data = msm.read(days, states=["healthy", "ill", "dead"])
    yield "wide", data.to_frame(layout="wide")
    long = data.to_frame(layout="long").head(_ROWS)
    yield "long", long
    yield "long, text ids", long.assign(id="P" + long["id"].astype(str))
    yield "long, rows shuffled", long.sample(frac=1, random_state=0)


def _seconds(work: Callable[[], object]) -> tuple[float, float]:
    """Wall time and CPU time."""
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - cpu


def against_pandas() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, frame in _files():
            frame.to_csv(path, index=False)
            # They take turns, so that a busy machine slows both alike.
            readers = partial(pd.read_csv, path), partial(msm.read, path)
            plain, ours = np.median([list(map(_seconds, readers)) for _ in range(7)], axis=0)
            ratios = [f"{ratio:.1f}×" for ratio in ours / plain]
            rows.append([name, duration(plain[0]), duration(ours[0]), *ratios])
    return markdown(["layout", "`pandas.read_csv`", "`msm.read`", "ratio", "in CPU time"], rows)


CASES = [
    Case("read/colon", "scale", "read and sort colon", to_sample(msm.datasets.colon), repeats=99),
    *(
        Case(
            f"read/{name}",
            "growth" if baseline else "scale",
            f"read and sort a frame of {n:,} subjects",
            to_sample(partial(cohort, n)),
            baseline=baseline,
        )
        for name, n, baseline in [
            ("10k", 10_000, None),
            ("100k", 100_000, "read/10k"),
            ("1M", _ROWS, "read/100k"),
        ]
    ),
]
SECTIONS = {"read/csv": ("Reading a CSV file of a million rows", against_pandas)}
