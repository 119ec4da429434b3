"""The models recover the effects of their scenarios, and the scenarios their own truth."""

from functools import partial

import jax
import numpy as np
import pytest

import msmjax as msm
from msmjax.scenarios import (
    Gompertz,
    Markov,
    PiecewiseConstant,
    SemiMarkov,
    Trial,
    Uniform,
    Weibull,
)
from msmjax.scenarios.regression import CoxMarkov, HomogeneousMarkov, TimeDependentCox
from tests.models.cases import close

EFFECTS = {(1, 2): 1.5, (1, 3): -1.0, (2, 3): 0.8}
WEIBULL = {(1, 2): Weibull(1.5, 1.5), (1, 3): 0.5, (2, 3): Weibull(2, 1.5)}
CENSORING = Uniform(0, 4)


def recovers(fit, truth):
    frame = fit.to_frame()
    return (abs(frame["coef"] - truth) < 3 * frame["std_error"]).all()


def test_cox_markov():
    data = msm.simulate(CoxMarkov(WEIBULL, EFFECTS, censoring=CENSORING), n=5000)
    assert recovers(msm.cox(data, "x"), list(EFFECTS.values()))


def test_the_truth_is_the_share_of_the_drawn_paths(x64):
    scenario = TimeDependentCox(effect=1.5, effect_on_illness=-1, covariate=0.3)
    paths = jax.jit(lambda key: scenario.draw(key, 200_000))(jax.random.key(0))
    times, states, x = (np.asarray(v) for v in (paths.times, paths.states, paths.covariates["x"]))
    at_s, at_t = ((states * (times <= t)).max(axis=0) for t in (0.3, 0.7))
    for given, chosen in [({}, x >= 0), ({"x": 1.0}, x == 1)]:
        truth = jax.jit(partial(scenario.truth, 0.3, 0.7, **given))()[0]
        for h in (0, 1):
            ends = at_t[chosen & (at_s == h)]
            close(np.bincount(ends) / len(ends), truth[h], 2 / np.sqrt(len(ends)))


def test_time_dependent_cox():
    scenario = TimeDependentCox(death=Weibull(1.5, 2), covariate=0.3, censoring=CENSORING)
    data = msm.simulate(scenario, n=5000)
    close(data.covariates["x"].mean(), 0.3, 0.02)
    assert recovers(msm.cox(data, "x", model="time-dependent"), [1.0, 0.5])


def test_homogeneous_markov():
    scenario = HomogeneousMarkov(
        {(1, 2): 0.5, (1, 3): 0.4, (2, 3): 1}, EFFECTS, censoring=CENSORING
    )
    fit = msm.homogeneous_markov(msm.simulate(scenario, n=5000), "x")
    assert recovers(fit, [np.log(0.5), 1.5, np.log(0.4), -1.0, 0, 0.8])


def test_bad_parameters():
    with pytest.raises(ValueError, match="constant rates"):
        HomogeneousMarkov(WEIBULL, EFFECTS)
    with pytest.raises(ValueError, match="effects must map some of the moves"):
        CoxMarkov(WEIBULL, {(2, 1): 1})
    with pytest.raises(ValueError, match="probability between 0 and 1"):
        CoxMarkov(WEIBULL, EFFECTS, covariate=2)


def test_the_true_coefficients_hold_only_on_a_clock_that_fits():
    every = {((h - 1, j - 1), "x"): effect for (h, j), effect in EFFECTS.items()}
    scenario = CoxMarkov(WEIBULL, EFFECTS)
    assert scenario.log_hazard_ratios("forward") == every
    assert list(scenario.log_hazard_ratios("reset")) == [((0, 1), "x"), ((0, 2), "x")]
    assert CoxMarkov(WEIBULL | {(2, 3): 1}, EFFECTS).log_hazard_ratios("reset") == every
    cycle = CoxMarkov(WEIBULL | {(2, 1): Weibull(2)}, EFFECTS)
    assert list(cycle.log_hazard_ratios("reset")) == [((0, 2), "x")]


def test_the_true_coefficients_of_a_trial():
    control = {
        (1, 2): Weibull(2, 1),
        (1, 3): Weibull(1, 2),
        (2, 3): PiecewiseConstant([1], [0.3, 0.9]),
    }
    treated = {
        (1, 2): Weibull(2, 2),
        (1, 3): Gompertz(0, 1),
        (2, 3): PiecewiseConstant([1, 2], [0.7, 2.1, 2.1]),
    }
    trial = Trial({"a": SemiMarkov(control), "b": SemiMarkov(treated)}, duration=4)
    found = trial.log_hazard_ratios("reset")
    assert list(found) == [(edge, "arm[T.b]") for edge in trial.edges]
    close(list(found.values()), np.log([1 / 4, 2, 7 / 3]))
    fit = msm.cox(msm.simulate(trial, n=5000), "arm", model="semi-markov")
    assert recovers(fit, list(found.values()))
    assert set(fit.to_frame()["term"]) == {"arm[T.b]"}
    assert [edge for edge, _ in trial.log_hazard_ratios("forward")] == [(0, 1), (0, 2)]
    other = treated | {(1, 2): Weibull(3, 1), (2, 3): PiecewiseConstant([1], [0.3, 1])}
    trial = Trial({"a": Markov(control), "b": Markov(treated), "c": Markov(other)})
    assert list(trial.log_hazard_ratios("forward")) == [((0, 2), f"arm[T.{k}]") for k in "bc"]


def test_constant_rates_are_known_only_if_all_are_constant():
    first, second = Markov({(1, 2): 0.5, (2, 3): Weibull(1, 4)}), Markov({(1, 2): 1, (2, 3): 1})
    assert Trial({"a": first, "b": second}).constant_rates() == {(0, 1): 0.5, (1, 2): 0.25}
    assert Trial({"a": first, "b": Markov(WEIBULL)}).constant_rates() == {}
    assert CoxMarkov(WEIBULL, EFFECTS).constant_rates() == {}
    close(list(TimeDependentCox().constant_rates().values()), [1, 0.5, 0.5 * np.e])
