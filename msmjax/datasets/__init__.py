"""Example data sets, reshaped from R's `survival` package (Terry Therneau; LGPL >= 2).

Each function returns a new DataFrame that `msmjax.read` takes as it is.
"""

from importlib.resources import files

import pandas as pd

__all__ = ["bladder", "colon", "heart", "myeloid"]


def colon() -> pd.DataFrame:
    """Adjuvant therapy of colon cancer: 929 patients, `illness-death` layout, in days.

    The illness is recurrence. Half a day is added to `Stime` for the 7 patients whose cancer
    recurred on their last day. Covariates: `rx` (Obs, Lev, Lev+5FU), `sex` (1 is male), `age`.

    From `survival::colon`; the trial is that of Laurie et al. (1989) and Moertel et al. (1990).
    """
    return _load("colon")


def heart() -> pd.DataFrame:
    """The Stanford heart transplant programme: 103 patients, `illness-death` layout, in days.

    State 2 is entered at the transplant. Covariates: `age` (less 48 years), `year` (of
    acceptance, in years after 1 November 1967), `surgery` (1 after a bypass).

    From `survival::heart`; the study is that of Crowley and Hu (1977).
    """
    return _load("heart")


def bladder() -> pd.DataFrame:
    """The first two recurrences of bladder cancer: 85 patients, `gap-times` layout, in months.

    Covariates: `rx` (1 placebo, 2 thiotepa), `number` and `size` (cm) of the initial tumours.

    From `survival::bladder2`, as analysed by Wei, Lin and Weissfeld (1989).
    """
    return _load("bladder")


def myeloid() -> pd.DataFrame:
    """Acute myeloid leukaemia: 646 simulated patients, `long` layout, in days.

    The states are entry, response, transplant, relapse and death. One response on the day of
    a transplant is dated a day earlier. Covariates: `trt` (A, B) and `sex` (f, m).

    From `survival::myeloid`, which is modelled on the trial in Le-Rademacher et al. (2018).
    """
    return _load("myeloid")


def _load(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
