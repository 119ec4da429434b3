"""Jobs A, B and D, and how time grows with the size of the work."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import msmjax as msm
from experiments.benchmarks.data import cohort, delayed, on_graph, ten_states, weighted
from experiments.benchmarks.harness import SHORT_JOB, Case, Job, Peer

Inputs = Callable[[], pd.DataFrame]
_ETM_TABLE = """
ill <- data$time1 < data$Stime
first <- ifelse(ill, "2", ifelse(data$event == 1, "3", "cens"))
stays <- rbind(
  data.frame(id = seq_along(ill), entry = 0, exit = data$time1, from = "1", to = first),
  data.frame(id = which(ill), entry = data$time1[ill], exit = data$Stime[ill], from = "2",
             to = ifelse(data$event[ill] == 1, "3", "cens")))
moves <- upper.tri(diag(3))
"""


def colon() -> pd.DataFrame:
    return msm.datasets.colon()


def job(inputs: Inputs, **options: Any) -> Job:
    def prepare() -> Callable[[int], object]:
        frame, estimate = inputs(), msm.transition_probabilities
        return lambda seed: estimate(frame, seed=seed, **options).to_frame()

    return prepare


def floor(inputs: Inputs, s: float, n_boot: int) -> Job:
    """Draw the indices, and sort the replicates once for every jump of p11, p12, p13 and p22."""

    def prepare() -> Callable[[int], object]:
        frame = inputs()
        fit = msm.transition_probabilities(frame, s=s, se=None).to_frame()
        curves = fit["estimate"].to_numpy().reshape(-1, 5)[:, :4]
        halves = np.random.default_rng(0).random((2, (np.diff(curves.T) != 0).sum() // 2, n_boot))

        def half(seed: int, which: int) -> None:
            np.random.default_rng([seed, which]).bit_generator.random_raw(n_boot * len(frame) // 4)
            for block in np.array_split(halves[which], 16):
                np.sort(block, axis=1)

        def both(seed: int) -> None:
            with ThreadPoolExecutor(2) as pool:
                list(pool.map(partial(half, seed), range(2)))

        return both

    return prepare


def bootstrap_peers(method: str, inputs: Inputs, s: float, n_boot: int) -> tuple[Peer, ...]:
    tpmsm = Peer(
        "TPmsm",
        f"trans{method.upper()}(with(data, survTP(time1, event1, Stime, event)), s = {s}, "
        f'conf = TRUE, n.boot = {n_boot}, method.boot = "percentile")',
        inputs=inputs,
    )
    etm = Peer(
        "etm",
        f"""
        for (k in seq_len({n_boot})) {{
          drawn <- rows[sample(length(rows), replace = TRUE)]
          again <- stays[unlist(drawn), ]
          again$id <- rep(seq_along(drawn), lengths(drawn))
          etm(again, c("1", "2", "3"), moves, "cens", s = {s}, covariance = FALSE)
        }}""",
        _ETM_TABLE + "rows <- split(seq_len(nrow(stays)), stays$id)",
        inputs,
        repeats=1,
    )
    return (tpmsm, etm) if method == "aj" else (tpmsm,)


def grown(name: str, description: str, baseline: str, work: Job, **more: Any) -> Case:
    return Case(name, "growth", description, work, baseline=baseline, **({"repeats": 3} | more))


def in_groups(n_groups: int) -> pd.DataFrame:
    return cohort(1000 * n_groups).assign(site=np.arange(1000 * n_groups) % n_groups)


_10K, _100K, _MILLION = (partial(cohort, 10**power) for power in (4, 5, 6))
_GRID = partial(np.linspace, 0.6, 2.9)
_B = {"method": "paj", "s": 0.5, "n_boot": 200}
_REVERSIBLE = {1: [2, 3], 2: [1, 3]}
_FOUR_STATES = {1: [2, 3, 4], 2: [3, 4], 3: [4]}
_JOBS = {"A": (colon, 365, 2000), "B": (_10K, 0.5, 200)}

CASES = [
    *(
        Case(
            f"{name}/{method}",
            "peers",
            f"job {name}",
            job(inputs, method=method, s=s, n_boot=n_boot),
            bootstrap_peers(method, inputs, s, n_boot),
            floor(inputs, s, n_boot),
            **SHORT_JOB,
        )
        for name, (inputs, s, n_boot) in _JOBS.items()
        for method in ("aj", "paj", "kmw", "kmpw")
    ),
    Case(
        "D/aj",
        "peers",
        "job D",
        job(_100K),
        (Peer("etm", 'etm(stays, c("1", "2", "3"), moves, "cens", s = 0)', _ETM_TABLE, _100K, 1),),
    ),
    grown("D/million", "job D with a million subjects", "D/aj", job(_MILLION)),
    grown("B/subjects", "job B with 100,000 subjects", "B/paj", job(_100K, **_B)),
    grown("B/replicates", "2000 replicates", "B/paj", job(_10K, **(_B | {"n_boot": 2000}))),
    Case("B/500-times", "scale", "job B at 500 times", job(_10K, times=_GRID(500), **_B)),
    grown(
        "B/500-times-subjects",
        "at 500 times, with 100,000 subjects",
        "B/500-times",
        job(_100K, times=_GRID(500), **_B),
    ),
    grown("B/5000-times", "at 5000 times", "B/500-times", job(_10K, times=_GRID(5000), **_B)),
    Case("B/3-groups", "scale", "3 groups of 1000", job(partial(in_groups, 3), by="site", **_B)),
    grown(
        "B/30-groups",
        "30 groups of 1000",
        "B/3-groups",
        job(partial(in_groups, 30), by="site", **_B),
    ),
    *(
        grown(
            f"{name}/{method}-one-core",
            f"job {name} on one core",
            f"{name}/{method}",
            job(inputs, method=method, s=s, n_boot=n_boot),
            cores=1,
            **SHORT_JOB,
        )
        for name, (inputs, s, n_boot) in _JOBS.items()
        for method in ("aj", "paj", "kmw", "kmpw")
    ),
    *(
        grown(
            f"A/{method}",
            f"job A with `{method}`",
            f"A/{usual}",
            job(colon, method=method, s=365, n_boot=2000),
            **SHORT_JOB,
        )
        for method, usual in (("lm", "aj"), ("plm", "paj"))
    ),
    *(
        grown(
            f"B/{method}-{name}",
            f"job B {how}, on as many stays",
            f"B/{method}",
            job(partial(inputs, 10_000), **(_B | {"method": method})),
            **SHORT_JOB,
        )
        for name, how, inputs, methods in (
            ("delayed", "with delayed entry", delayed, ("aj", "paj")),
            ("weights", "with sampling weights", weighted, ("aj", "paj")),
            ("reversible", "with recovery", partial(on_graph, _REVERSIBLE), ("aj",)),
            ("four-states", "on four states", partial(on_graph, _FOUR_STATES), ("aj",)),
        )
        for method in methods
    ),
    Case("point/colon", "scale", "aj on colon, with plug-in errors", job(colon, s=365)),
    Case(
        "large/ten-states",
        "scale",
        "ten states, 81 moves, 100,000 stays; errors at 100 times",
        job(partial(ten_states, 100_000), times=np.linspace(0.1, 6, 100)),
        repeats=1,
    ),
    Case(
        "large/bootstrap",
        "scale",
        "a million subjects, 1000 replicates, 100 times",
        job(_MILLION, s=0.5, times=_GRID(100), n_boot=1000),
        repeats=0,
    ),
    Case(
        "large/all-times",
        "scale",
        "100,000 subjects, 1000 replicates, every time, in blocks",
        job(_100K, s=0.5, n_boot=1000),
        repeats=0,
    ),
]
