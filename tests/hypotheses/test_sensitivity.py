"""`sensitivity` and the model of informative censoring."""

from functools import cache

import numpy as np
import pytest

import msmjax as msm
from experiments.calibration import informative_cohort, observed
from msmjax import reference
from tests.compare import close
from tests.hypotheses.cases import COLON, HEART, N, tied
from tests.published import COLON_INFORMATIVE_CENSORING
from tests.reference.cases import as_paths

PAIRS = (slice(None), [0, 0, 0, 1, 1], [0, 1, 2, 1, 2])
ARMS = COLON[COLON["rx"] != "Lev"]
COMPARISON = {"by": "rx", "versus": "Obs", "times": [2600]}


def table(data=COLON, column="estimate", **options):
    result = msm.sensitivity(data, **({"s": 365, "times": [2600], "se": None} | options))
    return result.to_frame()[column].to_numpy().reshape(-1, 5)


def test_the_colon_values_and_aj_at_zero():
    low, zero, high = table(gamma=[-1, 0, 1])
    close([low[:3], high[:3]], list(COLON_INFORMATIVE_CENSORING.values()), 5e-5)
    close(zero, reference.aj(as_paths(COLON), 365, [2600])[PAIRS][0])


def test_the_estimator_equals_the_reference_under_ties_and_zero_weights(x64):
    frame, weights = tied(), np.random.default_rng(0).poisson(1, N)
    for s, gamma in ((0, [1, -2, 0]), (4, [-6, 5, 0])):
        found = msm.InformativeCensoring(gamma=gamma)(
            msm.read(frame).sample, s, [6, 11, 40], weights=weights
        )
        paths = as_paths(frame)
        close(found, reference.informative_censoring(paths, s, [6, 11, 40], gamma, weights=weights))


def test_gamma_by_state_and_by_group():
    groups = {0: {1: 1, 2: -0.5}, 1: {2: 2}}
    found = table(gamma=[0.8], by="sex", groups=groups)
    for sex, gamma in enumerate(([0.8, -0.4, 0], [0, 1.6, 0])):
        paths = as_paths(COLON[COLON["sex"] == sex])
        close(found[sex], reference.informative_censoring(paths, 365, [2600], gamma)[PAIRS][0])
    close(table(gamma=[1.6], by="sex", states=[2])[1], found[1])


@pytest.mark.parametrize("parameter", ["gamma", "shift"])
def test_the_derivative_is_the_slope_of_the_estimates(parameter):
    options = {parameter: 0.5 + np.array([-1e-5, 0, 1e-5])}
    below, _, above = table(**options)
    assert np.abs(above - below).min() > 1e-8
    close(table(column="derivative", **options)[1], (above - below) / 2e-5, 1e-8)


def test_no_shift_is_the_presmoothed_estimate():
    close(table(shift=[0])[0], reference.paj(as_paths(COLON), 365, [2600])[PAIRS][0], 1e-9)


@cache
def comparison():
    return msm.sensitivity(ARMS, gamma=np.arange(-1, 4.1, 0.25), n_boot=200, **COMPARISON)


def test_at_the_tipping_points_the_difference_and_its_limit_are_zero():
    tipping = comparison().tipping_points().query("from_state == 1 and to_state == 3").iloc[0]
    points = [tipping["not_significant_at"], tipping["vanishes_at"]]
    assert tipping["significant"]
    assert 0 < points[0] < points[1]
    there = msm.sensitivity(ARMS, gamma=points, n_boot=200, **COMPARISON).to_frame()
    _, unclear, gone = there.query("from_state == 1 and to_state == 3").to_dict("records")
    close(gone["estimate"], 0, 1e-9)
    close(unclear["upper"], 0, 1e-3)


def test_the_plot_runs_along_gamma():
    rows = comparison().to_frame().query("to_state == 1")
    close(comparison().plot().axes[0].lines[0].get_xydata(), rows[["gamma", "estimate"]])
    assert "vanishes_at" in str(comparison())


def test_the_true_gamma_recovers_the_truth(x64):
    z, t, censoring = informative_cohort(np.random.default_rng(0), 20_000, 1.0)
    truth = [np.mean(z > 1.5), np.mean((z <= 1.5) & (t > 1.5)), np.mean(t <= 1.5)]
    sample = msm.read(observed(z, t, censoring)).sample
    naive, corrected = (msm.InformativeCensoring(gamma=x)(sample, 0, 1.5)[0, 0] for x in (0, 1))
    close(corrected, truth, 0.01)
    assert np.abs(naive - np.array(truth)).min() > 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": [1], "shift": [1]}, "either gamma or shift"),
        ({"method": "kmw"}, "gamma is defined for method 'aj'"),
        ({"shift": [1], "method": "aj"}, "has none"),
        ({"shift": [1], "states": [1]}, "states goes with gamma"),
        ({"gamma": [50]}, "log scale"),
        ({"states": [3]}, "nobody can be censored in 3"),
        ({"states": {1: "more"}}, "must be a finite number"),
        ({"groups": ["Obs"]}, "Give by="),
        ({"by": "rx", "groups": ["Placebo"]}, "groups: 'Placebo'"),
        ({"data": HEART.assign(truncation=0.25)}, "right censoring only"),
    ],
)
def test_bad_requests_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        table(**options)
