"""Gap-time samples of one shape, so that each estimator is compiled once."""

from functools import partial

import numpy as np
import pandas as pd

import msmjax as msm
from msmjax import reference

N = 150
# Out of order, and with both ends of the range.
X, Y = np.array([4, 0, 7, np.inf]), np.array([0, 3, 2, 6, np.inf])
WINDOW = np.asarray(2.0)
ESTIMATORS = {
    "ckm": (msm.GapConditionalKaplanMeier(), reference.gap_ckm),
    "kmw": (msm.GapKaplanMeierWeights(), reference.gap_kmw),
    "kmpw": (msm.GapKaplanMeierWeights(presmooth=msm.Logistic()), reference.gap_kmpw),
    "lin": (msm.GapLin(), reference.gap_lin),
    **{
        f"beran-{variant}": (
            msm.GapBeran(bandwidth=WINDOW, variant=variant),
            partial(reference.gap_beran, bandwidth=WINDOW, variant=variant),
        )
        for variant in (1, 2)
    },
}


def frame_of(first, second, censoring):
    return pd.DataFrame(
        {
            "time1": np.minimum(first, censoring),
            "event1": (first <= censoring).astype(int),
            "time2": np.clip(censoring - first, 0, second),
            "event2": (first + second <= censoring).astype(int),
        }
    )


def tied(seed=0, *, censored=True, least=0):
    """Whole numbers: ties of every kind, and first and second gaps of 0."""
    rng = np.random.default_rng(seed)
    first, second = rng.integers(least, 9, (2, N))
    return frame_of(first, second, rng.integers(0, 20, N) if censored else 99)


def dependent(n, seed=0):
    """Unit exponential gaps that share a term, so that the second is censored informatively."""
    rng = np.random.default_rng(seed)
    shared = rng.gamma(0.7, size=n)
    first, second = shared + rng.gamma(0.3, size=(2, n))
    return frame_of(first, second, rng.uniform(0, 4, n)), first, second


def columns(frame):
    return [frame[name].to_numpy() for name in ("time1", "event1", "time2", "event2")]
