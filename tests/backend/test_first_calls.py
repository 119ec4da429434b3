"""Everyday calls compile nothing, and do not even import JAX."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import msmjax as msm
from tests.watching import compilations

EVERYDAY = """
import warnings
import pandas as pd
import msmjax as msm

warnings.simplefilter("ignore", msm.MsmWarning)
colon = pd.concat([msm.datasets.colon()] * 3, ignore_index=True).drop(columns="id", errors="ignore")
msm.state_occupation(colon)
msm.transition_probabilities(msm.datasets.myeloid(), s=100)
msm.cumulative_incidence(colon, state=2, by="rx")
msm.transition_probabilities(colon, method="lmaj", s=365)
msm.transition_probabilities(colon, method=msm.AalenJohansen(presmooth=msm.Logistic()), se=None)
msm.time_in_state(colon, horizon=1825, se="influence")
msm.time_to_state(colon, state=[2, 3], by="sex")
msm.state_occupation(colon, times=[365], by="sex", versus=0, cluster="age").covariance()
msm.pseudo_values(colon, times=[365, 730, 1825])
msm.cox(colon, "age")
msm.cox(colon, "rx + sex + age").predict({"rx": "Obs", "sex": 1, "age": 60}, se=None)
moves = ["1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4"]
msm.homogeneous_markov(CAV, transitions=moves, exact_entry=[4]).predict(times=[5])
"""
CAV = str(Path(__file__).parents[1] / "models" / "expected" / "cav.csv")


def test_they_compile_nothing():
    with compilations() as seen:
        exec(EVERYDAY, {"CAV": CAV})
        assert seen == []
        jax.jit(lambda x: x - 1)(0)
        assert len(seen) == 1


def test_they_import_no_heavy_library_and_a_later_jax_knows_the_types():
    code = f"""
import sys
CAV = {CAV!r}
{EVERYDAY}
from msmjax._cli import main
main(["transitions", "--dataset", "colon", "--s", "365"], standalone_mode=False)
assert not {{"jax", "equinox", "scipy", "formulaic", "matplotlib"}} & set(sys.modules)

sample, estimator = msm.read(colon).sample, msm.Landmark()
import jax
with jax.enable_x64(True):
    assert jax.jit(lambda f, x: f(x, 1.0, [9.0]))(estimator, sample).shape == (1, 3, 3)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_an_estimator_object_still_gives_a_jax_array(x64):
    data = msm.read(msm.datasets.heart())
    msm.state_occupation(data, backend="numpy")
    assert isinstance(data.sample.grid, np.ndarray)
    assert isinstance(msm.AalenJohansen()(data.sample, 30.0, [100.0]), jax.Array)
