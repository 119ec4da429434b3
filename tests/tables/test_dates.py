"""Calendar dates in place of durations."""

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from tests.tables.samples import LAYOUTS, RECORDS, frame_of, read_text

DAYS = np.floor([record[2] for record in RECORDS])
TIMES = {"time1", "Stime", "entry", "exit", "récidive_time", "death_time"}
DOUBTFUL = "origin,death_date,death_status\n01/02/2020,03/04/2020,1\n"


def dated(layout):
    frame = frame_of(layout)
    origin = pd.Timestamp("2011-03-25") + pd.to_timedelta(pd.factorize(frame["id"])[0], "D")
    for name in TIMES & set(frame):
        frame[name] = origin + pd.to_timedelta(np.floor(frame[name]), "D")
    return frame.assign(origin=origin)


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y", "%m/%d/%Y"),
        *("%d.%m.%y", "%m/%d/%Y %I:%M %p", "%d%b%Y", "%d-%b-%y", "%B %d, %Y"),
    ],
)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_ways_of_writing_a_date(layout, form):
    data = read_text(dated(layout).to_csv(index=False, date_format=form))
    np.testing.assert_array_equal(data.records.exit, DAYS)
    assert list(data.covariates) == ["arm", "age"]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_typed_dates_a_named_origin_and_a_unit(layout, tmp_path):
    frame = dated(layout).rename(columns={"origin": "enrolled"})
    frame.to_excel(tmp_path / "trial.xlsx", index=False)
    frame.to_stata(tmp_path / "trial.dta", write_index=False, version=118)
    for source in (frame, tmp_path / "trial.xlsx", tmp_path / "trial.dta"):
        with pytest.raises(msm.DataError, match=r"holds dates.*--columns origin="):
            msm.read(source)
        data = msm.read(source, columns={"origin": "enrolled"}, unit="years")
        np.testing.assert_array_equal(data.records.exit, DAYS / 365.25)


def test_an_order_that_the_dates_do_not_show_is_asked_for():
    with pytest.raises(msm.DataError, match=r"'01/02/2020'.*--date-order dmy.*--date-order mdy"):
        read_text(DOUBTFUL)
    assert read_text(DOUBTFUL, date_order="dmy").records.exit == [62]
    assert read_text(DOUBTFUL, date_order="mdy").records.exit == [62]
    later = DOUBTFUL.replace("03/04", "03/05")
    assert read_text(later, date_order="dmy").records.exit == [92]
    assert read_text(later, date_order="mdy").records.exit == [63]


def test_a_short_year_may_come_first():
    text = "origin,death_date,death_status\n19-03-15,20-03-16,1\n"
    with pytest.raises(msm.DataError, match="--date-order ymd"):
        read_text(text)
    assert read_text(text, date_order="ymd").records.exit == [367]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("25/01/2020,04/26/2020,1", "'death_date' is not a date in line 3"),
        ("25/01/2020,31/02/2020,1", "'death_date' is not a date in line 3: '31/02/2020'"),
        ("25/01/2020,24/01/2020,1", "'death_date' is before the origin 'origin' in line 3"),
        (",24/01/2020,1", "'origin' is missing in line 3"),
    ],
)
def test_bad_dates(row, message):
    with pytest.raises(msm.DataError, match=message):
        read_text(DOUBTFUL + row + "\n13/01/2020,14/01/2020,0\n")


def test_a_spreadsheets_day_numbers_are_asked_about():
    text = "origin,death_date,death_status\n43549,43600,1\n"
    with pytest.raises(msm.DataError, match="could hold dates as numbers"):
        read_text(text)
    assert read_text(text, columns={"origin": "origin"}).records.exit == [51]


def test_a_unit_does_not_rescale_numbers():
    with pytest.raises(msm.DataError, match="applies to dates"):
        msm.read(frame_of("wide"), unit="years")


def test_time_differences():
    frame = pd.DataFrame({"death_time": pd.to_timedelta([36], "h"), "death_status": 1})
    assert msm.read(frame).records.exit == [1.5]
