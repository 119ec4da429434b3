"""Large cohorts: each subject's influence, and the mean time in each state."""

from collections.abc import Callable
from functools import partial

import numpy as np

import msmjax as msm
from experiments.benchmarks.data import cohort
from experiments.benchmarks.harness import Case


def influence(method: str) -> Callable[[int], object]:
    data, times = msm.read(cohort(100_000)), np.linspace(0.7, 2.5, 10)
    return lambda seed: msm.influence(data, method=method, s=0.5, times=times).to_frame()


def time_in_state(n: int) -> Callable[[int], object]:
    estimate = partial(msm.time_in_state, cohort(n), horizon=2.5, n_boot=400)
    return lambda seed: estimate(seed=seed).to_frame()


CASES = [
    *(
        Case(
            f"influence-{method}",
            "scale",
            f"`{method}`: every subject's influence at 10 times, n = 100,000",
            partial(influence, method),
            repeats=3,
        )
        for method in ("aj", "paj")
    ),
    Case(
        "time-in-state",
        "scale",
        "`time_in_state`, 10,000 subjects, 400 replicates",
        partial(time_in_state, 10_000),
    ),
    Case(
        "time-in-state-subjects",
        "growth",
        "`time_in_state` with 100,000 subjects",
        partial(time_in_state, 100_000),
        baseline="time-in-state",
        repeats=1,
    ),
]
