"""Nobody vanishes: results count the subjects and moves that they do not use."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from msmjax import reference
from tests.compare import close
from tests.estimators.samples import both_forms, continuous, estimates, quietly, table

CLEAN = table(
    (1, 1, 4, 1), (2, 1, 2, 1), (1, 0, 1, 0), (2, 1, 7, 0), (5, 1, 6, 1), (8, 0, 8, 0), (6, 1, 6, 1)
)
transitions = partial(msm.transition_probabilities, times=[5], se=None)


def long(*rows):
    return pd.DataFrame(rows, columns=["id", "entry", "exit", "from", "to"])


def said(analysis, data, text, category=msm.DataWarning, **options):
    """The result, which must give the text both as its only warning and as a note."""
    data = msm.read(data)
    with pytest.warns(category, match=text) as caught:
        result = analysis(data, **options)
    assert [str(w.message) in result.notes for w in caught] == [True]
    return result


@pytest.mark.parametrize(
    "analysis",
    [transitions, partial(msm.cumulative_hazards, se=None), partial(msm.influence, times=[5])],
)
def test_moves_at_time_zero(analysis):
    frame = pd.concat([CLEAN, table((0, 1, 3, 1), (0, 1, 0, 1))]).assign(count=2)
    said(analysis, frame, "leaves out 4 moves at time 0")
    assert len(analysis(frame, s=0.5).notes) == 1


def test_incidence_warns_of_a_tie_and_its_advice_counts_the_visit():
    frame = long(
        (1, 0, 2, "well", "relapse"), (1, 2, 2, "relapse", "dead"), (2, 0, 3, "well", "dead")
    )
    incidence = partial(msm.cumulative_incidence, state="relapse", times=[3], se=None)
    close(said(incidence, frame, "For 1 subject, two moves").to_frame().estimate, [0])
    close(incidence(msm.read(frame, same_time=0.5)).to_frame().estimate, [0.5])


def test_weights_of_zero():
    said(transitions, CLEAN.assign(weight=[0, 1, 0, 1, 1, 1, 1]), "2 subjects with a weight of 0")


def test_late_entry():
    frame = CLEAN.assign(truncation=[3, 0, 1, 0, 0, 0, 0])
    fit = said(transitions, frame, "1 subject whose follow-up ends at the time of entry")
    assert "leave out 1 move made by then" in fit.notes[2]


def test_a_landmark_subsample_is_a_note_and_no_warning():
    frame = CLEAN.assign(truncation=[0, 0, 0, 0, 3, 0, 0])
    counts = "3 of 7 subjects: 1 in a state with no way out, 1 censored by then, 1 not yet under"
    assert counts in transitions(frame, method="lmaj", s=2).notes[-1]
    values = msm.pseudo_values(frame, s=2, times=[5])
    assert counts in values.notes[-1]
    assert values.to_frame().id.nunique() == 4


def test_those_who_start_in_a_state_that_nobody_leaves():
    frame = long((1, 0, 2, 0, 2), (2, 0, 6, 0, -1), (3, 0, 4, 1, -1), (4, 0, 3, 0, 2))
    data, paths = both_forms(frame)
    said(transitions, data, "Left out 1 subject first seen in state 1")
    shares = msm.state_occupation(data, times=[5], se=None).to_frame().estimate
    close(shares, [0.25, 0.25, 0.5])
    close(shares, reference.state_occupation(paths, [5], edges=data.edges)[0])
    values = msm.pseudo_values(data, times=[5]).to_frame()
    assert values.query("id == 3").pseudo_value.tolist() == [1]


def test_times_past_a_groups_follow_up():
    frame = pd.DataFrame({"tstop": [1, 9, 2, 4, 1, 3], "event": [1, 0, 1, 0, 0, 1]})
    frame["arm"] = list("aabbcc")
    # Everybody still followed in arm c has died by 3, so its curve is known for ever.
    for analysis in (msm.state_occupation, partial(msm.cumulative_incidence, state=1)):
        options = {"times": [4, 6], "by": "arm", "se": None}
        said(analysis, frame, "time 6 is past .* at 4 for arm = b", msm.RangeWarning, **options)


def test_data_with_no_event():
    frame = pd.DataFrame({"tstop": [4, 7, 7, 9], "event": 0})
    first = msm.state_occupation(frame, times=[5]).to_frame().iloc[0]
    assert (first.estimate, first.std_error, first.at_risk) == (1, 0, 3)
    close(estimates(frame, msm.time_in_state, horizon=5).estimate[0], 5)
    with quietly(), pytest.raises(msm.DataError):
        msm.excess_stay(frame)


@pytest.mark.parametrize(
    "analysis",
    [
        partial(msm.transition_probabilities, times=[1], se=None),
        partial(msm.cumulative_hazards, times=[1], se=None),
        partial(msm.state_occupation, times=[1], se=None),
        partial(msm.cumulative_incidence, state=2, times=[1], se=None),
        partial(msm.time_in_state, horizon=1, se=None),
        partial(msm.excess_stay, se=None),
        partial(msm.gap_distribution, x=[1], y=[1], se=None),
        partial(msm.influence, times=[1]),
        partial(msm.pseudo_values, times=[1]),
        partial(msm.sensitivity, gamma=[1], times=[1], se=None),
        partial(msm.check_markov, s=2.5, n_boot=20),
    ],
    ids=lambda analysis: analysis.func.__name__,
)
def test_a_missing_group_is_refused_and_the_advice_works(analysis):
    frame = continuous(5, 60).assign(id=range(60), arm=[np.nan] * 3 + [1] * 57)
    with pytest.raises(msm.DataError, match=r'for 3 subjects .* missing="drop"'):
        analysis(frame, by="arm")
    with quietly():
        fit, complete = analysis(frame, by="arm", missing="drop"), analysis(frame[3:], by="arm")
    assert fit.to_csv() == complete.to_csv()
    assert any("Left out 3 of 60 subjects" in note for note in fit.notes)


def test_a_missing_value_to_condition_on():
    frame = continuous(5, 60).assign(age=[np.nan, *range(59)])
    analysis = partial(msm.transition_probabilities, times=[1], given={"age": 30}, se=None)
    said(analysis, msm.read(frame, missing="drop"), "Left out 1 of 60", bandwidth=20)
    with pytest.raises(msm.DataError, match="'age' is missing for 1 subject"):
        analysis(msm.read(frame, missing="drop"), missing="error")


def test_the_report_says_whom_it_dropped():
    frame = pd.DataFrame({"tstop": [4, 7, 7, 9], "event": 0, "arm": [1, 1, np.nan, 1]})
    report = msm.report(frame, by="arm", missing="drop")
    assert report.cautions[0].startswith("Left out 1 of 4 subjects")
    assert "missing=&#x27;drop&#x27;" in report.to_html()
