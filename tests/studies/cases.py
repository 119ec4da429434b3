"""One small study for most tests, so that its programs are compiled once."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd

import msmjax as msm
from msmjax import scenarios as sc

ROOT = Path(__file__).parents[2]
SCENARIO = sc.CopulaIllnessDeath(theta=1, censoring=sc.Uniform(0, 3))
STUDY = {
    "methods": ["aj", "kmw"],
    "n": 20,
    "s": [0.0, 0.7],
    "times": [0.7, 1.0, 1.6, 3.5],
    "replicates": 96,
    "chunk_size": 8,
}

REGRESSION = sc.CoxMarkov(
    {(1, 2): sc.Weibull(1.5), (1, 3): 0.5, (2, 3): 1},
    {(1, 2): -0.5, (2, 3): 0.3},
    covariate=0.5,
    censoring=sc.Uniform(0, 4),
)
ARMS = {
    name: sc.Markov({(1, 2): rate, (1, 3): 0.4, (2, 3): 0.8})
    for name, rate in {"control": 0.9, "treated": 0.45}.items()
}
TRIAL = sc.Trial(ARMS, accrual=2, dropout=0.05, duration=4)
ANALYSES = {"n": 60, "replicates": 16, "chunk_size": 8, "keep": True}


def analysed(scenario, methods, **changes):
    """Studies of analyses have one shape too."""
    return msm.run_study(scenario, methods=methods, **(ANALYSES | changes))


def study(scenario=SCENARIO, **changes):
    return msm.run_study(scenario, **(STUDY | changes))


def tables(found):
    return found.to_frame(), found.integrated(), found.oscillation_limits()


def assert_same(ours, theirs):
    for a, b in zip(tables(ours), tables(theirs), strict=True):
        pd.testing.assert_frame_equal(a, b, rtol=0, atol=1e-12)


def python(code, **environment):
    """A process that runs `code` with this module's names."""
    command = [sys.executable, "-c", f"from tests.studies.cases import *\n{code}"]
    return subprocess.Popen(command, cwd=ROOT, env=os.environ | environment, stdout=subprocess.PIPE)


def odd(key, n):
    """Quick to compile, and without true values. In a few data sets one subject has a negative
    time if n is 3, and a new category if it is 4."""
    subject, chance = jax.numpy.arange(n), jax.random.uniform(key, (n,))
    is_odd = (chance < 0.3) & (subject == 0)
    times, covariates = chance - is_odd * (n == 3), {"x": subject % 2 + 2 * is_odd * (n == 4)}
    return sc.Paths(times[None], 0 * subject[None] + 2, censoring=0.8, covariates=covariates)
