"""Gap times, and estimates along a covariate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import msmjax as msm
from experiments.benchmarks.harness import Case, Job, Peer

_TRANS_IPCW = Peer(
    "TPmsm",
    "transIPCW(with(data, survTP(time1, event1, Stime, event, age = age)), s = 365, t = 1096, "
    "x = sort(unique(data$age)), conf = TRUE, n.boot = 200)",
    "data$age <- as.numeric(data$age)",
    msm.datasets.colon,
)


def along_age(*, every_jump: bool) -> Callable[[int], object]:
    colon = msm.datasets.colon()
    observed = np.union1d(colon["time1"], colon["Stime"])
    times = observed[(observed >= 365) & (observed <= 1096)] if every_jump else [1096]
    options = {"s": 365, "times": times, "given": {"age": np.unique(colon["age"])}, "n_boot": 200}
    estimate = partial(msm.transition_probabilities, colon, method="kmw", **options)
    return lambda seed: estimate(seed=seed).to_frame()


def bladder() -> Callable[[int], object]:
    """The thesis reports up to two minutes for this."""
    options = {"x": [13, 29], "y": [10, 36.75], "n_boot": 10_000}
    estimate = partial(msm.gap_distribution, msm.datasets.bladder(), **options)
    methods = ("ckm", "lin", "kmw", "kmpw")
    return lambda seed: [estimate(method=name, seed=seed).to_frame() for name in methods]


def exponential_gaps(n: int) -> pd.DataFrame:
    """Unit exponential gaps, censoring uniform on [0, 4], and a uniform covariate z."""
    rng = np.random.default_rng(1)
    (first, second), censoring = rng.exponential(size=(2, n)), rng.uniform(0, 4, n)
    return pd.DataFrame(
        {
            "time1": np.minimum(first, censoring),
            "event1": (first <= censoring).astype(int),
            "time2": np.clip(censoring - first, 0, second),
            "event2": (first + second <= censoring).astype(int),
            "z": rng.random(n),
        }
    )


def large(n: int = 100_000, **options: Any) -> Job:
    def prepare() -> Callable[[int], object]:
        frame, grid = exponential_gaps(n), np.linspace(0.1, 2, 20)
        estimate = partial(msm.gap_distribution, frame, x=grid, y=grid, **options)
        return lambda seed: estimate(seed=seed).to_frame()

    return prepare


_LARGE = {
    **{name: ("100 replicates", {"method": name}) for name in ("ckm", "kmw", "kmpw", "lin")},
    "given": ("100 replicates, 3 covariate values", {"given": {"z": [0.25, 0.5, 0.75]}}),
    **{
        f"beran-{variant}": (
            "choice of bandwidth, no limits",
            {"method": "beran", "variant": variant, "n_boot": None, "se": None},
        )
        for variant in (1, 2)
    },
}

# The methods whose time at 100,000 subjects is compared with that at 10,000.
_GROWING = ("ckm", "kmw", "kmpw", "lin")

CASES = [
    Case(
        "given/colon",
        "peers",
        "P(365, 1096) at all 62 ages, 200 replicates; the peer also gives the times between",
        partial(along_age, every_jump=False),
        (_TRANS_IPCW,),
        repeats=21,
    ),
    Case(
        "given/colon-curves",
        "peers",
        "the same at every time from 365 to 1096",
        partial(along_age, every_jump=True),
        (_TRANS_IPCW,),
    ),
    Case("gaps/bladder", "scale", "bladder, four methods, 10,000 replicates each", bladder),
    *(
        Case(
            f"gaps/{name}",
            "scale",
            "10,000 subjects, a 20 by 20 grid, 100 replicates",
            large(10_000, method=name, n_boot=100),
        )
        for name in _GROWING
    ),
    *(
        Case(
            f"gaps/large-{name}",
            "growth" if name in _GROWING else "scale",
            f"100,000 subjects, a 20 by 20 grid, {text}",
            large(**({"n_boot": 100} | options)),
            baseline=f"gaps/{name}" if name in _GROWING else None,
            repeats=3 if name in _GROWING else 1,
        )
        for name, (text, options) in _LARGE.items()
    ),
]
