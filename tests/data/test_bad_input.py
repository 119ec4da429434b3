"""Each error names the rows, the column and the fix."""

import numpy as np
import pytest

import msmjax as msm
from tests.data.samples import LAYOUTS, TEXTS, frame_of, read_text

ROW = r"in row 2 \(subject A12\)"
LAST_TIME = {"illness-death": "Stime", "long": "exit", "wide": "death_time"}


def changed(layout, row, **values):
    frame = frame_of(layout).astype(dict.fromkeys(values, object), errors="ignore")
    for name, value in values.items():
        frame.loc[row, name] = value
    return frame.infer_objects()


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1, "is negative.*Correct"),
        (np.inf, "is infinite.*Give"),
        (8.98e307, "is infinite.*Give"),
        (np.nan, "is missing.*(Fill|Give)"),
        ("12 days", "is not a number.*'12 days'.*Write"),
    ],
)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_bad_time(layout, value, message):
    with pytest.raises(msm.DataError, match=f"'{LAST_TIME[layout]}' {message}") as error:
        msm.read(changed(layout, 0, **{LAST_TIME[layout]: value}))
    assert "row 0 (subject 007)" in str(error.value)


@pytest.mark.parametrize(
    ("layout", "row", "values", "message"),
    [
        ("illness-death", 2, {"Stime": 1}, f"'Stime' is before 'time1' {ROW}.*at least"),
        ("illness-death", 2, {"event": 3}, f"'event' is not a flag {ROW}: 3. Use 1/0"),
        ("illness-death", 2, {"event": 0.5}, f"'event' is not a flag {ROW}"),
        ("illness-death", 2, {"event": None}, f"'event' is missing {ROW}. Fill"),
        ("illness-death", 2, {"event1": 0}, f"'event' is 1 but 'event1' is 0 {ROW}.*set it"),
        ("illness-death", 2, {"id": "7"}, r"'id' repeats an id in rows 1, 2 \(subject 7\)"),
        ("wide", 2, {"récidive_status": 1}, f"'récidive_time' is missing {ROW}. Give"),
        ("wide", 2, {"récidive_status": 1, "récidive_time": 300}, f"after the absorbing.*{ROW}"),
        ("wide", 2, {"death_status": 0, "death_time": None}, f"end of follow-up {ROW}"),
        ("long", 1, {"entry": 970}, r"gap.*'entry'.* in rows 0, 1 \(subject 007\). Add"),
        ("long", 1, {"entry": 900}, r"overlap.*'entry'.* in rows 0, 1 \(subject 007\). Correct"),
        ("long", 1, {"exit": 900}, r"'exit' is before 'entry' in row 1 \(subject 007\)"),
        ("long", 1, {"from": "start"}, r"'from' differs.* in rows 0, 1 \(subject 007\)"),
        ("long", 2, {"id": "A12"}, r"overlap.*rows 2, 3 \(subject A12\).*different ids"),
        ("long", 2, {"id": None}, "'id' is missing in row 2. Give"),
        ("long", 2, {"from": None}, r"'from' is not a state in row 2 \(subject 7\)"),
        ("long", 2, {"from": "Start."}, "'start' and 'Start.' differ only.*--states"),
        ("long", 2, {"from": "death"}, r"absorbing state 'death' in row 2 \(subject 7\).*--abs"),
    ],
)
def test_bad_row(layout, row, values, message):
    with pytest.raises(msm.DataError, match=message):
        msm.read(changed(layout, row, **values))


@pytest.mark.parametrize(
    ("layout", "extra", "message"),
    [
        ("wide", {"count": [1, 1, 1.5, 1]}, f"'count' is not a whole number {ROW}.*'weight'"),
        ("wide", {"weight": [1, 1, -1, 1]}, f"'weight' is negative {ROW}.*--columns weight="),
        ("wide", {"weight": 0}, "0 for every subject"),
        ("wide", {"truncation": [0, 0, 246, 0]}, f"'truncation' is after.*{ROW}"),
        ("long", {"count": range(1, 7)}, "'count' changes within a subject in rows 1, 5"),
        ("long", {"EXIT": 1}, "'exit', 'EXIT' could each be"),
        ("long", {"time": 1, "state": 1}, "layouts long and visits.*--layout"),
    ],
)
def test_bad_extra_column(layout, extra, message):
    with pytest.raises(msm.DataError, match=message):
        msm.read(frame_of(layout).assign(**extra))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time1,event1,time2,event2\n1,0,2,1", "'event1' is 0 but.*line 2"),
        ("times1,delta,times2,time,status\n1,1,2,4,1", "'time' is not the sum.*line 2"),
        ("id,time,state\n1,0,a\n1,0,b", "two visits.*lines 2, 3"),
        ("id,from,to,Tstart,Tstop,status\n1,1,2,0,1,1\n1,1,3,0,1,1", "more than once.*lines 2, 3"),
        ("id,tstart,tstop,event\n1,0,1,1\n2,0,1,2", "no event.*--censored"),
        ("tstart,tstop,event\n0,1,1", "needs a column 'id'"),
        ("a;b\n1,5;2,5\n", "No layout fits. The columns are 'a', 'b'"),
        ('"a" "b"\n"1" 3 4\n"2" 5 6\n', "No layout fits. The columns are 'a', 'b'"),
        ('time1,event1,Stime,event\n1,1,1,1\n"2,1,2,1\n', "quote opens in line 3"),
        ("", "empty"),
        ("Hello", "not a table"),
    ],
)
def test_bad_text(text, message):
    with pytest.raises(msm.DataError, match=message):
        read_text(text)


@pytest.mark.parametrize(("layout", "name"), [("illness-death", "Stime"), ("long", "from")])
def test_missing_column(layout, name):
    frame = frame_of(layout).rename(columns={name: "other"})
    with pytest.raises(msm.DataError, match=f"needs a column '{name}'.*--columns {name}=other"):
        msm.read(frame)
    with pytest.raises(msm.DataError, match="Did you mean 'other'"):
        msm.read(frame, columns={name: "othre"})
    with pytest.raises(msm.DataError, match="names a column that is not there"):
        msm.read(frame, columns={"other": name})
    assert len(msm.read(frame, columns={name: "other"})) == 4


@pytest.mark.parametrize("layout", LAYOUTS)
def test_no_rows(layout):
    with pytest.raises(msm.DataError, match="no rows"):
        msm.read(frame_of(layout).head(0))
    with pytest.raises(msm.DataError, match="no rows"):
        read_text(TEXTS[layout].partition("\n")[0])


@pytest.mark.parametrize(
    "option",
    [
        {"layout": "tall"},
        {"unit": "ages"},
        {"same_time": -1},
        {"time_tolerance": 1},
        {"states": ["a", "b"]},
        {"states": ["a", "a", "b"]},
        {"absorbing": ["gone"]},
        {"encoding": "klingon"},
        {"sheet": "Data"},
    ],
)
def test_bad_option_is_named(option):
    with pytest.raises(msm.DataError, match=next(iter(option))):
        read_text(TEXTS["illness-death"], **option)


def test_bad_source(tmp_path):
    for source in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(msm.DataError, match=r"Cannot open.*Check the path"):
            msm.read(source)
    with pytest.raises(msm.DataError, match="Cannot read a list"):
        msm.read([1, 2])


def test_histories_pass_through_but_take_no_options():
    data = msm.read(frame_of("long"))
    assert msm.read(data) is data
    with pytest.raises(msm.DataError, match="read already"):
        msm.read(data, same_time="drop")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ill_time,death_time,death_status\n2,5,1\nunknown,6,0\n,7,0\n", "was reached in line 3"),
        ("time1,event1,Stime,event,entry\n2,1,5,1,3\n4,0,4,0,0\n", "time of recruitment"),
        ("time,status\n2,1\n4,2\n", "For a time and a cause"),
    ],
)
def test_tables_that_could_be_misread(text, message):
    with pytest.raises(msm.DataError, match=message):
        read_text(text)
