"""Results as frames, text, plots and files."""

import json

import openpyxl
import pandas as pd
import pytest

import msmjax as msm

LABEL = "<b>=1+1 $x$"
COLON = msm.datasets.colon()


@pytest.fixture(scope="module")
def fit():
    data = COLON.assign(arm=COLON.sex.map({0: LABEL, 1: "=SUM(A1)"}))
    return msm.transition_probabilities(data, s=[0, 365], by="arm")


def test_the_frame(fit):
    frame = fit.to_frame()
    assert (
        " ".join(frame) == "arm s time from_state to_state estimate std_error lower upper at_risk"
    )
    frame["estimate"] = 7
    assert fit.to_frame().estimate.max() <= 1


def test_the_printed_forms(fit):
    text = repr(fit)
    assert "929 subjects; 95% log-log limits from plug-in standard errors" in text
    assert LABEL in text
    assert len(text.splitlines()) < 70
    assert "&lt;b&gt;=1+1 $x$" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()


def test_the_plot_has_a_panel_per_transition_and_a_band_per_curve(fit):
    figure = fit.plot()
    assert [panel.get_title() for panel in figure.axes] == [
        "1 → 1",
        "1 → 2",
        "1 → 3",
        "2 → 2",
        "2 → 3",
    ]
    panel = figure.axes[0]
    assert [line.get_drawstyle() for line in panel.lines] == ["steps-post"] * 4
    assert len(panel.collections) == 4
    assert any(r"<b>=1+1 \$x\$" in text.get_text() for text in figure.legends[0].texts)


def test_tables_hold_every_digit_and_no_formula(fit, tmp_path):
    frame = fit.to_frame()
    for suffix in ("csv", "json", "parquet", "xlsx"):
        fit.save(tmp_path / f"fit.{suffix}")
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "fit.parquet"), frame, check_dtype=False
    )
    rows = json.loads((tmp_path / "fit.json").read_text())
    pd.testing.assert_frame_equal(pd.DataFrame(rows), frame, check_dtype=False, check_exact=True)
    text = pd.read_csv(tmp_path / "fit.csv", converters={"estimate": float})
    assert text.estimate.equals(frame.estimate)
    assert set(text.arm) == {LABEL, "'=SUM(A1)"}
    cells = openpyxl.load_workbook(tmp_path / "fit.xlsx").active["A"][1:]
    assert {(cell.value, cell.data_type) for cell in cells} == {(LABEL, "s"), ("=SUM(A1)", "s")}


def test_a_failed_write_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def fail(frame, path, **options):
        path.write_text("half")
        raise OSError("disk full")

    path = tmp_path / "fit.csv"
    path.write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fail)
    with pytest.raises(OSError, match="disk full"):
        fit.save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.csv", "old")]
