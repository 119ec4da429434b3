"""The models recover the effects of their scenarios, and the scenarios their own truth."""

import numpy as np
import pytest

import msmjax as msm
from msmjax.scenarios import Uniform, Weibull
from msmjax.scenarios.regression import CoxMarkov, HomogeneousMarkov, TimeDependentCox
from tests.regression.cases import close

EFFECTS = {(1, 2): 1.5, (1, 3): -1.0, (2, 3): 0.8}
WEIBULL = {(1, 2): Weibull(1.5, 1.5), (1, 3): 0.5, (2, 3): Weibull(2, 1.5)}
CENSORING = Uniform(0, 4)


def recovers(fit, truth):
    frame = fit.to_frame()
    return (abs(frame["coef"] - truth) < 3 * frame["std_error"]).all()


def test_cox_markov(x64):
    scenario = CoxMarkov(WEIBULL, EFFECTS, censoring=CENSORING)
    data = msm.simulate(scenario, n=20_000)
    fit = msm.cox(data, "x")
    assert recovers(fit, list(EFFECTS.values()))
    upper = np.triu_indices(2, m=3)
    predicted = fit.predict({"x": 0.8}, s=0.5, times=1.2, se=None).to_frame()
    close(predicted["estimate"], scenario.truth(0.5, [1.2], x=0.8)[0][upper], 0.015)
    overall = msm.transition_probabilities(data, method="lmaj", s=0.5, times=1.2).to_frame()
    error = overall["estimate"] - np.asarray(scenario.truth(0.5, [1.2]))[0][upper]
    assert (abs(error) < 3 * overall["std_error"]).all()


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
