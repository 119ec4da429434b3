"""A study's figures are those of the estimators, applied to each data set in turn."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from msmjax import reference
from msmjax import scenarios as sc
from msmjax._studies import programs
from msmjax._studies.fast import sweeps
from msmjax.scenarios._parameters import log
from tests.studies.cases import SCENARIO, STUDY, assert_same, study
from tests.watching import calls_of

PAIRS = [0, 0, 0, 1, 1], [0, 1, 2, 1, 2]


def by_reference(scenario, estimator, replicates):
    """[data set, row of the study]"""
    found = []
    for k in range(replicates):
        frame = msm.simulate(scenario, n=20, replicate=k).to_frame(layout="illness-death")
        paths = reference.illness_death(*frame[["time1", "event1", "Stime", "event"]].T.to_numpy())
        found.append([estimator(paths, s, STUDY["times"])[:, *PAIRS] for s in STUDY["s"]])
    return np.reshape(found, (replicates, -1))


def assert_mean(frame, estimates, tolerance=1e-12):
    expected = pd.DataFrame(estimates)
    np.testing.assert_allclose(frame["mean"], expected.mean(), rtol=0, atol=tolerance)
    np.testing.assert_allclose(frame["undefined"], expected.isna().mean(), rtol=0, atol=1e-12)


@pytest.fixture(scope="module")
def errors(plain):
    truth = plain.to_frame()["truth"].to_numpy()[:40]
    return {m: by_reference(SCENARIO, getattr(reference, m), 96) - truth for m in ("aj", "kmw")}


@pytest.mark.parametrize("method", ["aj", "kmw"])
def test_pointwise_statistics_and_their_errors(plain, errors, method):
    frame, error = plain.to_frame().query("method == @method"), pd.DataFrame(errors[method])
    expected = {
        "bias": error.mean(),
        "variance": error.var(),
        "mse": (error**2).mean(),
        "l1": error.abs().mean(),
        "undefined": error.isna().mean(),
        "bias_se": error.sem(),
        "mse_se": (error**2).sem(),
        "l1_se": error.abs().sem(),
        "variance_se": ((error - error.mean()) ** 2).sem(),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(frame[name], values, rtol=0, atol=1e-12, err_msg=name)
    assert frame["undefined"].between(0, 1, "neither").any() == (method == "kmw")


def test_efficiency_is_relative_to_the_first_method_and_paired(plain, errors):
    row = 20 + 2 * 5 + 1
    first, second = (errors[method][:, row] ** 2 for method in ("aj", "kmw"))
    found = plain.to_frame().iloc[40 + row]
    ratio = first.mean() / second.mean()
    error = ratio * (first / first.mean() - second / second.mean()).std() / np.sqrt(96)
    np.testing.assert_allclose([found["efficiency"], found["efficiency_se"]], [ratio, error])


def test_integrals_and_oscillation_limits(plain, errors):
    by_time = errors["aj"].reshape(96, 2, 4, 5)
    sums = pd.DataFrame(np.einsum("rstp,t->rsp", by_time**2, [0.3, 0.6, 1.9, 1.9]).reshape(96, -1))
    found = plain.integrated().query("method == 'aj'")
    np.testing.assert_allclose(found["imse"], sums.mean())
    np.testing.assert_allclose(found["imse_se"], sums.sem())
    limits = np.quantile(
        errors["aj"] + plain.to_frame()["truth"].to_numpy()[:40], [0.025, 0.975], 0
    )
    found = plain.oscillation_limits()[["lower", "upper"]][:40]
    np.testing.assert_allclose(found.T, limits, atol=1e-12)


def test_presmoothed_sweeps_agree_with_the_reference_also_when_fits_degenerate(optimised):
    weights = {"method": "kmpw", "denominator": "weights"}
    found = study(methods={"paj": "paj", "kmpw": weights}, replicates=48)
    assert "fell back" in " ".join(found.notes)
    estimators = {"paj": reference.paj, "kmpw": partial(reference.kmpw, denominator="weights")}
    for name, frame in found.to_frame().groupby("method"):
        assert_mean(frame, by_reference(SCENARIO, estimators[name], 48), 1e-9)


def sometimes_tied(key, n):
    paths = SCENARIO.draw(key, n)
    tied = jax.random.bernoulli(jax.random.fold_in(key, 9))
    times = jnp.where(tied, jnp.ceil(paths.times * 10) / 10, paths.times)
    return sc.Paths(times, paths.states, censoring=paths.censoring)


def test_tied_data_sets_take_the_general_way_and_the_others_do_not_notice(monkeypatch):
    fast, general = (calls_of(monkeypatch, module, "estimate") for module in (sweeps, programs))
    frame = study(sometimes_tied, methods=["aj"], replicates=24).to_frame()
    assert fast
    assert general
    assert_mean(frame, by_reference(sometimes_tied, reference.aj, 24))
    assert frame["mse"].isna().all()


def test_a_sweep_equals_the_general_way(monkeypatch):
    methods = {"aj": "aj", "true": {"method": "kmpw", "presmooth": "true_presmoother"}}
    fast, general = (calls_of(monkeypatch, module, "estimate") for module in (sweeps, programs))
    swept = study(methods=methods)
    assert {type(args[0].estimator) for args in fast} == {
        msm.AalenJohansen,
        msm.KaplanMeierWeights,
    }
    assert not general
    monkeypatch.setattr(sweeps, "suits", lambda *_: False)
    count = len(fast)
    assert_same(study(methods=methods), swept)
    assert len(fast) == count
    assert {type(args[0].estimator) for args in general} == {
        type(args[0].estimator) for args in fast
    }


def test_results_do_not_depend_on_chunks_or_on_other_sizes(plain):
    assert_same(study(chunk_size=None), plain)
    padded = study(n=[20, 23], methods=["kmw"]).to_frame().query("n == 20")
    np.testing.assert_allclose(padded["mse"], plain.to_frame()["mse"][40:], rtol=0, atol=1e-12)


def test_new_parameters_seeds_and_times_compile_nothing(plain, caplog):
    other = sc.CopulaIllnessDeath(theta=0.3, p_ill=0.5, censoring=sc.Uniform(0, 5))
    with jax.log_compiles():
        found = study(other, seed=4, s=[0.1, 0.2], times=[1, 2], replicates=8)
    assert "Compiling" not in caplog.text
    assert len(found.to_frame()) == 40


def test_cross_sectional_study_equals_the_table_level_function():
    scenario, question = sc.PrevalentCohort.design(2), {"s": 0.1, "times": [1.0]}
    found = msm.run_study(scenario, methods="aj", n=30, replicates=2, chunk_size=2, **question)
    each = [
        msm.transition_probabilities(msm.simulate(scenario, n=30, replicate=k), se=None, **question)
        for k in range(2)
    ]
    assert_mean(found.to_frame(), [fit.to_frame()["estimate"].to_numpy() for fit in each])


@pytest.mark.filterwarnings("ignore::msmjax.MsmWarning")
def test_conditional_gap_study_equals_the_table_level_function():
    scenario = sc.CovariateGapTimes()
    question = {"x": [0.5, np.inf], "y": [0.5, 1.0], "given": {"z": [0.3, 0.7]}}
    found = msm.run_study(scenario, methods="kmw", n=40, replicates=2, chunk_size=2, **question)
    each = [
        msm.gap_distribution(msm.simulate(scenario, n=40, replicate=k), se=None, **question)
        for k in range(2)
    ]
    frame = found.to_frame()
    pd.testing.assert_frame_equal(frame[["z", "x", "y"]], each[0].to_frame()[["z", "x", "y"]])
    assert_mean(frame, [fit.to_frame()["estimate"].to_numpy() for fit in each], 1e-9)
    # The marginal of the second gap is exponential with rate 0.4 + 0.6 z.
    np.testing.assert_allclose(frame["truth"].iloc[-1], 1 - np.exp(-0.82))
    assert len(found.integrated()) == 4


def test_bootstrap_limits_of_a_proportion_are_those_of_binomial_draws():
    uncensored = sc.CopulaIllnessDeath(censoring=sc.Uniform(50, 60))
    found = study(uncensored, methods=["aj"], replicates=400, n_boot=100).to_frame().iloc[0]
    truth, rng = np.exp(-0.7), np.random.default_rng(0)
    shares = rng.binomial(20, rng.binomial(20, truth, 10_000) / 20, (100, 10_000)) / 20
    lower, upper = np.quantile(shares, [0.025, 0.975], axis=0)
    for name, each in {
        "coverage": (lower <= truth) & (truth <= upper),
        "width": upper - lower,
    }.items():
        assert abs(found[name] - each.mean()) < 3 * each.std() / 20
        assert found[f"{name}_se"] == pytest.approx(each.std() / 20, rel=0.25)


def test_the_vectorised_logarithm(x64):
    x = np.concatenate([np.geomspace(1e-300, 1e300, 999), 1 + np.linspace(-0.4, 0.5, 1001), [1]])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=5e-16)
    assert jax.grad(log)(4.0) == 0.25


def test_plots_and_printing(plain):
    panels = [axes for axes in plain.plot().axes if axes.lines]
    # A mean and two limits for each method, and the truth.
    assert [len(axes.lines) for axes in panels] == [7] * 10
    frame = plain.to_frame().query("method == 'aj' and s == 0 and to_state == 1")
    np.testing.assert_array_equal(panels[0].lines[-1].get_ydata(), frame["truth"])
    np.testing.assert_array_equal(plain.plot(statistic="l1").axes[0].lines[0].get_ydata(), frame.l1)
    assert "imse" in repr(plain)
    assert "kmw, n = 20: undefined" in repr(plain)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": []}, "methods is empty"),
        ({"methods": ["aj", "aj"]}, "same name"),
        ({"methods": ["km"]}, "Unknown method"),
        ({"methods": [{"method": "paj", "link": "probit"}]}, "may have presmooth"),
        ({"n": 0}, "n=0"),
        ({"replicates": 1}, "replicates=1"),
        ({"horizon": 2}, "either times, or horizon"),
        ({"s": 4}, "after the last time"),
        ({"times": None, "horizon": 1, "step": 1e-9}, "coarser grid"),
        ({"x": [1], "y": [1]}, "one of the two"),
        ({"ci": "basic"}, "together with n_boot"),
        ({"given": {"z": [1]}}, "covariates are none"),
        ({"executor": "cluster"}, "not a Dask client"),
        ({"scenario": sc.PrevalentCohort()}, "cannot correct for delayed entry"),
        ({"scenario": sc.LatentTimes}, "not a scenario"),
        ({"scenario": lambda key, n: sc.Paths(-jnp.ones(n), 2)}, "NaN, negative"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        study(**changes)
