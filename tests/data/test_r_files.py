"""Files and frames that R wrote: see files/make_files.R."""

import functools
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import msmjax as msm
from msmjax._data.files import r_data
from tests.data.samples import LAYOUTS, STATES, assert_is_the_study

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


@pytest.fixture(scope="module")
def read_frame():
    """One frame of a workspace that also holds fitted models, which is parsed once."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(r_data, "parse", functools.cache(r_data.parse))
        yield lambda name, **options: msm.read(FILES / "classes.rda", sheet=name, **options)


@pytest.mark.parametrize(("name", "code"), [("declared", "999"), ("tagged", ".b")])
def test_a_missing_code_is_not_a_time_and_does_not_mean_never(read_frame, name, code):
    with pytest.raises(msm.DataError, match=rf"'relapse_time' does not say.*row 2.*{code} \(decl"):
        read_frame(name)


def test_a_missing_code_that_is_labelled_never(read_frame):
    assert read_frame("never").records.exit.tolist() == [10, 50, 60, 70, 20, 80]


def test_labels_missing_codes_and_long_integers(read_frame):
    data = read_frame("labelled")
    assert data.records.exit.tolist() == [50, 60, 70, 80]
    assert data.ids.tolist() == [2**53, 2**53 + 1, -5, 7]
    assert moves(data) == {("start", "relapse"): 2, ("start", "death"): 1}
    assert data.covariates.astype(object).where(data.covariates.notna(), None).to_dict("list") == {
        "arm": ["drug", "placebo", None, "placebo"],
        "age": [61, None, 47, None],
        "cells": [3, None, 0, -1],
    }


def test_classes_of_dates(read_frame):
    assert read_frame("fast").records.exit.tolist() == [182, 30, 182]
    for name in ("zoned", "mixed", "calendar"):
        assert read_frame(name).records.exit.tolist() == [182]
        assert read_frame(name, unit="hours").records.exit == pytest.approx([182 * 24 - 1])
    with pytest.warns(msm.DataWarning, match="stores no time zone"):
        assert read_frame("zoneless").records.exit.tolist() == [182]
    assert read_frame("monthly").records.exit.tolist() == [181]


def test_surv_and_matrix_columns(read_frame):
    data = read_frame("right")
    assert data.records.exit.tolist() == [5, 6, 7]
    assert data.records.target.tolist() == [1, -1, 1]
    wanted = {"age": [-1, 0, 1], "dose.am": [1, 2, 3], "dose.pm": [4, 5, 6]}
    assert data.covariates.to_dict("list") == wanted
    assert moves(read_frame("several")) == {("start", "ill"): 1, ("ill", "dead"): 1}
    assert moves(read_frame("pair")) == {("start", "relapse"): 1, ("relapse", "death"): 1}
    beside = read_frame("beside")
    assert (beside.states, list(beside.covariates)) == (
        ("start", "death"),
        ["y[time]", "y[status]"],
    )


def test_a_column_of_lists_is_left_out_with_a_warning(read_frame):
    with pytest.warns(msm.DataWarning, match="Left out.*'visits'"):
        assert len(read_frame("lists")) == 4


@pytest.mark.parametrize(
    ("options", "states"),
    [
        ({}, ("MGUS", "PCM", "death")),
        ({"absorbing": ["death"]}, ("MGUS", "PCM", "death")),
        ({"absorbing": [3]}, (1, 2, 3)),
        ({"states": [1, 2, 3]}, (1, 2, 3)),
        ({"states": ["a", "b", "c"]}, ("a", "b", "c")),
    ],
)
def test_an_msdata_names_its_states_unless_the_caller_does(options, states):
    data = msm.read(FILES / "msprep.rds", **options)
    assert data.states == states
    counts = pd.read_csv(FILES / "counts.csv").query("name == 'msprep'")
    assert sorted(moves(data).values()) == sorted(counts["n"])
    assert data.edges == ((0, 1), (0, 2), (1, 2))


def test_options_that_an_r_file_has_no_use_for():
    for option in ({"sheet": "trial"}, {"encoding": "cp1250"}, {"decimal": ","}):
        with pytest.warns(msm.DataWarning, match=f"{next(iter(option))}=.*has no effect"):
            assert_is_the_study(msm.read(FILES / "long.rds", **option))


def test_the_states_of_an_msdata_answer_to_their_numbers_too():
    data = msm.read(FILES / "msprep.rds")
    assert [data.spelling(number) for number in (1, "3", 4)] == [*data.states[::2], "4"]
    assert msm.read(FILES / "long.rds").spelling(2) == "2"
    by_number, by_name = (
        msm.cumulative_incidence(data, state=state, se=None) for state in (2, data.states[1])
    )
    assert by_number.to_frame().equals(by_name.to_frame())
