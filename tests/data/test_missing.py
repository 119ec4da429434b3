"""Subjects who lack a time or a flag are refused, or left out whole and counted."""

import pytest

import msmjax as msm
from tests.data.advice import advised, both_ways, warned
from tests.data.samples import frame_of, read_text


def lacking(layout, row, *names):
    frame = frame_of(layout).astype(dict.fromkeys(names, object))
    frame.loc[row, list(names)] = None
    return frame.to_csv(index=False)


@pytest.mark.parametrize(
    ("layout", "row", "name"),
    [
        ("illness-death", 3, "Stime"),
        ("illness-death", 3, "time1"),
        ("illness-death", 3, "event"),
        ("long", 5, "exit"),
        ("long", 4, "from"),
        ("wide", 3, "death_status"),
        ("wide", 3, "death_time"),
    ],
)
def test_the_whole_subject_goes_and_is_counted(layout, row, name):
    text = lacking(layout, row, name)
    assert advised(text, "subject 1e3").ids.tolist() == ["007", "7", "A12"]
    data, _ = warned(text, f"Left out 1 of 4 subjects.*'{name}'.*subject 1e3", missing="drop")
    assert data.drops_missing


def test_subjects_who_are_known_to_have_had_the_event_are_not_advised_away():
    text = lacking("wide", 0, "récidive_time")
    with pytest.raises(msm.DataError, match="Give the time") as refusal:
        read_text(text)
    assert "drop" not in str(refusal.value)
    assert len(warned(text, "Left out 1 of 4", missing="drop")[0]) == 3


def test_the_censored_are_not_advised_away_when_none_has_an_end():
    with pytest.raises(msm.DataError, match="end of follow-up") as refusal:
        read_text("death_time,death_status\n4,1\n,0\n,0\n")
    assert "drop" not in str(refusal.value)


def test_a_blank_beside_flags_of_0_may_be_a_missing_value():
    text = lacking("wide", 3, "récidive_time", "récidive_status")
    data, (drop,) = warned(text, "1 subject counted as never having that event")
    assert (len(data), len(both_ways(text, *drop))) == (4, 3)
    with pytest.raises(msm.DataError, match="are empty in line 5"):
        read_text(text, missing="error")


def test_nobody_left():
    with pytest.raises(msm.DataError, match="no subject is left"):
        read_text("tstop,event\n,1\n,0\n", missing="drop")


def test_reading_keeps_those_who_lack_only_a_covariate():
    data = msm.read(frame_of("wide"), missing="drop")
    assert len(data) == 4
    assert not msm.read(data, missing="error").drops_missing
