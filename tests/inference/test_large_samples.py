"""Consistency and known biases, on large simulated samples."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

import msmjax as msm
from tests.compare import close
from tests.estimators.samples import continuous, estimates

RATES = np.array([[-1, 0.7, 0.3], [0, -1, 1], [0, 0, 0]])
TIMES = np.array([1.0, 1.5])
TRUTH = np.array([expm(RATES * (t - 0.5)) for t in TIMES])[:, [0, 0, 0, 1, 1], [0, 1, 2, 1, 2]]


def prevalent(n, censoring):
    frame = continuous(0, n, follow_up=1e9)
    entry = np.random.default_rng(1).uniform(0, 2, n)
    end = censoring(entry)
    frame = frame.assign(event1=frame.time1 <= end, event=frame.Stime <= end, truncation=entry)
    frame = frame.assign(time1=np.minimum(frame.time1, end), Stime=np.minimum(frame.Stime, end))
    return frame[frame.Stime > entry]


def error(frame, method):
    found = estimates(frame, method=method, s=0.5, times=TIMES).estimate.to_numpy()
    return found.reshape(2, 5) - TRUTH


def test_cs_converges_and_cs_pl_is_biased_when_follow_up_is_cut_short():
    fixed_end = prevalent(100_000, lambda entry: np.full_like(entry, 2.0))
    close(error(fixed_end, "cs"), 0, 0.015)
    # The lifetimes that are never seen to end stay in the first state, though some have left it.
    rates = RATES[:2, :2]
    ill_and_surviving = [expm(rates * (t - 0.5))[0, 1] * np.exp(t - 2) for t in TIMES]
    close(error(fixed_end, "cs-pl")[:, 0], ill_and_surviving, 0.015)
    close(error(fixed_end, "cs-pl")[:, 1], -np.array(ill_and_surviving), 0.015)
    assert min(ill_and_surviving) > 0.07
    close(error(prevalent(100_000, lambda entry: entry + 30), "cs-pl"), 0, 0.015)


def reversible(rng, n):
    """Hazards 0.6 and 0.2 out of state 1, 0.4 and 0.6 out of 2, and censoring at rate 0.5."""
    rates = np.array([[0.5, 0, 0.6, 0.2], [0.5, 0.4, 0, 0.6]])
    subject, time, state, parts = np.arange(n), np.zeros(n), np.ones(n, int), []
    while len(subject):
        waits = rng.exponential(size=(len(subject), 4)) / (rates[state - 1] + 1e-300)
        target, exit = waits.argmin(axis=1), time + waits.min(axis=1)
        parts.append({"id": subject, "entry": time, "exit": exit, "from": state, "to": target})
        goes_on = (target == 1) | (target == 2)
        subject, time, state = subject[goes_on], exit[goes_on], target[goes_on]
    return msm.read(pd.concat(map(pd.DataFrame, parts)), censored=0)


def test_presmoothing_on_a_reversible_graph_lowers_the_error_without_bias():
    rng, rates = np.random.default_rng(0), np.array([[-0.8, 0.6, 0.2], [0.4, -1, 0.6], [0, 0, 0]])
    truth, samples = expm(rates)[:2].ravel(), [reversible(rng, 150) for _ in range(150)]
    errors = {
        method: np.array(
            [estimates(x, method=method, s=0.5, times=[1.5]).estimate for x in samples]
        )
        - truth
        for method in ("aj", "paj")
    }
    assert (np.abs(errors["paj"].mean(axis=0)) < 3 * errors["paj"].std(axis=0) / 150**0.5).all()
    assert (errors["paj"] ** 2).mean() < 0.85 * (errors["aj"] ** 2).mean()
