"""Sampling weights that change along a history."""

import jax
import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from msmjax import reference
from tests.compare import close
from tests.estimators.samples import assert_matches, awkward, both_forms, estimates, quietly

TIMES = [2, 3, 5, 8]


def reweighted(seed, **kind):
    """Each long stay is cut in two, and each row has a weight of its own."""
    frame = awkward(seed, **kind)
    frame = frame.loc[frame.index.repeat(1 + (frame.exit - frame.entry > 1))].astype(
        {"exit": float}
    )
    middle = (frame.entry + frame.exit) / 2
    first, second = frame.index.duplicated("last"), frame.index.duplicated()
    frame = frame.assign(
        entry=np.where(second, middle, frame.entry),
        exit=np.where(first, middle, frame.exit),
        to=np.where(first, -1, frame.to),
    )
    return frame.assign(weight=1 + np.arange(len(frame)) * 7 % 5 / 2).reset_index(drop=True)


FRAME = reweighted(0, late=True)
DATA, PATHS = both_forms(FRAME)


def test_estimates_equal_the_reference():
    for method in ("aj", "lmaj"):
        found = estimates(DATA, method=method, s=2, times=TIMES)
        assert_matches(found, DATA, TIMES, getattr(reference, method)(PATHS, 2, TIMES))
    found = estimates(DATA, msm.cumulative_incidence, state=1, times=TIMES)
    close(found.estimate, reference.cumulative_incidence(PATHS, 1, TIMES))
    found = estimates(DATA, msm.time_in_state, horizon=8)
    assert_matches(found, DATA, [8], reference.time_in_state(PATHS, 0, 8)[None], axis="horizon")
    close(estimates(DATA, msm.excess_stay).estimate[0], reference.excess_stay(PATHS))


def test_each_group_keeps_its_rows_weights():
    found = estimates(DATA, msm.state_occupation, times=TIMES, by="arm")
    for arm, rows in found.groupby("arm"):
        paths = both_forms(FRAME[FRAME.arm == arm])[1]
        close(rows.estimate, reference.state_occupation(paths, TIMES).ravel())


def test_estimates_and_errors_equal_those_of_survfit():
    frame = pd.DataFrame(
        {
            "id": [1, 1, 1, 2, 2, 2, 3, 3, 4, 4, 5, 5],
            "entry": [0, 1, 2, 0, 1, 3, 0, 2, 1, 3, 0, 2.5],
            "exit": [1, 2, 4, 1, 3, 6, 2, 3, 3, 5, 2.5, 7],
            "from": [0, 0, 1, 0, 1, 1, 0, 0, 0, 1, 0, 0],
            "to": [-1, 1, 2, 1, -1, -1, -1, 2, 1, 2, -1, -1],
            "weight": [1, 2, 3, 0.5, 1.5, 2.5, 2, 1, 1.5, 0.5, 1, 4],
        }
    )
    # survival 3.8-12: survfit(Surv(entry, exit, to) ~ 1, id = id, istate = from, weights = weight).
    found = estimates(both_forms(frame)[0], msm.state_occupation, times=[4], se="auto")
    close(found.estimate, [0.37869822485, 0.26331360947, 0.35798816568], 1e-9)
    close(found.std_error, [0.22073679946, 0.18196937521, 0.23095051871], 1e-9)


def test_the_bootstrap_draws_whole_subjects_whatever_the_order_of_rows():
    options = {"times": TIMES, "n_boot": 50}
    frame = reweighted(1)
    found = estimates(both_forms(frame)[0], **options)
    close(found.estimate, estimates(both_forms(frame)[0], times=TIMES).estimate)
    backwards = frame.sort_values("id", ascending=False, kind="stable")
    close(found.std_error, estimates(both_forms(backwards)[0], **options).std_error)


def test_a_sweep_along_a_covariate_keeps_them():
    frame = reweighted(1)
    data, paths = both_forms(frame.assign(age=frame.id))
    wide = {"given": {"age": range(10)}, "bandwidth": 1e9, "n_boot": 50}
    found = estimates(data, times=TIMES, **wide).query("age == 3")
    assert_matches(found, data, TIMES, reference.aj(paths, 0, TIMES))


def test_estimator_objects_use_them_or_refuse():
    sample = both_forms(reweighted(1))[0].sample
    with jax.enable_x64(True):
        close(msm.AalenJohansen()(DATA.sample, 2, TIMES), reference.aj(PATHS, 2, TIMES))
        for estimator in (msm.Landmark(), msm.Lin(), msm.GapKaplanMeierWeights()):
            with pytest.raises(ValueError, match="weights that change along a history"):
                estimator(sample, 2, TIMES)
    with pytest.raises(ValueError, match="one weight per subject"):
        reference.paj(PATHS, 2, TIMES)


class Subclass(msm.AalenJohansen):
    """It could read the stays itself."""


@pytest.mark.parametrize(
    "method", ["paj", "kmw", "lm", "plmaj", "cs", "lin", Subclass(), lambda *_, weights: None]
)
def test_other_methods_are_refused(method):
    with pytest.raises(msm.DataError, match=r"change along a history\. .* this data: aj, lmaj\."):
        msm.transition_probabilities(DATA, method=method)


@pytest.mark.parametrize(
    "analysis",
    [
        msm.check_markov,
        msm.check_presmoothing,
        msm.pseudo_values,
        msm.sensitivity,
        msm.gap_distribution,
    ],
)
def test_other_analyses_are_refused(analysis):
    with quietly(), pytest.raises(msm.DataError, match="change along a history"):
        analysis(DATA)


def test_the_advice_makes_the_column_a_covariate():
    data = msm.read(FRAME, censored=-1, states=[0, 1, 2], columns={"weight": None})
    plain = both_forms(FRAME.drop(columns="weight"))[0]
    found, wanted = (estimates(x, msm.state_occupation, times=TIMES) for x in (data, plain))
    close(found.estimate, wanted.estimate)
