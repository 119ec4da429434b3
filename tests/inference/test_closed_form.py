"""The closed-form influence values of NumPy against JAX's automatic derivatives."""

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from msmjax._inference import influence, linearised
from tests.estimators.samples import (
    REVERSIBLE,
    awkward,
    both_forms,
    estimates,
    quietly,
    tied,
    walks,
)
from tests.estimators.test_changing_weights import FRAME as CHANGING_WEIGHTS
from tests.watching import calls_of

TIMES = [2, 3.5, 5, 30]
EXTRA = {"count": 1 + np.arange(90) % 3, "weight": np.arange(90) % 4, "z": np.arange(90) % 11}
WEIGHTED = tied(1, 90).assign(**EXTRA)
SEVERAL_STARTS = walks(0, REVERSIBLE, 90, starts=(0, 1), late="entry")
ERRORS = {"se": "influence"}


@pytest.mark.parametrize(
    ("function", "frame", "options"),
    [
        (msm.influence, WEIGHTED, {"s": 2, "times": TIMES}),
        (msm.influence, WEIGHTED, {"s": 2, "times": TIMES, "given": {"z": [4]}}),
        (msm.influence, SEVERAL_STARTS, {"s": 2, "times": TIMES, "method": "lmaj"}),
        (msm.influence, CHANGING_WEIGHTS, {"s": 1, "times": TIMES}),
        (msm.pseudo_values, SEVERAL_STARTS, {"times": TIMES}),
        (msm.state_occupation, awkward(0, starts=(0, 0, 1)), {"times": TIMES} | ERRORS),
        (msm.cumulative_incidence, WEIGHTED, {"state": 2, "times": TIMES} | ERRORS),
        (msm.cumulative_hazards, CHANGING_WEIGHTS, {"s": 1, "times": TIMES} | ERRORS),
        (msm.time_in_state, WEIGHTED, {"s": 1.5, "horizon": TIMES} | ERRORS),
        (msm.time_in_state, awkward(1), {"horizon": TIMES} | ERRORS),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_it_equals_autodiff(function, frame, options, monkeypatch):
    data = frame if "time1" in frame else both_forms(frame)[0]
    autodiff = calls_of(monkeypatch, influence, "backward")

    def on(backend):
        with quietly():
            return function(data, backend=backend, **options).to_frame()

    closed = on("numpy")
    assert not autodiff
    pd.testing.assert_frame_equal(closed, on("jax"), rtol=0, atol=1e-10)
    assert autodiff
    assert closed.filter(["influence", "pseudo_value", "std_error"]).abs().max().item() > 1e-3


def test_blocks_of_points_change_nothing():
    whole, parts = (estimates(WEIGHTED, se="influence", chunk_size=size) for size in (None, 3))
    pd.testing.assert_frame_equal(whole, parts, rtol=0, atol=1e-14)


def test_moments_leave_out_the_curves_that_are_not_asked_for():
    """With more cells than subjects JAX goes forwards, and the fast bootstrap has a curve fewer."""
    frame, options = msm.datasets.colon().iloc[:150], {"s": 365, "ci": "bca", "n_boot": 50}
    found, wanted = (estimates(frame, backend=name, **options) for name in ("jax", "numpy"))
    pd.testing.assert_frame_equal(found, wanted, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("function", "options", "n_passes"),
    [(msm.influence, {"method": "lmaj", "s": 2}, 3), (msm.state_occupation, ERRORS, 2)],
    ids=["rows", "occupation"],
)
def test_one_pass_forwards_serves_all_cells(function, options, n_passes, monkeypatch):
    """The curves of staying follow from the others, and take no pass backwards."""
    monkeypatch.setattr(linearised, "_FEWEST_SLOTS", 0)
    passes = calls_of(monkeypatch, linearised, "_backwards")
    with quietly():
        found, wanted = (
            function(WEIGHTED, times=TIMES, backend=name, **options).to_frame()
            for name in ("jax", "numpy")
        )
    pd.testing.assert_frame_equal(found, wanted, rtol=0, atol=1e-12)
    assert len(passes) == n_passes * len(TIMES)
