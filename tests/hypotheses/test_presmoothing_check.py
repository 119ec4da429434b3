"""`check_presmoothing`: the published heart figures, its statistic, and what it reports."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from msmjax._estimators.presmoothing import Fitted
from tests import published
from tests.compare import close
from tests.hypotheses.cases import HEART

KS = "Kolmogorov-Smirnov"
N_BOOT = 4000


@cache
def heart():
    return msm.check_presmoothing(HEART, n_boot=N_BOOT)


def rows(check, test, model):
    return check.to_frame().query("test == @test and model == @model")


def test_censoring_in_the_middle_of_follow_up_is_found():
    ill = HEART["time1"] < HEART["Stime"]
    flags = np.where(ill, ~HEART["Stime"].between(70, 600), HEART["event"])
    check = msm.check_presmoothing(HEART.assign(event=flags), n_boot=119)
    assert "does not fit the data on leaving state 2 (" in check.conclusion


@pytest.mark.parametrize("model", ["m0", "m1"])
def test_the_published_heart_fits(model):
    wald = rows(heart(), "Wald", model)
    close(wald["estimate"], published.HEART_LOGISTIC[model], 5e-5)
    close(wald["std_error"], published.HEART_LOGISTIC_STD_ERROR[model], 5e-5)
    fit = rows(heart(), "Hosmer-Lemeshow", model)
    close(fit["p_value"], published.HEART_HOSMER_LEMESHOW_P[model], 5e-4)


@pytest.mark.parametrize(("model", "rerun"), [("m0", 0.31), ("m1", 0.207)])
def test_the_distance_is_the_largest_cumulated_residual(model, rerun):
    table = heart().curves().query("model == @model")
    times = table[["entry", "exit"]].fillna(0).to_numpy()
    sums = (times[None] <= times[:, None]).all(axis=2) @ (table["event"] - table["fitted"])
    test = rows(heart(), KS, model)
    close(test["statistic"], np.abs(sums).max() / np.sqrt(len(table)))
    # Independent reruns, m1's with 50,000 replicates. The paper prints 0.638, which does not
    # reproduce, and 0.237.
    close(test["p_value"], rerun, 3 * np.sqrt(rerun * (1 - rerun) / N_BOOT))


def test_the_conclusion_and_the_plot():
    check = heart()
    assert check.conclusion.startswith("There is no evidence that the logistic presmoother misfits")
    assert "small study" in str(check)
    panels = [panel for panel in check.plot().axes if panel.get_title()]
    assert len(panels) == 3
    drawn = panels[0].lines[1].get_ydata()
    close(drawn[~np.isnan(drawn)], check.curves().query("model == 'm0'")["fitted"])


def test_counts_and_row_order_change_nothing():
    counted = HEART.iloc[5:].assign(count=1 + (np.arange(98) < 5))
    repeated = HEART.iloc[[*range(5, 103), *range(5, 10)]].sample(frac=1, random_state=0)
    one = msm.check_presmoothing(counted, n_boot=300).to_frame()
    other = msm.check_presmoothing(repeated.reset_index(drop=True), n_boot=300).to_frame()
    pd.testing.assert_frame_equal(one, other)


def test_another_link_has_the_errors_of_glm():
    wald = rows(msm.check_presmoothing(HEART, presmooth="cloglog", n_boot=99), "Wald", "m1")
    close(wald["estimate"], [0.994590778354, -0.005325370345, -0.001843977807], 1e-7)
    close(wald["std_error"], [0.2582457162493, 0.0040676695987, 0.0005253002597], 1e-7)


def test_too_few_replicates_are_no_reassurance():
    assert "cannot reject: use 60 or more" in msm.check_presmoothing(HEART, n_boot=20).conclusion


class Diverging(msm.Presmoother):
    """Half for everyone; it fails in the replicates with more than `most` events."""

    most: np.ndarray

    def fit(self, problem):
        failed = problem.response.astype(float) @ problem.weights > self.most
        status = jnp.where(failed, msm.FitStatus.NOT_CONVERGED.value, 0)
        return Fitted(jnp.full_like(problem.weights, 0.5), status)


def test_a_fit_that_does_not_converge_is_no_result():
    with pytest.warns(msm.FitWarning, match="converge") as caught:
        check = msm.check_presmoothing(HEART, presmooth=Diverging(np.asarray(45)), n_boot=2000)
    assert "m0: not tested: no convergence" in str(caught[0].message)
    assert rows(check, KS, "m0")["p_value"].isna().all()
    assert "replicates did not converge and were left out" in rows(check, KS, "m1")["note"].item()
    assert "The fit for leaving state 1 was not tested: no convergence" in check.conclusion


def test_separation_gives_no_coefficients():
    ill = HEART["time1"] < HEART["Stime"]
    separated = HEART.assign(event=np.where(ill, HEART["Stime"] < 300, HEART["event"]))
    with pytest.warns(msm.FitWarning, match="m1: not tested: separation"):
        check = msm.check_presmoothing(separated, n_boot=99)
    assert rows(check, "Wald", "m1").empty


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (HEART.assign(weight=1 + HEART["surgery"]), {}, "sampling weights"),
        (HEART[HEART["event"] == 1], {}, "Nobody is censored"),
        (HEART.assign(model=HEART["surgery"]), {"by": "model"}, "two columns named 'model'"),
        (HEART, {"bins": 2}, "bins=2"),
        (HEART, {"presmooth": msm.Logistic}, "is not a presmoother"),
    ],
)
def test_bad_requests_are_explained(data, options, message):
    with pytest.raises(ValueError, match=message):
        msm.check_presmoothing(data, **options)
