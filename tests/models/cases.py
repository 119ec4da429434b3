"""Data and expected values that the regression tests share. Models have four terms, or none, so
that few programs are compiled."""

import pathlib
from functools import cache

import numpy as np
import pandas as pd

import msmjax as msm
from tests import compare

HERE = pathlib.Path(__file__).parent
FORMULA, REFERENCE = "rx + sex + age", {"rx": "Obs"}
PATIENTS = pd.DataFrame({"rx": ["Obs", "Lev+5FU"], "sex": [1, 0], "age": [70, 45]})
WARD_FORMULA = "a + b + dose + a:b"
WARD_PATIENTS = pd.DataFrame({"a": [2, -1], "b": [0, 1], "dose": 0.5})
CAV_MOVES = ["1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4"]


def close(actual, desired, tolerance=1e-9, *, nan=False):
    """Wider by default, because a fit is iterated."""
    compare.close(actual, desired, tolerance, nan=nan)


def same_numbers(left, right, tolerance=1e-9, *, nan=False):
    frames = (result.to_frame().select_dtypes(float) for result in (left, right))
    close(*frames, tolerance, nan=nan)


def expected(name):
    return pd.read_csv(HERE / "expected" / f"{name}.csv")


def colon():
    """The thesis's 922 patients."""
    frame = msm.datasets.colon()
    return frame[frame.Stime % 1 == 0].reset_index(drop=True)


@cache
def colon_fit(model="markov", ties="efron"):
    return msm.cox(colon(), FORMULA, model=model, ties=ties, reference=REFERENCE)


def colon_stays():
    return msm.read(colon()).to_frame(layout="long")


def ward(*, weighted=False):
    """A small made-up cohort with recovery, many ties and delayed entry."""
    return msm.read(expected("ward"), columns={"weight": "ipw"} if weighted else None)


def equals_coxph_on_ward(frame, case):
    theirs = expected("ward-coxph").query("case == @case")
    ours = frame[frame["from_state"].isin(theirs["from_state"])]
    # A coefficient is missing exactly where coxph's is.
    np.testing.assert_allclose(
        ours[["coef", "std_error"]], theirs[["coef", "robust_error"]], 0, 1e-8, equal_nan=True
    )


def split_in_two(stays):
    """In the counting layout, with every stay cut at its middle."""
    middle = (stays.entry + stays.exit) / 2
    rows = pd.concat([stays.assign(exit=middle, to="cens"), stays.assign(entry=middle)])
    names = {"entry": "tstart", "exit": "tstop", "from": "istate", "to": "event"}
    return rows.rename(columns=names).reset_index(drop=True)
