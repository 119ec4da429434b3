"""Each subject's influence on a large cohort's estimates."""

from collections.abc import Callable
from functools import partial

import numpy as np

import msmjax as msm
from experiments.benchmarks.data import cohort
from experiments.benchmarks.harness import Case


def influence(method: str) -> Callable[[int], object]:
    data, times = msm.read(cohort(100_000)), np.linspace(0.7, 2.5, 10)
    return lambda seed: msm.influence(data, method=method, s=0.5, times=times).to_frame()


CASES = [
    Case(
        f"influence-{method}",
        "scale",
        f"`{method}`: every subject's influence at 10 times, n = 100,000",
        partial(influence, method),
        repeats=1,
    )
    for method in ("aj", "paj")
]
