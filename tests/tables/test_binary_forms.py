"""Workbooks, the files of other statistics packages, and Arrow's and polars' tables."""

import io
import sys

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import msmjax as msm
from tests.tables.samples import LAYOUTS, RECORDS, assert_is_the_study, frame_of, records_of

WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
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
