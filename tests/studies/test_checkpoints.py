import json
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

import msmjax as msm
from msmjax import scenarios as sc
from msmjax._studies import jobs
from msmjax._studies.checkpoint import Describer
from msmjax._studies.totals import LATER_SUMS, UNCERTAINTY
from tests.compare import close
from tests.studies.cases import SCENARIO, assert_same, python, study

VERSION_1 = Path(__file__).with_name("checkpoint-1")


@pytest.fixture
def computed(monkeypatch):
    """The replicates that studies go on to compute."""
    numbers, run = [], jobs.run_chunks

    def recording(chunks, executor):
        numbers.extend(k for _, replicates in chunks for k in replicates)
        return run(chunks, executor)

    monkeypatch.setattr(jobs, "run_chunks", recording)
    return numbers


def test_a_study_is_extended_and_shortened(plain, tmp_path, computed):
    short = study(replicates=20, checkpoint=tmp_path)
    assert_same(study(checkpoint=tmp_path), plain)
    assert computed == list(range(96))
    assert_same(study(replicates=20, checkpoint=tmp_path), short)
    assert len(computed) == 96


@pytest.mark.usefixtures("children_share_programs")
def test_a_killed_study_is_resumed(plain, tmp_path, computed):
    endless = f"study(replicates=200_000, checkpoint={str(tmp_path)!r})"
    with python(endless) as process:
        while process.poll() is None and len(list(tmp_path.glob("*.npz"))) < 3:
            time.sleep(0.005)
        process.kill()
    saved = len(list(tmp_path.glob("*.npz")))
    assert 3 <= saved < 25_000
    replicates = 8 * saved + 40
    resumed = study(replicates=replicates, checkpoint=tmp_path)
    assert len(computed) == 40
    assert_same(resumed, study(replicates=replicates))


@pytest.mark.parametrize("kept", [0, 0.5, 0.999])
def test_a_truncated_file_costs_its_own_chunk(plain, tmp_path, computed, kept):
    study(checkpoint=tmp_path)
    path = tmp_path / "n20-00000016-00000024.npz"
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.warns(msm.DataWarning, match=path.name):
        assert_same(study(checkpoint=tmp_path), plain)
    assert computed[96:] == list(range(16, 24))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"seed": 1}, "seed"),
        ({"methods": ["kmw", "aj"]}, "methods"),
        ({"times": [1, 2]}, "times"),
        ({"n_boot": 20}, "ci, level.* n_boot"),
        ({"scenario": sc.CopulaIllnessDeath(theta=0.9, censoring=sc.Uniform(0, 3))}, "scenario"),
    ],
)
def test_another_study_is_refused(tmp_path, changes, named):
    study(replicates=8, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=f"belongs to another study: it differs in {named}"):
        study(checkpoint=tmp_path, **changes)


def test_changed_code_is_refused(tmp_path):
    def scenario(rate):
        def truth(s, times):
            return rate * np.ones((len(times), 3, 3))

        return sc.Custom(draw, truth=truth)

    def draw(key, n):
        return SCENARIO.draw(key, n)

    study(scenario(0.5), replicates=8, checkpoint=tmp_path)
    study(scenario(0.5), replicates=16, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="now gives other values"):
        study(scenario(0.6), checkpoint=tmp_path)


def test_folders_that_are_not_ours(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        study(checkpoint=tmp_path)
    for text, message in {
        "{": "damaged",
        '{"format": "msmjax-study", "version": 3}': "newer",
    }.items():
        (tmp_path / "study.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            study(checkpoint=tmp_path)


def test_version_1_is_opened_and_resumed(plain, tmp_path, computed):
    """The folder stands for users' own: never write it again to make this pass."""
    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    assert_same(study(checkpoint=folder), plain)
    assert computed == list(range(8, 96))


def test_identity_has_public_names_and_values_only():
    things = [
        sc.TimeDependentCox(),
        sc.PrevalentCohort.design(2),
        sc.SemiMarkov({("a", "b"): sc.Weibull(2)}),
        sc.GapTimes(gaps=sc.BivariateWeibull()),
        msm.AalenJohansen(presmooth=SCENARIO.presmoother_family()),
        msm.Landmark(presmooth=msm.Logistic(features=np.sqrt)),
    ]
    text = json.dumps(Describer()(things))
    assert not [word for word in ('"_', "0x", "msmjax", "<") if word in text]
    assert Describer()(sc.LatentTimes(death=sc.Exponential(1))) == {"type": "LatentTimes"}


def test_a_chunk_of_version_1_with_a_bootstrap_lacks_only_the_later_measures(tmp_path, computed):
    options = {"methods": ["aj"], "n_boot": 7, "replicates": 16, "checkpoint": tmp_path}
    whole = study(**options).performance()
    path = min(tmp_path.glob("*.npz"))
    with np.load(path) as chunk:
        arrays = {name: chunk[name] for name in chunk if name not in LATER_SUMS + UNCERTAINTY}
    np.savez(path, **arrays)
    mixed = study(**options).performance()
    assert len(computed) == 16
    close(mixed[["bias", "coverage", "width"]], whole[["bias", "coverage", "width"]])
    assert not np.allclose(mixed["model_se"], whole["model_se"])
    close(study(**options, keep=True).performance()["model_se"], whole["model_se"])
    assert computed[16:] == list(range(8))
