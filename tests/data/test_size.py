"""Large tables take no Python step per subject, and absurd ones are refused."""

import gzip
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from msmjax._base import limits
from tests.data.samples import LAYOUTS, TEXTS, frame_of, read_text

PACKAGE = str(Path(msm.__file__).parent)


def large(layout, copies):
    """The sample study over and over, with its own ids, times and notes in each copy."""
    frame = frame_of(layout)
    copy = np.repeat(np.arange(copies), len(frame))
    frame = pd.concat([frame] * copies, ignore_index=True)
    number = pd.Series(4 * copy + pd.factorize(frame["id"])[0]).astype(str)
    for name in frame.filter(regex="time|entry|exit"):
        frame[name] *= 1 + copy / 4096
    return frame.assign(id="P" + number, note="seen in room " + number)


def with_timestamps(frame):
    origin = pd.Timestamp("2011-03-25")
    times = frame.filter(regex="time|entry|exit")
    dates = {name: origin + pd.to_timedelta(times[name], "D").dt.round("s") for name in times}
    return frame.assign(origin="2011-03-25", **dates)


def steps(path):
    """The lines of the package that reading runs."""
    count = 0

    def trace(frame, event, _):
        nonlocal count
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        count += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        msm.read(path).sample  # noqa: B018
    finally:
        sys.settrace(before)
    return count


@pytest.mark.parametrize("change", [pd.DataFrame.copy, with_timestamps])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_python_steps_do_not_grow_with_the_subjects(layout, change, tmp_path):
    found = []
    for copies in (600, 600, 1600):
        change(large(layout, copies)).to_csv(tmp_path / "large.csv", index=False, na_rep=".")
        found.append(steps(tmp_path / "large.csv"))
    assert found[2] - found[1] < 400


@pytest.mark.parametrize("order", ["rising", "shuffled", "spaced"])
def test_text_ids_in_a_large_table(order):
    frame = large("long", 300)
    expected = msm.read(frame.assign(id=frame["id"].str[1:].astype(int)))
    if order == "shuffled":
        frame = frame.sample(frac=1, random_state=0)
    if order == "spaced":
        frame.loc[len(frame) - 1, "id"] += " "
    data = msm.read(frame)
    data = data.select(np.argsort([int(name[1:]) for name in data.ids]))
    assert data.to_frame().drop(columns="id").equals(expected.to_frame().drop(columns="id"))


@pytest.mark.parametrize(
    ("row", "last_id", "last_time"),
    [("007,2,1,2,1", "007", 2), ('3001,"2,5",1,"2,5",1', 3001, 2.5), ("X,2 ,yes,2,no", "X", 2)],
)
def test_a_surprise_far_below_the_header(row, last_id, last_time):
    rows = "".join(f"{number},1,1,1,1\n" for number in range(3000))
    data = read_text(f"id,time1,event1,Stime,event\n{rows}{row}\n")
    assert (len(data), data.ids[-1], data.records.exit[-1]) == (3001, last_id, last_time)


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("MAX_ROWS", 5, "6 rows, and the limit is 5.*count"),
        ("MAX_CELLS", 41, "6 rows of 7 columns, and the limit is 41"),
    ],
)
def test_too_many_rows_or_cells(limit, value, message, monkeypatch, tmp_path):
    frame = frame_of("long")
    frame.to_csv(tmp_path / "trial.csv", index=False)
    frame.to_parquet(tmp_path / "trial.parquet")
    frame.to_excel(tmp_path / "trial.xlsx", index=False)
    frame.to_stata(tmp_path / "trial.dta", write_index=False, version=118)
    monkeypatch.setattr(limits, limit, value)
    for source in (frame, *tmp_path.iterdir()):
        with pytest.raises(msm.DataError, match=message):
            msm.read(source)


def test_a_compressed_file_is_bounded_by_its_unpacked_size(monkeypatch):
    packed = gzip.compress(TEXTS["long"].encode()) + gzip.compress(b"\n" * 2**20) * 80
    monkeypatch.setattr(limits, "MAX_INPUT_BYTES", 2**26)
    tracemalloc.start()
    try:
        with pytest.raises(msm.DataError, match="limit of 67,108,864 bytes, unpacked"):
            read_text(packed)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_too_many_states():
    frame = pd.DataFrame({"id": range(101), "time": 1, "from": "start", "to": range(101)})
    with pytest.raises(msm.DataError, match="'to' has 102 different states, and the limit is 100"):
        msm.read(frame)


def test_a_csv_file_needs_no_heavy_library():
    heavy = {"jax", "scipy", "matplotlib", "openpyxl", "pyreadstat", "rdata", "polars", "xarray"}
    code = "import sys, msmjax; msmjax.read(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", code, str(Path(PACKAGE, "datasets", "colon.csv"))]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "pandas" in loaded
    assert not heavy & set(loaded)
