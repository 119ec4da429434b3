"""The reference against the papers and TPmsm, to the digits they print."""

from functools import partial

import numpy as np
import pytest

from msmjax import datasets, reference
from tests import published
from tests.compare import close
from tests.reference.cases import FOUR, colon_922, expected, sample


@pytest.mark.parametrize(
    ("method", "options"),
    [("aj", {}), ("kmw", {})]
    + [(name, {"ties": ties}) for name in ("paj", "kmpw") for ties in ("grouped", "sequential")],
)
def test_thesis_transition_probabilities(method, options):
    p = getattr(reference, method)(colon_922(), 100, [800], **options)
    close(p[FOUR][0], published.COLON_922_P_100_800[method], 2e-7)


def test_thesis_table_of_estimates_and_variances():
    p = reference.aj(colon_922(), 0, published.COLON_922_TIMES)
    variance = reference.greenwood(colon_922(), 0, published.COLON_922_TIMES)
    for (h, j), values in published.COLON_922_AJ.items():
        close(p[:, h - 1, j - 1], values, 5e-5)
    for (h, j), values in published.COLON_922_GREENWOOD.items():
        np.testing.assert_allclose(variance[:, h - 1, j - 1], values, rtol=1e-4)


def test_landmark_estimates():
    for (s, t, h), row in published.COLON_LM.items():
        close(reference.lm(sample("colon")[0], s, [t])[0, h - 1], row, 5e-8)


def test_landmark_variances():
    for (s, t, h), row in published.COLON_LM_VARIANCE.items():
        variance = reference.lm_variance(sample("colon")[0], s, [t])
        np.testing.assert_allclose(variance[0, h - 1], row, rtol=5e-7)


@pytest.mark.parametrize(
    ("call", "estimator", "tolerance"),
    [
        ("transAJ", reference.aj, 1e-9),
        ("transKMW", reference.kmw, 1e-9),
        ("transKMPW", partial(reference.kmpw, ties="sequential"), 1e-9),
        ("transLIN", reference.lin, 1e-9),
        # These two differ from TPmsm at tied times, by known amounts.
        ("transPAJ", partial(reference.paj, ties="sequential"), [1e-9, 4e-6, 4e-6, 1e-9]),
        ("transIPCW", reference.kmw, 4e-4),
    ],
)
def test_tpmsm(call, estimator, tolerance):
    table, ages = expected("tpmsm-colon"), datasets.colon().age
    groups = table[table.call == call].groupby(["s", "age"], dropna=False)
    assert groups.ngroups >= 3
    for (s, age), rows in groups:
        weights = None if np.isnan(age) else reference.kernel_weights(ages, age, 5)
        p = estimator(sample("colon")[0], s, rows.t, weights=weights)
        error = np.abs(p[FOUR] - rows[["p11", "p12", "p13", "p22"]].to_numpy())
        np.testing.assert_array_less(error, np.broadcast_to(tolerance, error.shape))


def test_heart_presmoothers():
    heart = datasets.heart()
    ill = heart[heart.time1 < heart.Stime]
    fits = {"m0": (heart.event1, heart[["time1"]]), "m1": (ill.event, ill[["time1", "Stime"]])}
    for name, (response, regressors) in fits.items():
        m = reference.logistic(response, regressors)
        design = np.column_stack([np.ones(len(m)), regressors])
        coefficients = np.linalg.lstsq(design, np.log(m / (1 - m)))[0]
        close(coefficients, published.HEART_LOGISTIC[name], 5e-5)


@pytest.mark.parametrize("gamma", published.COLON_INFORMATIVE_CENSORING)
def test_informative_censoring(gamma):
    p = reference.informative_censoring(sample("colon")[0], 365, [2600], [gamma] * 3)
    close(p[0, 0], published.COLON_INFORMATIVE_CENSORING[gamma], 5e-5)


@pytest.mark.parametrize("method", published.BLADDER_GAPS)
def test_bladder_gap_times(method):
    columns = datasets.bladder()[["time1", "event1", "time2", "event2"]].to_numpy().T
    x, y = zip(*published.BLADDER_POINTS, strict=True)
    options = {"ties": "sequential"} if method == "kmpw" else {}
    f = getattr(reference, f"gap_{method}")(*columns, x, y, **options)
    close(np.diag(f), published.BLADDER_GAPS[method], 5e-8)
