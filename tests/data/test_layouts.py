"""What each layout means."""

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from tests.data.samples import RECORDS, frame_of, read_text, records_of

OTHER_LAYOUTS = {
    "p3state": """times1 delta times2 time status
        968.5 1 552.75 1521.25 1
        3087 0 0 3087 0
        245.75 0 0 245.75 1
        523 1 1136.5 1659.5 0""",
    "long with one time": """id time from to
        1 1521.25 1 2
        1 968.5 0 1
        2 3087 0 cens
        3 245.75 0 2
        4 523 0 1
        4 1659.5 1 cens""",
    "mstate": """id from to trans Tstart Tstop time status
        1 1 2 1 0 968.5 968.5 1
        1 1 3 2 0 968.5 968.5 0
        1 2 3 3 968.5 1521.25 552.75 1
        2 1 2 1 0 3087 3087 0
        2 1 3 2 0 3087 3087 0
        3 1 2 1 0 245.75 245.75 0
        3 1 3 2 0 245.75 245.75 1
        4 1 2 1 0 523 523 1
        4 1 3 2 0 523 523 0
        4 2 3 3 523 1659.5 1136.5 0""",
    "counting": """id tstart tstop event
        1 0 968.5 ill
        1 968.5 1521.25 death
        2 0 3087 censor
        3 0 245.75 death
        4 0 523 ill
        4 523 1659.5 censor""",
    "wide without flags": """ill_time death_time follow_up
        968.5 1521.25 NA
        NA NA 3087
        NA 245.75 245.75
        523 NA 1659.5""",
    "wide with flags named after the states": """ill ill_time death death_time
        1 968.5 1 1521.25
        0 3087 0 3087
        0 245.75 1 245.75
        1 523 0 1659.5""",
}


@pytest.mark.parametrize("name", OTHER_LAYOUTS)
def test_other_layouts_of_the_same_study(name):
    data = read_text(OTHER_LAYOUTS[name])
    assert records_of(data.records) == RECORDS
    assert data.edges == ((0, 1), (0, 2), (1, 2))
    assert data.covariates.shape == (4, 0)


def test_gap_times_add_up_and_may_be_zero():
    data = read_text("time1,event1,time2,event2\n2,1,3,1\n4,0,0,0\n1,1,0,1\n")
    assert data.edges == ((0, 1), (1, 2))
    assert records_of(data.records) == [
        *((0, 0, 2, 0, 1), (0, 2, 5, 1, 2), (1, 0, 4, 0, -1), (2, 0, 1, 0, 1), (2, 1, 1, 1, 2))
    ]


def test_visits_are_marked_as_panel_data():
    data = read_text("id,time,state\n1,2,1\n1,0,1\n1,5,2\n2,3,2\n")
    assert data.panel
    assert records_of(data.records) == [(0, 0, 2, 0, -1), (0, 2, 5, 0, 1), (1, 3, 3, 1, -1)]


def test_competing_risks_from_a_time_and_a_cause():
    frame = pd.DataFrame({"days": [3, 5, 4], "cause": [2, 0, 1]})
    data = msm.read(
        frame, columns={"tstop": "days", "event": "cause"}, states=["well", "relapse", "death"]
    )
    assert data.states == ("well", "relapse", "death")
    assert records_of(data.records) == [(0, 0, 3, 0, 2), (1, 0, 5, 0, -1), (2, 0, 4, 0, 1)]


def test_mstate_keeps_moves_that_nobody_made():
    text = "id,from,to,Tstart,Tstop,status\n1,a,b,0,2,1\n1,a,c,0,2,0\n1,b,c,2,3,0\n"
    data = read_text(text)
    assert [data.states[x] + data.states[y] for x, y in data.edges] in (
        ["ab", "ac", "bc"],
        ["ac", "ab", "bc"],
    )


def test_states_are_ordered_or_named():
    text = "id,time,from,to\n1,2,0,1\n1,3,1,5\n2,4,0,cens\n"
    assert read_text(text).states == (0, 1, 5)
    assert read_text(text, states=[5, 1, 0]).records.source.tolist() == [2, 1, 2]
    named = read_text(text, states=["well", "ill", "dead"])
    assert named.transition_counts().loc["ill", "dead"] == 1
    with pytest.raises(msm.DataError, match="leaves out"):
        read_text(text, states=["well", "dead"])


def test_covariates_that_change_are_kept_by_row():
    data = msm.read(frame_of("long").assign(dose=[1, 2, 3, 4, 5, 5]).iloc[::-1])
    assert list(data.covariates) == ["arm", "age"]
    assert data.varying["dose"].tolist() == [5, 5, 4, 3, 1, 2]


@pytest.mark.parametrize("layout", ["illness-death", "wide"])
def test_short_follow_up_has_two_readings(layout):
    header = {
        "illness-death": "time1,event1,Stime,event",
        "wide": "ill_time,ill_status,death_time,death_status",
    }[layout]
    text = f"{header}\n3,0,8,1\n2,0,6,0\n"
    with pytest.raises(msm.DataError, match=r"2 subjects, of whom 1 died.*lines 2, 3"):
        read_text(text)
    censored, extended = (read_text(text, short_follow_up=x) for x in ("censor", "extend"))
    assert records_of(censored.stays) == [(0, 0, 3, 0, -1), (1, 0, 2, 0, -1)]
    assert records_of(extended.stays) == [(0, 0, 8, 0, 2), (1, 0, 6, 0, -1)]


@pytest.mark.parametrize(
    ("layout", "names"),
    [("illness-death", ["event1", "event"]), ("wide", ["récidive_status", "death_status"])],
)
def test_flags_coded_1_and_2_are_asked_about(layout, names):
    frame = frame_of(layout)
    for event, coded in ((2, frame[names] + 1), (1, 2 - frame[names])):
        recoded = frame.assign(**coded)
        with pytest.raises(msm.DataError, match=r"coded 1/2.*--event-codes 2.*--event-codes 1"):
            msm.read(recoded)
        assert records_of(msm.read(recoded, event_codes=[event]).records) == RECORDS


@pytest.mark.parametrize("mark", [0, 99, "none", "Alive"])
def test_a_destination_that_may_mean_censoring_is_asked_about(mark):
    text = f"id,time,from,to\n1,2,a,b\n2,4,a,{mark}\n"
    with pytest.raises(msm.DataError, match=f"--censored {mark}.*--censored cens"):
        read_text(text)
    assert read_text(text, censored=mark).states == ("a", "b")
    assert mark in read_text(text, censored="cens").states


def test_a_start_under_another_name_is_not_ignored():
    text = "id,start,time,from,to\n1,1,2,a,b\n"
    with pytest.raises(msm.DataError, match="--columns entry=start"):
        read_text(text)
    assert read_text(text, columns={"entry": "start"}).records.entry == [1]
    assert read_text(text, columns={"entry": None}).records.entry == [0]


@pytest.mark.parametrize(
    ("minutes", "columns"),
    [([30, 45, 50, 20], None), ([30, np.nan, 50, 20], {"death_time": "death_time"})],
)
def test_a_covariate_called_time_is_not_taken_for_a_state(minutes, columns):
    frame = frame_of("wide").assign(surgery_time=minutes)
    with pytest.raises(msm.DataError, match=r"'surgery_time'.*--states start,(récidive,)?death"):
        msm.read(frame, columns=columns)
    data = msm.read(frame, columns=columns, states=["start", "récidive", "death"])
    assert records_of(data.records) == RECORDS
    assert "surgery_time" in data.covariates


def test_body_weight_is_not_taken_for_sampling_weights():
    frame = frame_of("wide").assign(Weight=[71, 80, 64, 92])
    with pytest.raises(msm.DataError, match="looks like body weight"):
        msm.read(frame)
    assert msm.read(frame, columns={"weight": None}).weight is None
    assert msm.read(frame, columns={"weight": "Weight"}).weight.tolist() == [71, 80, 64, 92]
