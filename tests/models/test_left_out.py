"""Subjects, follow-up and terms that a model cannot use, and what it says about them."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from tests.models.cases import (
    FORMULA,
    PATIENTS,
    WARD_FORMULA,
    close,
    colon,
    colon_stays,
    equals_coxph_on_ward,
    expected,
    same_numbers,
    split_in_two,
    ward,
)

both_models = pytest.mark.parametrize("model", [msm.cox, msm.homogeneous_markov])


def said(call, category=msm.DataWarning):
    """The result and its warnings, each of which must be a note too."""
    with pytest.warns(category) as caught:
        result = call()
    messages = [str(warning.message) for warning in caught]
    assert set(messages) <= set(result.notes)
    return result, "\n".join(messages)


@both_models
def test_missing_covariates_are_refused_or_dropped(model):
    frame = colon().assign(unused=np.nan)
    gaps = frame.assign(age=frame.age.mask(frame.index < 7), rx=frame.rx.mask(frame.index == 9))
    with pytest.raises(msm.DataError, match=r'missing="drop" .* leave out 8 of 922 subjects'):
        model(gaps, FORMULA)
    with pytest.raises(msm.DataError, match="is missing for"):
        model(msm.read(gaps, missing="drop"), FORMULA, missing="error")
    complete = model(frame.drop([*range(7), 9]), FORMULA)
    for data, options in [(gaps, {"missing": "drop"}), (msm.read(gaps, missing="drop"), {})]:
        fit, text = said(partial(model, data, FORMULA, **options))
        assert "Left out 8 of 922 subjects" in text
        # A baseline intensity has no p-value.
        same_numbers(fit, complete, nan=model is msm.homogeneous_markov)
    few = {"times": [365, 800], **({"n_boot": 20, "chunk_size": 8} if model is msm.cox else {})}
    ours, theirs = (one.predict(PATIENTS, **few) for one in (fit, complete))
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame())
    assert text in ours.notes


def test_a_gap_in_a_changing_covariate_costs_only_its_rows_as_in_coxph():
    rows = expected("ward")
    rows = rows.assign(a=rows.a.mask(rows.id % 15 == 0), dose=rows.dose.mask(rows.tstop == 5))
    with pytest.raises(msm.DataError, match=r"'a' is missing for 6 subj.*'dose' is .*\"drop\""):
        msm.cox(rows, WARD_FORMULA)
    fit, text = said(lambda: msm.cox(rows, WARD_FORMULA, missing="drop", se="robust"))
    equals_coxph_on_ward(fit.to_frame(), "gaps")
    remain = rows.groupby("id")[["a", "dose"]].transform("count").all(axis=1)
    assert f"Left out {rows.id[~remain].nunique()} of 90 subjects" in text
    assert f"with {len(rows[remain].query('tstop == 5 and event > 0'))} moves" in text


@both_models
def test_a_gap_in_a_later_state_does_not_take_away_the_move_into_it(model):
    frame, formulas = colon(), {"*": FORMULA, "2->3": "rx + sex + grade"}
    ill = frame.time1 < frame.Stime
    frame["grade"] = frame.age.where(ill & (frame.index % 4 > 0))
    fit, text = said(lambda: model(frame, formulas, missing="drop"))
    assert f"part of the follow-up of {(ill & frame.grade.isna()).sum()} subjects" in text
    ours, whole = fit.to_frame(), model(frame, FORMULA).to_frame()
    known = model(frame[~ill | frame.grade.notna()], formulas).to_frame()
    close(ours["coef"], whole["coef"].where(ours["from_state"] == 1, known["coef"]), 1e-7)


@pytest.mark.parametrize(
    ("case", "first", "message"),
    [
        ("absent", "A", "site[T.C] is constant"),
        ("absent reference", "C", "Nobody at risk is in the reference category, so site[T.B]"),
    ],
)
def test_a_category_that_one_transition_lacks_equals_coxph(case, first, message):
    call = partial(msm.cox, ward(), "site + a + b", reference={"site": first}, se="robust")
    fit, text = said(call, msm.FitWarning)
    assert message in text
    equals_coxph_on_ward(fit.to_frame(), case)
    assert [label.get_text() for label in fit.plot().axes[3].texts] == ["no estimate"]


@both_models
@pytest.mark.parametrize("first", ["Obs", "Lev"])
def test_only_the_patients_and_states_that_need_a_missing_coefficient_are_undefined(model, first):
    frame = colon().query("rx != 'Lev' or time1 == Stime").assign(untreated=lambda f: f.rx == "Obs")
    # The same model, written without the term that 2->3 cannot estimate.
    own = {"2->3": "untreated + sex + age", "1->3": FORMULA}
    fit, text = said(
        lambda: model(frame, own | {"2->3": FORMULA}, reference={"rx": first}), msm.FitWarning
    )
    assert "For transition 2->3" in text
    assert fit.to_frame()["coef"].isna().sum() == 1
    patients = PATIENTS.assign(rx=["Obs", "Lev"], untreated=[True, False])
    result, text = said(lambda: prediction(fit, patients), msm.UndefinedWarning)
    assert "2->3 is unknown for new patient 2:" in text
    ours, theirs = result.to_frame(), prediction(model(frame, own), patients).to_frame()
    known = (ours["patient"] == 1) | (ours["to_state"] == 1)
    columns = ["estimate", "std_error", "lower", "upper"]
    assert ours.loc[~known, columns].isna().all(axis=None)
    close(ours.loc[known, columns], theirs.loc[known, columns], 1e-7)
    if model is msm.homogeneous_markov:
        for method, undefined in [(fit.intensities, [5]), (fit.sojourn_times, [3])]:
            table = said(partial(method, patients), msm.UndefinedWarning)[0].to_frame()
            assert table.index[table["estimate"].isna()].tolist() == undefined


def prediction(fit, patients):
    few = {} if hasattr(fit, "intensities") else {"n_boot": 20, "chunk_size": 8}
    return fit.predict(patients, times=[365, 800], **few)


def test_an_intensity_that_the_data_does_not_determine_is_named_for_the_patient():
    frame = colon().assign(spared=lambda f: (f.event1 == 0) & (f.index % 2 == 0))
    fit, _ = said(lambda: msm.homogeneous_markov(frame, {"1->2": "spared"}), msm.FitWarning)
    _, text = said(lambda: fit.intensities({"spared": [False, True]}), msm.FitWarning)
    assert "For new patient 2, the data does not determine the intensity of 1->2" in text


def test_constant_intensities_take_weights_that_change():
    rows = split_in_two(colon_stays())
    rows["w"] = np.random.default_rng(0).uniform(0.2, 3, len(rows))
    ours = msm.homogeneous_markov(msm.read(rows, columns={"weight": "w"})).to_frame().iloc[0]
    well = rows[rows.istate == 1]
    moves, time = well.w * (well.event.astype(str) == "2"), well.w * (well.tstop - well.tstart)
    rate = moves.sum() / time.sum()
    scores = (moves - rate * time).groupby(well.id).sum()
    close([ours["coef"], ours["std_error"]], [np.log(rate), np.linalg.norm(scores) / moves.sum()])


@both_models
def test_subjects_and_moves_without_time_at_risk_are_counted(model):
    stays = colon_stays()[["id", "entry", "exit", "from", "to"]].assign(w=1, truncation=0)
    others = [
        (1001, 0, 50, 1, 3, 0, 0),
        (1002, 70, 70, 1, 3, 1, 0),
        (1003, 0, 90, 1, 3, 1, 90),
        (1004, 0, 0, 3, "cens", 1, 0),
    ]
    rows = pd.concat([stays, pd.DataFrame(others, columns=stays.columns)])
    fit, text = said(lambda: model(msm.read(rows, columns={"weight": "w"})))
    assert text.splitlines() == [
        "Left out 1 subject (1001), with 1 move: the weight is 0.",
        "Left out 1 subject (1004): the state has no way out in this model.",
        "Left out 1 subject (1003), with 1 move: nobody is at risk before recruitment.",
        "Left out 1 subject (1002), with 1 move: a stay of no length has no time at risk.",
    ]
    assert fit.notes[0].startswith("922 subjects")


@both_models
def test_moves_before_recruitment_get_a_note_but_no_warning(model):
    frame = colon().query("Stime > 100").assign(truncation=100)
    moves = (frame.time1 <= 100).sum()
    assert f"with {moves} moves: nobody is at risk before recruitment" in repr(model(frame))


def screening(*more):
    """Of six subjects, two are found infected after two years."""
    first = [(k, 0, "clear") for k in range(6)]
    second = [(k, 2, "infected" if k < 2 else "clear") for k in range(6)]
    return pd.DataFrame([*first, *second, *more], columns=["id", "time", "state"])


def test_exact_entry_is_announced_and_either_advice_works():
    with pytest.warns(msm.DataWarning, match="Entry to state infected") as caught:
        default = msm.homogeneous_markov(screening())
    assert 'exact_entry=["infected"] (--exact-entry infected)' in str(caught[0].message)
    assert 'exact_entry=[] (--exact-entry "")' in str(caught[0].message)
    same_numbers(default, msm.homogeneous_markov(screening(), exact_entry=["infected"]), nan=True)
    found = msm.homogeneous_markov(screening(), exact_entry=[])
    close([x.to_frame()["hazard_ratio"][0] for x in (default, found)], [1 / 6, np.log(1.5) / 2])


def test_visits_that_say_nothing_are_counted():
    visits = screening(
        (6, 1, "clear"), (7, 0, "clear"), (7, 3, "infected"), (8, 0, "infected"), (8, 1, "infected")
    )
    # A covariate is not needed at the last visit, nor for those who are left out.
    x = (visits.id % 2).where((visits.time == 0) & (visits.id < 6))
    visits = visits.assign(truncation=1.0 * (visits.id == 7), x=x)
    fit, text = said(lambda: msm.homogeneous_markov(visits, "x", exact_entry=[]))
    assert text.splitlines() == [
        "Left out 1 subject (6): one visit alone says nothing about moves.",
        "Left out 1 subject (8): the state has no way out in this model.",
        "Left out 1 subject (7), with 1 move: visits before recruitment do not count.",
    ]
    close(fit.to_frame()["coef"], [np.log(np.log(1.5) / 2), 0], 1e-7)


@pytest.mark.parametrize(
    "call", [msm.homogeneous_markov, partial(msm.cox, model="time-dependent")], ids=["rates", "cox"]
)
def test_data_without_any_event_is_refused(call):
    frame = pd.DataFrame({"time1": [4, 7], "event1": 0, "Stime": [4, 7], "event": 0})
    with pytest.raises(msm.DataError, match=r"Nobody moves|state that somebody is in"):
        call(frame)
