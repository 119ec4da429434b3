"""Files and frames that R wrote: see files/make_files.R."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import msmjax as msm
from tests.tables.samples import LAYOUTS, STATES, assert_is_the_study

FILES = Path(__file__).parent / "files"
ROTTERDAM = {
    "id": "pid",
    "relapse_time": "rtime",
    "relapse_status": "recur",
    "death_time": "dtime",
    "death_status": "death",
}


def moves(data):
    counts = data.transition_counts().drop(columns="censored").stack()
    return {(str(source), str(target)): n for (source, target), n in counts.items() if n}


@pytest.mark.parametrize("suffix", ["csv", "csv2", "txt", "rds", "rda", "sas7bdat.gz"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_way_of_saving(layout, suffix):
    data = msm.read(FILES / f"{layout}.{suffix}")
    if layout == "wide":
        assert data.states == ("start", "ill", "death")
        data = replace(data, states=STATES)
    assert_is_the_study(data)


def test_a_frame_of_an_rda_file_is_chosen_by_name():
    assert len(msm.read(FILES / "long.rda", sheet="trial")) == 4
    with pytest.raises(msm.DataError, match=r"'trial', 'notes'.*--sheet"):
        msm.read(FILES / "long.rda", sheet="patients")


def test_dates():
    assert msm.read(FILES / "dates.rds").records.exit.tolist() == [968, 1521, 3087, 245, 523, 1659]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("msprep", {"states": ["MGUS", "PCM", "death"]}),
        ("tmerge", {}),
        ("msm", {"columns": {"id": "subject"}}),
    ],
)
def test_moves_are_counted_as_the_r_package_counts_them(name, options):
    counts = pd.read_csv(FILES / "counts.csv").query("name == @name")
    expected = counts.set_index(["from", "to"])["n"].to_dict()
    assert moves(msm.read(FILES / f"{name}.rds", **options)) == expected


def test_rotterdam_has_43_patients_with_two_readings():
    path = FILES / "rotterdam.rds"
    with pytest.raises(msm.DataError, match=r"43 subjects, of whom 43 died.*censor.*extend"):
        msm.read(path, columns=ROTTERDAM)
    censored, extended = (
        msm.read(path, columns=ROTTERDAM, short_follow_up=x) for x in ("censor", "extend")
    )
    assert moves(extended)["start", "death"] - moves(censored)["start", "death"] == 43
    assert (censored.records.exit < extended.records.exit).sum() == 43
    assert extended.instant_moves == 2
