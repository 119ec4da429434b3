"""What can be checked of a GPU without one."""

import jax
import numpy as np
import pytest

import msmjax as msm
from msmjax._estimators.gaps.names import GAP_METHODS
from msmjax._estimators.names import METHODS
from msmjax._inference import bootstrap
from msmjax._studies import programs, uncertainty
from tests.compare import close
from tests.studies.cases import REGRESSION, analysed, study
from tests.watching import calls_of

TIMES = np.array([100.0, 400.0])


def lower_for_cuda(function, *arguments):
    with jax.enable_x64(True):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text
    assert "xla_cpu_small_call" not in text
    return text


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
    program, calls = bootstrap.bootstrap_chunk, calls_of(monkeypatch, bootstrap, "bootstrap_chunk")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    msm.transition_probabilities(heart, method="lmaj", s=100, times=[400], n_boot=7, chunk_size=8)
    assert "scatter" in lower_for_cuda(lambda: program.__wrapped__(*calls[0]))


def test_a_study_in_its_gpu_form_lowers_and_gives_the_same_values(plain, monkeypatch):
    homes = dict.fromkeys(("draw", "observe", "sort", "estimate", "add_up"), programs)
    homes |= dict.fromkeys(("analyse", "resample"), uncertainty)
    recorded = {x: (getattr(at, x), calls_of(monkeypatch, at, x)) for x, at in homes.items()}
    cox = [msm.Analysis(msm.cox, "x")]
    on_the_cpu = analysed(REGRESSION, cox).estimates()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for n_boot in (None, 2):
        found = study(methods=["aj"], n_boot=n_boot).to_frame()
        close(found["mse"], plain.to_frame()["mse"][:40])
    close(analysed(REGRESSION, cox).estimates()["upper"], on_the_cpu["upper"], 1e-9)
    for name, (program, calls) in recorded.items():
        # Compiler options belong to the outermost jit.
        text = lower_for_cuda(lambda f=program.__wrapped__, args=calls[0]: f(*args))
        assert ("stablehlo.sort" in text) == (name == "sort")
