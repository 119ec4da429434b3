"""Cox models: refits with a prediction, and large fits; and the check of the Markov property."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import msmjax as msm
from experiments.benchmarks.data import cohort
from experiments.benchmarks.harness import Case, Peer

_REFITS = 1000
# A model per transition is twice as fast as survival's multi-state formula. The loop stops at
# the cumulative hazards, without errors, and leaves out the product integral.
_LOOP = f"""
for (k in seq_len({_REFITS})) {{
  drawn <- data[sample(nrow(data), replace = TRUE), ]
  ill <- drawn$time1 < drawn$Stime
  fits <- list(
    coxph(Surv(time1, ill) ~ rx + sex + age, drawn, model = TRUE),
    coxph(Surv(time1, !ill & event == 1) ~ rx + sex + age, drawn, model = TRUE),
    coxph(Surv(time1, Stime, event) ~ rx + sex + age, drawn[ill, ], model = TRUE))
  lapply(fits, survfit, patient, se.fit = FALSE)
}}"""
_SETUP = 'data$rx <- factor(data$rx); patient <- data.frame(rx = "Obs", sex = 1, age = 60)'


def refits() -> Callable[[int], object]:
    colon, patient = msm.datasets.colon(), {"rx": "Obs", "sex": 1, "age": 60}

    def work(seed: int) -> object:
        fit = msm.cox(colon, "rx + sex + age")
        return fit.predict(patient, n_boot=_REFITS, seed=seed).to_frame()

    return work


def _with_covariates(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(2)
    return cohort(n).assign(
        rx=rng.integers(3, size=n), sex=rng.integers(2, size=n), age=rng.normal(60, 10, n)
    )


def large_fit(n_stays: int) -> Callable[[int], object]:
    # A subject of `cohort` has 1.478 stays on average.
    frame = _with_covariates(round(n_stays / 1.478))
    return lambda seed: msm.cox(frame, "C(rx) + sex + age").to_frame()


def prediction(n: int) -> Callable[[int], object]:
    fit, patient = msm.cox(_with_covariates(n), "C(rx) + sex + age"), {"rx": 1, "sex": 1, "age": 60}
    return lambda seed: fit.predict(patient, n_boot=250, seed=seed).to_frame()


def markov_check(n: int) -> Callable[[int], object]:
    frame = cohort(n)
    return lambda seed: msm.check_markov(frame, n_boot=120, seed=seed).to_frame()


def _at_two_sizes(name: str, work: str, job: Callable[[int], Callable]) -> list[Case]:
    small = Case(name, "scale", f"{work}, 10,000 subjects", partial(job, 10_000), repeats=3)
    about, large = f"{work}, 100,000 subjects", partial(job, 100_000)
    return [small, Case(f"{name}-subjects", "growth", about, large, baseline=name, repeats=1)]


CASES = [
    Case(
        "cox/refits",
        "peers",
        "colon: 1000 refits of three Cox models, with one patient's curves at every jump",
        refits,
        (Peer("survival", _LOOP, _SETUP, msm.datasets.colon, repeats=1),),
    ),
    Case(
        "cox/100000-stays",
        "scale",
        "Cox models with four terms, 100,000 stays",
        partial(large_fit, 100_000),
        repeats=3,
    ),
    Case(
        "cox/million-stays",
        "growth",
        "Cox models with four terms, a million stays",
        partial(large_fit, 1_000_000),
        baseline="cox/100000-stays",
        repeats=1,
    ),
    *_at_two_sizes("cox/predict", "one patient's curves at every jump, 250 refits", prediction),
    *_at_two_sizes("checks/markov", "`check_markov` with 120 replicates", markov_check),
]
