"""What can be checked of a GPU without one."""

import re

import jax
import numpy as np
import pytest

import msmjax as msm
from msmjax import reference
from msmjax import scenarios as sc
from msmjax._batch import bootstrap
from msmjax._batch.study import programs, sweeping
from msmjax._estimators.gaps import GAP_METHODS
from msmjax._estimators.names import METHODS
from tests.study.cases import study

TIMES = np.array([100.0, 400.0])


def lower_for_cuda(function, *arguments):
    with jax.enable_x64(True):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text
    assert "xla_cpu_small_call" not in text
    return text


def record(monkeypatch, module, name):
    """Notes the arguments of a program's calls."""
    program, calls = getattr(module, name), []
    monkeypatch.setattr(module, name, lambda *args: calls.append(args) or program(*args))
    return program, calls


@pytest.fixture(scope="module")
def heart():
    return msm.read(msm.datasets.heart())


@pytest.mark.parametrize("name", METHODS)
def test_each_estimator_lowers(name, heart):
    lower_for_cuda(lambda sample: METHODS[name]()(sample, 30.0, TIMES), heart.sample)


@pytest.mark.parametrize("name", GAP_METHODS)
def test_each_gap_estimator_lowers(name, heart):
    lower_for_cuda(lambda sample: GAP_METHODS[name]()(sample, TIMES, TIMES), heart.sample)


def test_the_bootstrap_lowers(heart, monkeypatch):
    program, calls = record(monkeypatch, bootstrap, "bootstrap_chunk")
    msm.transition_probabilities(heart, s=100, times=[400], n_boot=63, chunk_size=8)
    assert "scatter" in lower_for_cuda(lambda: program(*calls[0]))


def test_every_program_of_a_study_lowers(monkeypatch):
    names = ("draw", "observe", "sort", "estimate", "resample", "add_up")
    recorded = {name: record(monkeypatch, programs, name) for name in names}
    study(methods=["aj"], replicates=2, n_boot=500)
    for name, (program, calls) in recorded.items():
        # Compiler options belong to the outermost jit.
        text = lower_for_cuda(lambda f=program.__wrapped__, args=calls[0]: f(*args))
        assert bool(re.search(r"stablehlo\.sort", text)) == (name == "sort")


@pytest.fixture
def parallel_forms(monkeypatch):
    taken = []

    def as_on_cuda(*operands, cuda, **others):
        taken.append(cuda)
        return cuda(*operands)

    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_cuda)
    return taken


@pytest.mark.parametrize("name", ["aj", "kmw", "lin"])
def test_the_parallel_forms_agree_with_the_reference(name, parallel_forms, x64):
    from msmjax._kernels.sample import Query

    data = msm.simulate(sc.CopulaIllnessDeath(censoring=sc.Uniform(0, 3)), n=20)
    frame, times = data.to_frame(layout="illness-death"), np.array([0.7, 1.5])
    paths = reference.illness_death(*frame[["time1", "event1", "Stime", "event"]].T.to_numpy())

    def curves(sample):
        return METHODS[name]().curves(sample, Query.on(sample, 0.5, times), sample.weight[:, None])

    expected = getattr(reference, name)(paths, 0.5, times)
    for (h, j), values in jax.jit(curves)(data.sample).values.items():
        np.testing.assert_allclose(values[:, 0], expected[:, h, j], atol=1e-13)
    assert parallel_forms


def test_a_study_in_its_parallel_form(plain, parallel_forms, monkeypatch):
    monkeypatch.setattr(sweeping, "suits", lambda *_: False)
    for name in ("sort", "estimate"):
        fresh = getattr(programs, name).__wrapped__
        monkeypatch.setattr(programs, name, jax.jit(lambda *args, f=fresh: f(*args)))
    found = study(methods=["aj"]).to_frame()
    np.testing.assert_allclose(found["mse"], plain.to_frame()["mse"][:40], rtol=0, atol=1e-12)
    assert len(parallel_forms) > 2
