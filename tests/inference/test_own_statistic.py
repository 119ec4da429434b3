"""A statistic that is written against the public names alone gets everything else."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from tests.compare import close


class IllAmongTheLiving(msm.Statistic):
    """The prevalence of illness at each time."""

    times: tuple[float, ...]
    scale = "probability"

    def __call__(self, sample, weights):
        return self.of(msm.AalenJohansen()(sample, 0.0, self.times, weights=weights))

    def labels(self):
        return {"time": self.times}

    def truth(self, scenario):
        return self.of(scenario.truth(0.0, self.times))

    @staticmethod
    def of(p):
        return p[:, 0, 1] / (p[:, 0, 0] + p[:, 0, 1])


class MeanAge(msm.Statistic):
    covariates = ("age",)

    def __call__(self, sample, weights):
        return weights @ sample.covariates["age"] / weights.sum()


COLON, TIMES = msm.datasets.colon(), (365.0, 1095.0)
PREVALENCE = IllAmongTheLiving(TIMES)


def by_hand(frame):
    p = msm.state_occupation(frame, times=TIMES, se=None).to_frame()["estimate"].to_numpy()
    return p[1::3] / (p[::3] + p[1::3])


def test_groups_and_bootstrap_intervals():
    found = msm.estimate(COLON, PREVALENCE, by="sex", n_boot=500).to_frame()
    assert list(found) == ["sex", "time", "estimate", "std_error", "lower", "upper"]
    close(found["estimate"], np.ravel([by_hand(rows) for _, rows in COLON.groupby("sex")]), 1e-12)
    # At a year almost nobody is censored, so the share is binomial.
    first, alive = found.query("time == 365"), COLON.query("Stime > 365").groupby("sex").size()
    binomial = np.sqrt(first["estimate"] * (1 - first["estimate"]) / alive.to_numpy())
    close(first["std_error"] / binomial, 1, 3 / np.sqrt(2 * 500))
    close((first["upper"] - first["lower"]) / (2 * 1.96 * binomial), 1, 0.15)


def test_influence_values():
    found = msm.influence(COLON, method=PREVALENCE).to_frame()
    assert list(found) == ["id", "time", "influence"]
    step = pd.Series(1e-4, [5]).reindex(COLON.index, fill_value=0)
    up, down = (by_hand(COLON.assign(weight=1 + sign * step)) for sign in (1, -1))
    close(found["influence"].to_numpy().reshape(-1, 2)[5], (up - down) / 2e-4, 1e-10)
    errors = msm.estimate(COLON, PREVALENCE, se="influence").to_frame()["std_error"]
    close(errors**2, (found["influence"] ** 2).groupby(found["time"]).sum(), 1e-14)


def test_a_simulation_study():
    scenario = msm.scenarios.LatentTimes(censoring=msm.scenarios.Uniform(0, 4))
    statistic = IllAmongTheLiving((0.5, 1.0))
    study = msm.run_study(scenario, methods=statistic, n=100, replicates=64, n_boot=60)
    found = study.to_frame()
    # With unit rates, P11 = exp(-2t) and P12 = exp(-t) - exp(-2t).
    close(found["truth"], -np.expm1(-found["time"]), 1e-9)
    assert (found["bias"].abs() < 3 * found["bias_se"]).all()
    assert (found["coverage"] > 0.8).all()
    assert len(study.integrated()) == 1
    assert "IllAmongTheLiving" in repr(study)
    assert study.plot().axes[0].get_xlabel() == "time"


def test_covariates_counts_and_differences():
    frame = COLON.assign(count=1 + COLON["sex"])
    found = msm.estimate(frame, MeanAge(), by="rx", versus="Obs", se="influence")
    ages = frame.loc[frame.index.repeat(frame["count"])].groupby("rx", observed=True)["age"]
    means, variances = ages.mean(), ages.var(ddof=0) / ages.size()
    close(found.to_frame()["estimate"], (means - means["Obs"]).drop("Obs"), 1e-10)
    close(found.to_frame()["std_error"] ** 2, (variances + variances["Obs"]).drop("Obs"), 1e-10)
    assert len(found.plot().axes) == 1


def test_it_is_a_jax_function_of_the_sample(x64):
    close(MeanAge()(msm.read(COLON).sample, jnp.ones(929)), COLON["age"].mean(), 1e-12)


def test_a_missing_covariate_is_refused_or_left_out():
    frame = COLON.assign(age=COLON["age"].where(COLON.index > 1))
    with pytest.raises(msm.DataError, match="'age' is missing for 2 subjects"):
        msm.estimate(frame, MeanAge(), se=None)
    with pytest.warns(msm.DataWarning, match="2 of 929"):
        found = msm.estimate(frame, MeanAge(), se=None, missing="drop")
    close(found.to_frame()["estimate"], frame["age"].mean(), 1e-12)


class Mislabelled(MeanAge):
    def labels(self):
        return {"what": ["a", "b"]}


class Undeclared(MeanAge):
    covariates = ()


SCENARIO = msm.scenarios.LatentTimes()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: msm.estimate(COLON, MeanAge), "not a statistic. Pass an instance"),
        (lambda: msm.estimate(COLON, Mislabelled()), "its label 'what' needs a list of 1"),
        (lambda: msm.estimate(COLON, Undeclared()), "list it in Undeclared.covariates"),
        (lambda: msm.estimate(COLON, MeanAge(), backend="numpy"), "cannot run your own"),
        (lambda: msm.estimate(COLON, MeanAge(), se="plug-in"), "no plug-in error"),
        (lambda: msm.influence(COLON, method=MeanAge(), times=[1]), "holds its own options"),
        (lambda: msm.run_study(SCENARIO, methods=[MeanAge(), "aj"], n=9), "only statistics"),
        (lambda: msm.run_study(SCENARIO, methods=MeanAge(), n=9), "reads the covariate age"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, KeyError), match=message):
        call()


def test_a_statistic_is_not_taken_for_an_estimator():
    with pytest.raises(ValueError, match=r"MeanAge is a statistic. Pass it to msmjax.estimate"):
        msm.transition_probabilities(COLON, method=MeanAge())
