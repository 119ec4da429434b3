"""Job C, and larger simulation studies."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import msmjax as msm
from experiments.benchmarks.harness import SHORT_JOB, Case, Job, Peer
from experiments.papers.transitions import QUARTILES, moreira
from msmjax._backend.threads import n_cores

_METHODS = ("aj", "paj", "kmw", "kmpw")
_C = {"n": 200, "s": QUARTILES, "horizon": 4, "step": 0.05, "replicates": 1000}


def job(method: str, *, tied: bool = False, **changes: Any) -> Job:
    def prepare() -> Callable[[int], object]:
        censoring = msm.scenarios.Fixed(3) if tied else msm.scenarios.Uniform(0, 4)
        scenario = msm.scenarios.CopulaIllnessDeath(theta=1, p_ill=0.7, censoring=censoring)
        study = partial(msm.run_study, scenario, methods=[method], **(_C | changes))
        return lambda seed: study(seed=seed).to_frame()

    return prepare


def floor() -> Callable[[int], object]:
    """Draw four uniforms for each subject, and sort two times of each, on all cores."""
    cores = n_cores()

    def share(seed: int, core: int) -> None:
        generator = np.random.default_rng([seed, core])
        for _ in range(10):
            generator.random((2, 100 // cores, 400))[0].sort(axis=1)

    def work(seed: int) -> None:
        with ThreadPoolExecutor(cores) as pool:
            list(pool.map(partial(share, seed), range(cores)))

    return work


def peer(method: str, processes: int = 1) -> Peer:
    """One process with TPmsm's threads on all cores, or several with a thread each."""
    return Peer(
        "TPmsm",
        f"""
        one <- function(k) {{
          data <- dgpTP(200, 1, "exponential", c(1, 1), "uniform", 4, 0.7)
          unlist(lapply(c{tuple(QUARTILES)}, function(s) {{
            fit <- trans{method.upper()}(data, s = s, t = 4)
            fit$est[findInterval(seq(s, 4, 0.05), fit$time), ]
          }}))
        }}
        estimates <- do.call(cbind, parallel::mclapply(1:1000, one, mc.cores = {processes}))
        list(rowMeans(estimates), rowMeans(estimates^2))""",
        "invisible(setThreadsTP(1))" if processes > 1 else "",
        repeats=5,
    )


def moreira_tables() -> Callable[[int], object]:
    return lambda seed: [moreira(table, seed=seed) for table in "3456"]


CASES = [
    *(Case(f"C/{m}", "peers", "job C", job(m), (peer(m),), floor, **SHORT_JOB) for m in _METHODS),
    *(
        Case(
            f"C/{method}-forked",
            "peers",
            "job C, with R in a process per core",
            job(method),
            (peer(method, n_cores()),),
            **SHORT_JOB,
        )
        for method in _METHODS
    ),
    *(
        Case(
            f"C/{method}-one-core",
            "growth",
            "job C on one core",
            job(method),
            baseline=f"C/{method}",
            cores=1,
            **SHORT_JOB,
        )
        for method in _METHODS
    ),
    Case(
        "C/replicates",
        "growth",
        "10,000 data sets",
        job("paj", replicates=10_000),
        baseline="C/paj",
    ),
    Case("C/subjects", "growth", "job C with n = 2000", job("paj", n=2000), baseline="C/paj"),
    Case(
        "C/tied",
        "growth",
        "job C with tied times, which take the general estimator",
        job("aj", tied=True),
        baseline="C/aj",
    ),
    Case(
        "study/million",
        "scale",
        "paj in a million data sets of n = 100",
        job("paj", n=100, replicates=1_000_000),
        repeats=0,
    ),
    Case("study/moreira", "scale", "all of Moreira's Tables 3 to 6", moreira_tables, repeats=1),
    Case(
        "study/coverage",
        "scale",
        "aj, 1000 data sets of n = 200 by 1000 resamples, at 10 times",
        job("aj", s=0.2877, horizon=None, step=None, times=np.linspace(0.5, 3, 10), n_boot=1000),
        repeats=0,
    ),
]
