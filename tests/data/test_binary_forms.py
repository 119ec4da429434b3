"""Workbooks, the files of other statistics packages, and Arrow's and polars' tables."""

import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import msmjax as msm
from tests.data.samples import LAYOUTS, RECORDS, assert_is_the_study, frame_of, records_of


def write_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(str(path), table.schema) as stream:
        stream.write_table(table, max_chunksize=3)


WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "feather": lambda frame, path: frame.to_feather(path),
    "arrows": write_stream,
    "json": lambda frame, path: msm.Result("", frame).save(path),
}


def saved(frame, suffix, folder):
    path = folder / f"trial.{suffix}"
    WRITERS[suffix](frame, path)
    return path


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_format_is_told_by_content(layout, suffix, tmp_path):
    path = saved(frame_of(layout), suffix, tmp_path)
    assert_is_the_study(msm.read(path.rename(tmp_path / "trial.csv")))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_that_was_cut_short_is_refused(suffix, tmp_path):
    content = saved(frame_of("long"), suffix, tmp_path).read_bytes()
    with pytest.raises(msm.DataError, match="damaged or cut short"):
        msm.read(io.BytesIO(content[: len(content) // 3]))


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [
        ("xlsx", "openpyxl", "excel"),
        ("parquet", "pyarrow.parquet", "arrow"),
        ("sav", "pyreadstat", "stats"),
    ],
)
def test_a_missing_library_gives_the_install_command(suffix, module, extra, tmp_path, monkeypatch):
    path = saved(frame_of("long"), suffix, tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(msm.DataError, match=rf'pip install "\.\[{extra}\]"'):
        msm.read(path)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_arrow_and_polars(layout):
    table = pa.Table.from_pandas(frame_of(layout))
    assert_is_the_study(msm.read(table))
    assert_is_the_study(msm.read(pl.DataFrame(table).cast({"arm": pl.Categorical})))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_workbook_with_notes_a_title_and_margins(layout, tmp_path):
    path = tmp_path / "trial.xlsx"
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"note": ["Locked in May"]}).to_excel(writer, sheet_name="About")
        frame_of(layout).to_excel(writer, sheet_name="Data", startrow=3, startcol=1, index=False)
        writer.sheets["Data"]["A1"] = "Trial 12"
    assert_is_the_study(msm.read(path))


def test_two_sheets_of_data_need_a_choice(tmp_path):
    path = tmp_path / "trial.xlsx"
    with pd.ExcelWriter(path) as writer:
        frame_of("wide").head(1).to_excel(writer, sheet_name="Pilot", index=False)
        frame_of("wide").to_excel(writer, sheet_name="Main", index=False)
    with pytest.raises(msm.DataError, match=r"'Pilot', 'Main'.*--sheet"):
        msm.read(path)
    assert_is_the_study(msm.read(path, sheet="main"))


def test_a_formula_without_a_value_is_not_an_empty_cell(tmp_path):
    path = saved(frame_of("wide"), "xlsx", tmp_path)
    book = openpyxl.load_workbook(path)
    book.active["B2"] = "=D2-100"
    book.save(path)
    with pytest.raises(msm.DataError, match="B2 holds a formula"):
        msm.read(path)


def test_value_labels_name_groups_and_settle_flags(tmp_path):
    frame = frame_of("illness-death").assign(arm=[2, 1, 1, 2], event=[1, 2, 1, 2])
    labels = {"arm": {1: "Contrôle", 2: "Léger"}, "event": {1: "Yes", 2: "No"}}
    pyreadstat.write_sav(frame, tmp_path / "trial.sav", variable_value_labels=labels)
    assert_is_the_study(msm.read(tmp_path / "trial.sav"))


def test_single_precision_times_are_the_decimals_that_were_typed(tmp_path):
    frame = frame_of("illness-death")
    frame[["time1", "Stime"]] = (frame[["time1", "Stime"]] / 100).astype("float32")
    records = records_of(msm.read(saved(frame, "dta", tmp_path)).records)
    assert [record[2] for record in records] == [record[2] / 100 for record in RECORDS]


def test_an_old_workbook_is_named():
    with pytest.raises(msm.DataError, match=r"old \.xls.*Save it"):
        msm.read(io.BytesIO(b"\xd0\xcf\x11\xe0" + bytes(600)))


def transport_file(frame, folder, **how):
    pyreadstat.write_xport(frame, folder / "trial.xpt", **how)
    return (folder / "trial.xpt").read_bytes()


@pytest.mark.parametrize("version", [5, 8])
def test_transport_files(version, tmp_path):
    frame, how = frame_of("long"), {"file_format_version": version}
    whole = transport_file(frame, tmp_path, table_name="MAIN", **how)
    assert_is_the_study(msm.read(io.BytesIO(whole)))
    with pytest.raises(msm.DataError, match="cut short"):
        msm.read(io.BytesIO(whole[:-80]))

    library = whole + transport_file(frame.head(2), tmp_path, table_name="PILOT", **how)[240:]
    with pytest.raises(msm.DataError, match=r"'MAIN', 'PILOT'.*--sheet"):
        msm.read(io.BytesIO(library))
    assert_is_the_study(msm.read(io.BytesIO(library), sheet="main"))

    western = whole.replace("Léger".encode(), "Léger ".encode("cp1252"))
    with pytest.warns(msm.DataWarning, match="not UTF-8"):
        assert msm.read(io.BytesIO(western)).covariates["arm"][0] == "Léger"
    assert msm.read(io.BytesIO(western), encoding="cp1251").covariates["arm"][0] == "Lйger"


RELAPSES = pd.DataFrame(
    {"ill_time": [10, 999, np.nan], "end_time": [50.0, 60, 70], "end_flag": [1, 0, 1]}
)


def with_missing_code(suffix, folder, labels=None):
    path, frame = folder / f"trial.{suffix}", RELAPSES.assign(age=[40, 999, 60])
    if suffix == "sav":
        ranges = {"ill_time": [999], "age": [{"lo": 900, "hi": 999}]}
        named = {"ill_time": {999: labels}} if labels else None
        pyreadstat.write_sav(frame, path, missing_ranges=ranges, variable_value_labels=named)
    elif suffix == "dta":
        frame = frame.astype(object).mask(frame == 999, "a")
        pyreadstat.write_dta(frame, path, missing_user_values={"ill_time": ["a"], "age": ["a"]})
    else:
        ibm_999 = bytes.fromhex("433e700000000000")
        path.write_bytes(transport_file(frame, folder).replace(ibm_999, b"U" + bytes(7)))
    return path


@pytest.mark.parametrize(("suffix", "code"), [("sav", "999"), ("dta", ".a"), ("xpt", ".U")])
def test_a_missing_code_does_not_mean_never(suffix, code, tmp_path):
    path = with_missing_code(suffix, tmp_path)
    with pytest.raises(msm.DataError, match=rf"'ill_time' does not say.*row 2: {code} \(declared"):
        msm.read(path)
    covariates = msm.read(path, states=["start", "end"]).covariates
    np.testing.assert_array_equal(covariates.to_numpy(), [[10, 40], [np.nan] * 2, [np.nan, 60]])


def test_a_label_says_what_a_code_means(tmp_path):
    data = msm.read(with_missing_code("sav", tmp_path, "No event"))
    assert data.records.exit.tolist() == [10, 50, 60, 70]
    with pytest.raises(msm.DataError, match="does not say"):
        msm.read(with_missing_code("sav", tmp_path, "No answer"))
    labels = {"end_time": {70: "Unknown"}}
    pyreadstat.write_sav(RELAPSES.iloc[::2], tmp_path / "a.sav", variable_value_labels=labels)
    with pytest.warns(msm.DataWarning, match="70, which is labelled 'Unknown' but not declared"):
        msm.read(tmp_path / "a.sav")


def test_a_flag_that_is_not_known_needs_a_time(tmp_path):
    frame = RELAPSES.assign(ill_time=[10, 60, np.nan], ill_flag=[1, 9, 9])
    pyreadstat.write_sav(frame, tmp_path / "a.sav", missing_ranges={"ill_flag": [9]})
    frame.astype(object).replace({"ill_flag": {9: "unknown"}}).to_csv(tmp_path / "a.csv")
    for name, row in (("a.sav", "row 3"), ("a.csv", "line 4")):
        with pytest.raises(msm.DataError, match=f"'ill_flag' does not say.* in {row}:"):
            msm.read(tmp_path / name)
        covariates = msm.read(tmp_path / name, states=["start", "end"]).covariates
        np.testing.assert_array_equal(covariates["ill_flag"], [1, np.nan, np.nan])


@pytest.mark.parametrize("suffix", ["frame", "arrow", *WRITERS])
def test_an_option_is_used_or_said_to_have_no_effect(suffix, tmp_path):
    def source(frame):
        tables = {"frame": frame, "arrow": pa.Table.from_pandas(frame)}
        return tables[suffix] if suffix in tables else saved(frame, suffix, tmp_path)

    unused = {"decimal": ",", "sheet": "Data", "encoding": "cp1250"}
    used = {"xlsx": ["sheet"], "dta": ["encoding"], "sav": ["encoding"], "json": list(unused)[1:]}
    for name in unused.keys() - used.get(suffix, []):
        with pytest.warns(msm.DataWarning, match=f"{name}=.* has no effect"):
            assert_is_the_study(msm.read(source(frame_of("long")), **{name: unused[name]}))
    typed = source(frame_of("illness-death").assign(age=["1,500", "2,250", "3,000", "4,125"]))
    assert msm.read(typed, decimal=",").covariates["age"].tolist() == [1.5, 2.25, 3, 4.125]
    assert msm.read(typed, decimal=".").covariates["age"].tolist() == [1500, 2250, 3000, 4125]


def test_a_hidden_sheet_that_could_be_the_table(tmp_path):
    path = tmp_path / "trial.xlsx"
    with pd.ExcelWriter(path) as writer:
        frame_of("wide").head(1).to_excel(writer, sheet_name="Pilot", index=False)
        frame_of("wide").to_excel(writer, sheet_name="Main", index=False)
        writer.sheets["Main"].sheet_state = "hidden"
    with pytest.warns(msm.DataWarning, match="hidden sheet 'Main'.*--sheet Main.*--sheet Pilot"):
        assert len(msm.read(path)) == 1
    assert len(msm.read(path, sheet="Pilot")) == 1
    assert_is_the_study(msm.read(path, sheet="Main"))


def test_rows_of_a_sheet_that_end_early(tmp_path):
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in (["tstop", "event", "age", "note"], [5, 1], [6, 0, 41], [7, 1]):
        sheet.append(row)
    book.save(tmp_path / "trial.xlsx")
    data = msm.read(tmp_path / "trial.xlsx")
    np.testing.assert_array_equal(data.covariates["age"].astype(float), [np.nan, 41, np.nan])
