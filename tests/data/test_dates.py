"""Calendar dates in place of durations."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import msmjax as msm
from tests.data.samples import LAYOUTS, RECORDS, frame_of, read_text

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


def test_a_header_with_a_hash_above_dates_alone():
    text = "#no,origin,death_date,death_status\nA,Jan 5 2020,Mar 5 2020,yes\n"
    assert read_text(text).records.exit.tolist() == [60]


def one_death(origin, death):
    return pd.DataFrame({"origin": origin, "death_date": death, "death_status": 1})


def zoned_sources(origin, death, zone, folder):
    frame = one_death(*(pd.to_datetime([x]).tz_localize(zone) for x in (origin, death)))
    frame.to_parquet(folder / "trial.parquet")
    frame.to_csv(folder / "trial.csv", index=False)
    local = frame.assign(origin=pd.to_datetime([origin]))
    arrow = pa.Table.from_pandas(frame)
    backed = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    return [frame, frame.astype(object), arrow, backed, local, *folder.iterdir()]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "America/Denver"])
def test_a_change_of_the_clocks(zone, tmp_path):
    for source in zoned_sources("2022-01-05", "2022-07-06", zone, tmp_path):
        assert msm.read(source).records.exit.tolist() == [182]
    for source in zoned_sources("2022-03-12 22:00", "2022-03-27 06:00", zone, tmp_path):
        assert msm.read(source, unit="hours").records.exit == pytest.approx([14 * 24 + 7])
        assert msm.read(source).records.exit == pytest.approx([14 + 7 / 24])


def test_a_day_that_starts_at_one_and_a_date_without_an_offset(tmp_path):
    frame = zoned_sources("2017-10-01", "2017-10-15 01:00", "America/Sao_Paulo", tmp_path)[0]
    assert msm.read(frame).records.exit.tolist() == [14]
    text = one_death(["2022-03-01"], ["2022-03-01T06:30:00+09:00"]).to_csv(index=False)
    assert read_text(text, unit="hours").records.exit == pytest.approx([6.5])


@pytest.mark.parametrize("form", ["tc", "td", "tw", "tm", "tq", "th", "ty"])
def test_stata_dates_count_from_the_origin(form, tmp_path):
    frame = one_death(pd.to_datetime(["1958-01-01"]), pd.to_datetime(["1961-07-02"]))
    path, forms = tmp_path / "trial.dta", dict.fromkeys(["origin", "death_date"], form)
    frame.to_stata(path, write_index=False, convert_dates=forms)
    days = {"tm": 1277, "tq": 1277, "th": 1277, "ty": 1096}.get(form, 1278)
    assert msm.read(path).records.exit.tolist() == [days]


def test_periods_keep_their_unit_from_a_named_origin_and_as_covariates(tmp_path):
    frame = one_death([732], [738]).assign(born=[1950])
    forms = {"origin": "%tm", "death_date": "%tmMon_CCYY", "born": "%ty"}
    pyreadstat.write_dta(frame, tmp_path / "trial.dta", variable_format=forms)
    named = {"columns": {"origin": "origin"}}
    with pytest.warns(msm.DataWarning, match="months since 'origin'.*--unit days"):
        assert msm.read(tmp_path / "trial.dta", **named).records.exit.tolist() == [6]
    data = msm.read(tmp_path / "trial.dta", unit="days", **named)
    assert (data.records.exit.tolist(), data.covariates["born"].tolist()) == ([181], [1950])


@pytest.mark.parametrize(
    ("writer", "form", "per_day", "epoch"),
    [
        (pyreadstat.write_dta, "%tdDD/NN/CCYY", 1, "1960-01-01"),
        (pyreadstat.write_dta, "%tcCCYY-NN-DD_HH:MM", 86_400_000, "1960-01-01"),
        (pyreadstat.write_sav, "MOYR8", 86_400, "1582-10-14"),
        (pyreadstat.write_sav, "QYR8", 86_400, "1582-10-14"),
        (pyreadstat.write_xport, "MONYY7.", 1, "1960-01-01"),
        (pyreadstat.write_xport, "WORDDATE18.", 1, "1960-01-01"),
        (pyreadstat.write_xport, "E8601DN10.", 86_400, "1960-01-01"),
    ],
)
def test_other_date_formats_beside_a_written_origin(writer, form, per_day, epoch, tmp_path):
    stored = (datetime.date(2021, 7, 1) - datetime.date.fromisoformat(epoch)).days * per_day
    frame = one_death(["2021-01-01"], [float(stored)])
    writer(frame, tmp_path / "trial", variable_format={"death_date": form})
    assert msm.read(tmp_path / "trial").records.exit.tolist() == [181]


def test_leap_seconds_and_lengths_of_time(tmp_path):
    # 27 leap seconds had passed by 2017, the last on the eve of that year.
    frame = one_death([(20_819 * 86_400 + 26) * 1e3], [(20_820 * 86_400 + 27) * 1e3])
    forms = dict.fromkeys(["origin", "death_date"], "%tC")
    pyreadstat.write_dta(frame, tmp_path / "trial.dta", variable_format=forms)
    assert msm.read(tmp_path / "trial.dta").records.exit.tolist() == [1]
    stay = pd.DataFrame({"tstop": [36 * 3600.0], "event": [1]})
    stay = pd.concat([stay, stay.assign(event=0)])
    pyreadstat.write_sav(stay, tmp_path / "trial.sav", variable_format={"tstop": "DTIME11"})
    assert msm.read(tmp_path / "trial.sav", unit="hours").records.exit.tolist() == [36, 36]
