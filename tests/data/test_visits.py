"""Visits as clinics record them: with gaps, with dates, and on the day of death."""

import pytest

import msmjax as msm
from tests.data.advice import advised, warned
from tests.data.samples import read_text, records_of

CLEAN = "id,time,state\n1,0,1\n1,2,2\n1,5,3\n2,0,1\n2,3,2\n2,6,2\n3,0,1\n3,4,3\n"
RECORDS = records_of(read_text(CLEAN).records)


def test_visits_without_a_state_are_skipped_and_counted():
    text = CLEAN + "1,1,\n2,9,NA\n4,0,\n"
    data, _ = warned(text, "Skipped 3 visits.*1 subject with no other.*2 subjects it was the last")
    assert records_of(data.records) == RECORDS
    with pytest.raises(msm.DataError, match="'state' is missing in lines 10, 11, 12"):
        read_text(text, missing="error")


def test_dates_count_from_each_subjects_first_visit():
    header, *rows = (line.split(",") for line in CLEAN.splitlines())
    dated = [f"{i},2021-0{i}-{int(t) + 10},{state}\n" for i, t, state in rows]
    data = read_text("".join([",".join(header) + "\n", *dated]))
    assert records_of(data.records) == RECORDS
    assert "first 'time'" in repr(data)


def test_visits_under_other_names():
    data = advised(CLEAN.replace("id,time", "PTNUM,years"), "if each row is a visit")
    assert data.panel
    assert records_of(data.records) == RECORDS


@pytest.mark.parametrize("text", [CLEAN + "3,4,2\n", CLEAN.replace("3,4,3", "3,4,2\n3,4,3")])
def test_a_visit_on_the_day_of_death(text):
    data, _ = warned(text, r"subject 3\). The final state was kept")
    assert records_of(data.records) == RECORDS
    both = read_text(text, same_time=0.5)
    assert records_of(both.records)[-2:] == [(2, 0, 4, 0, 1), (2, 4, 4.5, 1, 2)]
    assert warned(text, "Dropped 1 subject", same_time="drop")[0].ids.tolist() == [1, 2]
    assert records_of(advised(text, "same 'time'", same_time="error").records) == RECORDS


@pytest.mark.parametrize("row", ["2,3,1", "2,6,1", "3,4,3"])
def test_any_other_two_visits_at_one_time_are_refused(row):
    with pytest.raises(msm.DataError, match="two visits at the same"):
        read_text(f"{CLEAN}{row}\n")
