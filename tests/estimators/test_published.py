"""The engine against the papers, TPmsm, etm and survival."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from tests import published
from tests.compare import close
from tests.estimators.samples import estimates, quietly
from tests.reference.cases import expected

COLON = msm.datasets.colon()
COLON_922 = COLON[COLON.Stime - COLON.time1 != 0.5]
PEER_DATA = ["sir-cont", "abortion", "reversible", "colon"]


@cache
def histories(name):
    return msm.read(COLON if name == "colon" else expected(name))


def four(frame):
    """p11, p12, p13 and p22 at each time."""
    return frame.estimate.to_numpy().reshape(-1, 5)[:, :4]


@pytest.mark.parametrize(
    ("method", "ties"),
    [("aj", None), ("kmw", None)]
    + [(name, ties) for name in ("paj", "kmpw") for ties in ("grouped", "sequential")],
)
def test_thesis_transition_probabilities(method, ties):
    frame = estimates(COLON_922, method=method, s=100, times=[800], ties=ties)
    close(four(frame)[0], published.COLON_922_P_100_800[method], 2e-7)


def test_thesis_table_of_estimates_and_variances():
    frame = estimates(COLON_922, times=published.COLON_922_TIMES, se="plug-in")
    for (h, j), values in published.COLON_922_AJ.items():
        rows = frame[(frame.from_state == h) & (frame.to_state == j)]
        close(rows.estimate, values, 5e-5)
        np.testing.assert_allclose(rows.std_error**2, published.COLON_922_GREENWOOD[h, j], 1e-4)


def test_landmark_estimates_and_variances():
    for (s, t, h), row in published.COLON_LM.items():
        frame = estimates(COLON, method="lm", s=s, times=[t], se="plug-in")
        frame = frame[frame.from_state == h]
        close(frame.estimate, row[h - 1 :], 5e-8)
        if variances := published.COLON_LM_VARIANCE.get((s, t, h)):
            np.testing.assert_allclose(frame.std_error**2, variances[h - 1 :], rtol=5e-7)


@pytest.mark.parametrize(
    ("call", "options", "tolerance"),
    [
        ("transAJ", {"method": "aj"}, 1e-9),
        ("transKMW", {"method": "kmw"}, 1e-9),
        ("transKMPW", {"method": "kmpw", "ties": "sequential"}, 1e-9),
        ("transLIN", {"method": "lin"}, 1e-9),
        # TPmsm orders the moves within a tied time differently.
        ("transPAJ", {"method": "paj", "ties": "sequential"}, [1e-9, 4e-6, 4e-6, 1e-9]),
    ],
)
def test_tpmsm(call, options, tolerance):
    groups = expected("tpmsm-colon").query("call == @call and age.isna()").groupby("s")
    assert groups.ngroups >= 3
    for s, rows in groups:
        found = four(estimates(COLON, s=s, times=rows.t, **options))
        error = np.abs(found - rows[["p11", "p12", "p13", "p22"]].to_numpy())
        np.testing.assert_array_less(error, np.broadcast_to(tolerance, error.shape))


def test_heart_presmoothers(x64):
    heart = msm.datasets.heart()
    ill = heart[heart.time1 < heart.Stime]
    fits = {"m0": (heart.event1, heart[["time1"]]), "m1": (ill.event, ill[["time1", "Stime"]])}
    for name, (response, regressors) in fits.items():
        x = regressors.to_numpy(float)
        m = np.asarray(msm.Logistic()(x, response.to_numpy(), np.ones(len(x))))
        coefficients = np.linalg.lstsq(np.column_stack([np.ones(len(m)), x]), np.log(m / (1 - m)))
        close(coefficients[0], published.HEART_LOGISTIC[name], 5e-5)


@pytest.mark.parametrize("se", ["plug-in", "influence"])
def test_the_two_errors_of_aalen_johansen_differ(se):
    frame = estimates(COLON, s=365, times=[730], se=se)
    close(frame.std_error[1], published.COLON_P12_365_730_STD_ERROR[se], 5e-8)


def beside(name, data, function, axis="time", **options):
    """A peer's rows with ours alongside. Entries that the graph fixes have no row of ours."""
    theirs = expected(name).query("data == @data")
    keys = [c for c in ("s", axis, "from_state", "to_state", "state") if c in theirs]
    argument = "times" if axis == "time" else axis
    parts = []
    for s in theirs.s.unique() if "s" in theirs else [None]:
        rows = theirs if s is None else theirs[theirs.s == s]
        own = {argument: rows[axis].unique()} | ({} if s is None else {"s": s})
        ours = estimates(histories(data), function, **own, **options)
        ours[keys] = ours[keys].astype(float)
        parts.append(rows.astype(dict.fromkeys(keys, float)).merge(ours, on=keys))
        assert len(parts[-1]) == len(ours) > 0
    return pd.concat(parts)


@pytest.mark.parametrize("data", PEER_DATA)
def test_etm(data):
    rows = beside("etm-transitions", data, msm.transition_probabilities, se="plug-in")
    close(rows.estimate_x, rows.estimate_y)
    close(rows.std_error, np.sqrt(rows.variance.clip(0)), 1e-8)


@pytest.mark.parametrize("data", PEER_DATA)
def test_survfit(data):
    rows = beside("survfit-transitions", data, msm.transition_probabilities, se="influence")
    close(rows.estimate_x, rows.estimate_y)
    close(rows.std_error_x, rows.std_error_y, 1e-8)


@pytest.mark.parametrize(
    ("name", "function", "axis"),
    [
        ("survfit-hazards", msm.cumulative_hazards, "time"),
        ("survfit-occupation", msm.state_occupation, "time"),
        ("survfit-time-in-state", msm.time_in_state, "horizon"),
    ],
)
def test_derived_quantities_of_survfit(name, function, axis):
    for data in ("sir-cont", "reversible", "abortion"):
        rows = beside(name, data, function, axis, se="influence")
        close(rows.estimate_x, rows.estimate_y, 1e-10)
        close(rows.std_error_x, rows.std_error_y, 1e-8)


def test_plug_in_error_of_the_hazards():
    rows = beside("survfit-hazards", "sir-cont", msm.cumulative_hazards, se="plug-in")
    close(rows.plug_in_std_error, rows.std_error_y)


@pytest.mark.parametrize("data", ["los", "los-censored", "colon"])
def test_clos(data):
    theirs = expected("etm-clos").query("data == @data")
    with quietly():
        ours = msm.excess_stay(histories(data), se=None).to_frame()
    assert list(ours.weighting) == list(theirs.weighting)
    np.testing.assert_allclose(ours.estimate, theirs.estimate, rtol=1e-11)
