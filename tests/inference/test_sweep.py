"""Many values of a covariate at once give what each gives alone."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from msmjax._api import engine
from msmjax._backend.active import computing
from msmjax._estimators.names import as_estimator
from msmjax._estimators.transitions import Transitions
from msmjax._inference.cohort import Cohort
from msmjax._inference.fast import covariate_sweep
from msmjax._inference.fast.covariate_sweep import can_pool, pool
from msmjax._inference.task import evaluate
from tests.compare import close

COLON = msm.datasets.colon()


def tied_frame(seed):
    """Ties, sparse censoring, illness on the last day, and nobody left at the end."""
    rng = np.random.default_rng(seed)
    z = rng.integers(0, 20, 120)
    t = z + rng.integers(1, 12, 120) * (rng.random(120) < 0.7)
    c = rng.choice([3, 11, 12, 24], 120, p=[0.1, 0.1, 0.1, 0.7])
    names = "time1", "event1", "Stime", "event"
    columns = np.minimum(z, c), z <= c, np.minimum(t, c), t <= c
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def histories(seed):
    return msm.read(tied_frame(seed))


def transitions(method, data, s, times, **options):
    cohort = Cohort(data)
    interval = cohort.interval(s, np.array(times, float))
    return cohort.task(Transitions(as_estimator(method, **options), *interval))


@pytest.mark.parametrize("method", ["kmw", "lin", "lm", "aj", "lmaj"])
def test_pooled_histories_give_the_same_estimates(method):
    for seed, (s, times) in enumerate([(6, [17, 30]), (0, [0, 8]), (6.5, [9, 15]), (11, [11, 22])]):
        with computing("numpy"):
            task = transitions(method, histories(seed), s, times)
            count = np.random.default_rng(seed).random(len(task.resampler.count))
            task = replace(task, resampler=replace(task.resampler, count=count))
            assert can_pool(task)
            # The row of a state that nobody is in at s is undefined.
            close(evaluate(pool(task, 2), 2)[0], evaluate(task, 2)[0], nan=True)


def test_estimators_that_use_later_times_are_not_pooled():
    for method, options in (("kmw", {"denominator": "weights"}), ("paj", {}), ("cs", {})):
        assert not can_pool(transitions(method, histories(0), 3, [5], **options))


def along_age(**options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msm.MsmWarning)
        return msm.transition_probabilities(
            COLON,
            method="kmw",
            s=200,
            times=[500, 800, 1096],
            given={"age": np.arange(30, 80, 5)},
            kernel="biweight",
            bandwidth=4,
            n_boot=100,
            **options,
        )


@pytest.mark.parametrize(
    "options",
    [{}, {"ci": "basic"}, {"ci": "log-log"}, {"by": "sex", "versus": 0}],
    ids=str,
)
def test_the_sweep_equals_one_value_at_a_time(options, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(engine, "infer", None)
        together = along_age(**options)
    monkeypatch.setattr(covariate_sweep, "sweep", lambda *_: [])
    apart = along_age(**options)
    pd.testing.assert_frame_equal(together.to_frame(), apart.to_frame(), rtol=0, atol=1e-9)
    pd.testing.assert_frame_equal(together.diagnostics(), apart.diagnostics())
    assert together.diagnostics()["undefined_replicates"].any()


def whole_curves(frame, **options):
    times = options["s"] + np.arange(0, 16, 0.5)
    # Wide, since kmw subtracts survival curves, and so loses the digits of a state with no weight.
    given = {"given": {"z": np.linspace(0.1, 0.9, 8)}, "bandwidth": 0.25}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msm.MsmWarning)
        return msm.transition_probabilities(
            frame, method="kmw", times=times, n_boot=60, **given, **options
        )


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({}, {"s": 6}),
        ({}, {"s": 0}),
        ({}, {"s": 11, "ci": "basic"}),
        ({}, {"s": 18.5}),
        ({"arm": np.arange(120) % 2}, {"s": 3, "by": "arm", "versus": 0}),
        ({"count": 1 + np.arange(120) % 2, "weight": np.arange(120) % 5}, {"s": 5}),
    ],
    ids=range(6),
)
def test_the_scan_of_whole_curves_equals_one_value_at_a_time(columns, options, monkeypatch):
    frame = tied_frame(0).assign(z=np.random.default_rng(1).random(120), **columns)
    with monkeypatch.context() as patch:
        patch.setattr(engine, "infer", None)
        patch.setattr(covariate_sweep, "pool", None)
        together = whole_curves(frame, **options)
    monkeypatch.setattr(covariate_sweep, "sweep", lambda *_: [])
    apart = whole_curves(frame, **options)
    pd.testing.assert_frame_equal(together.to_frame(), apart.to_frame(), rtol=0, atol=1e-9)
    pd.testing.assert_frame_equal(together.diagnostics(), apart.diagnostics())


def test_the_plot_runs_along_the_covariate_with_limits():
    result = along_age()
    panel = result.plot().axes[0]
    rows = result.to_frame().query("to_state == 1 and time == 500")
    assert panel.get_xlabel() == "age"
    close(panel.lines[0].get_xydata(), rows[["age", "estimate"]])
    close([bar[:, 1] for bar in panel.collections[0].get_segments()], rows[["lower", "upper"]])
