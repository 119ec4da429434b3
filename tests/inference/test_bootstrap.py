"""Replicates: what they are, what they depend on, and what is reported about them."""

import jax
import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from msmjax import reference
from msmjax._backend.active import computing
from msmjax._backend.programs import Program
from msmjax._backend.streams import seed_words
from msmjax._inference.cohort import Cohort
from msmjax._inference.options import Options
from msmjax._inference.replicate_summary import tail_quantiles
from msmjax._inference.task import Resampler
from tests.compare import close
from tests.estimators.samples import (
    TIMES,
    continuous,
    estimates,
    quietly,
    table,
    tied,
)
from tests.reference.cases import as_paths
from tests.watching import compilations

COLON = msm.datasets.colon()
NUMBERS = ["estimate", "std_error", "lower", "upper"]
FAST = ("aj", "paj", "kmw", "kmpw")


def drawn_counts(frame, n_boot, seed=0, group=0):
    """[replicate, row of the frame]"""
    cohort = Cohort(msm.read(frame), number=group, options=Options(seed=seed))
    with computing("numpy"):
        return cohort.resampler.draw(np.arange(n_boot))[cohort.position].T


def reference_replicates(frame, method, s, times, n_boot, group=0):
    """[replicate, row of the result]"""
    paths, function = as_paths(frame), getattr(reference, method)
    each = [function(paths, s, times, weights=w) for w in drawn_counts(frame, n_boot, 0, group)]
    return np.array(each)[:, :, [0, 0, 0, 1, 1], [0, 1, 2, 1, 2]].reshape(n_boot, -1)


@pytest.mark.parametrize("method", [*FAST, "lm"])
def test_each_replicate_is_the_estimate_from_the_subjects_it_draws(method):
    frame, times = continuous(0, 70).round(1).query("time1 > 0"), [0.5, 0.9, 1.6]
    with quietly():
        replicates = reference_replicates(frame, method, 0.5, times, 30)
    found = estimates(frame, method=method, s=0.5, times=times, n_boot=30, level=0.8)
    tolerance = 1e-7 if "p" in method else 1e-12
    close(found.std_error, np.nanstd(replicates, axis=0, ddof=1), tolerance)
    close(found[["lower", "upper"]].T, np.nanquantile(replicates, [0.1, 0.9], axis=0), tolerance)


@pytest.mark.parametrize("method", ["paj", "lm"])
def test_chunks_blocks_and_row_order_change_nothing(method):
    options = {"method": method, "s": 365, "n_boot": 150, "band": True}
    wanted = estimates(COLON, **options)
    for data, more in (
        (COLON, {"chunk_size": 7}),
        (COLON, {"max_memory": "8MB", "chunk_size": 7}),
        (COLON.sample(frac=1, random_state=0), {}),
    ):
        close(estimates(data, **options, **more), wanted)
    assert np.abs(estimates(COLON, seed=1, **options).lower - wanted.lower).max() > 1e-3


def test_draws_are_multinomial_and_depend_on_their_number_alone(x64):
    seed, draw = seed_words(3), jax.jit(Resampler.draw)
    counts = np.asarray(draw(Resampler.of(50, 64, seed), np.arange(4000)))
    assert (counts.sum(axis=0) == 50).all()
    assert not counts[50:].any()
    close(counts[:50].mean(axis=1), 1, 4 / np.sqrt(4000))
    close(np.cov(counts[:50]), np.eye(50) - 1 / 50, 0.11)
    assert abs(np.corrcoef(counts[:50, 1:].ravel(), counts[:50, :-1].ravel())[0, 1]) < 0.01
    again = np.asarray(draw(Resampler.of(50, 96, seed), np.array([17, -1])))
    assert (again[:64, 0] == counts[:, 17]).all()
    assert (again[:50, 1] == 1).all()


def test_a_count_column_equals_repeated_rows_in_the_limits_too():
    frame = tied(3, 60)
    counts = np.random.default_rng(0).integers(1, 4, 60)
    for options in ({"n_boot": 100}, {"se": "plug-in"}, {"se": "influence"}):
        one, other = (
            estimates(data, s=2, times=TIMES, **options)
            for data in (frame.assign(count=counts), frame.loc[frame.index.repeat(counts)])
        )
        close(one, other)


def test_groups_are_resampled_apart_and_differences_pair_their_replicates():
    frame, times = tied(3, 120).assign(arm=["a", "b"] * 60), [4, 6]
    options = {"s": 2, "times": times, "by": "arm", "n_boot": 40}
    with quietly():
        a, b = (
            reference_replicates(part, "aj", 2, times, 40, number)
            for number, (_, part) in enumerate(frame.groupby("arm"))
        )
    close(estimates(frame, **options).std_error, np.hstack([a, b]).std(axis=0, ddof=1))
    difference = estimates(frame, versus="a", **options)
    close(difference[["lower", "upper"]].T, np.quantile(b - a, [0.025, 0.975], axis=0))


def test_undefined_replicates_are_counted_and_reported():
    frame = table((1, 1, 6, 1), *[(3 + k, 1, 4 + k, k % 2) for k in range(9)])
    with pytest.warns(msm.UndefinedWarning, match="of 200 replicates are undefined"):
        fit = msm.transition_probabilities(frame, method="kmw", s=2, times=[5], n_boot=200)
    missed = (drawn_counts(frame, 200)[:, 0] == 0).sum()
    assert fit.diagnostics().undefined_replicates.tolist() == [missed]
    assert f"{missed} of 200" in repr(fit)
    assert fit.to_frame().std_error.notna().all()


def test_presmoother_fallbacks_are_counted_and_reported():
    with pytest.warns(msm.MsmWarning) as caught:
        fit = msm.transition_probabilities(msm.datasets.heart(), method="kmpw", s=30, n_boot=100)
    count = fit.diagnostics().fallback_replicates[0]
    messages = [str(w.message) for w in caught if w.category is msm.FitWarning]
    assert any(f"in {count} of 100 replicates" in m and "separation" in m for m in messages)


@pytest.mark.parametrize("method", ["aj", "kmpw", "lm"])
def test_a_new_seed_s_or_size_compiles_nothing(method):
    estimates(COLON, method=method, s=365, n_boot=150)
    with compilations() as seen:
        estimates(COLON, method=method, s=365, n_boot=300, seed=1)
        estimates(COLON, method=method, s=[30, 900], n_boot=150)
        estimates(COLON.iloc[12:], method=method, s=365, n_boot=150)
        estimates(
            pd.concat([COLON, COLON.iloc[:12]]).drop(columns="id", errors="ignore"),
            method=method,
            s=365,
            n_boot=150,
        )
        assert seen == []
        jax.jit(lambda x: x + 1)(0)
        assert len(seen) == 1


def test_single_precision_is_close_and_keeps_the_ties():
    frame = continuous(0, 300) + np.array([1e4, 0, 1e4, 0])
    for method in ("paj", "lm"):
        options = {"method": method, "s": 1e4 + 0.5, "n_boot": 50}
        single, double = (estimates(frame, precision=p, **options) for p in ("float32", "float64"))
        close(single.time, double.time, 0)
        close(single[NUMBERS], double[NUMBERS], 2e-5)
        assert (single.estimate != double.estimate).any()


@pytest.mark.parametrize("size", [2, 100, 161, 200, 257, 2000, 5003])
def test_tail_quantiles_are_exact(size):
    rng = np.random.default_rng(size)
    rows = np.vstack([rng.normal(size=(20, size)), rng.integers(0, 3, size), np.arange(size)])
    for tail in (0.005, 0.025, 0.25, 0.499):
        close(
            tail_quantiles(rows.copy(), tail), np.quantile(rows, [tail, 1 - tail], axis=1).T, 1e-9
        )


def test_a_compiler_option_that_is_unknown_is_left_out():
    assert Program(lambda x: x + 1, {"xla_cpu_option_of_another_year": True})(1) == 2


def test_the_progress_bar_needs_a_terminal(monkeypatch, capsys):
    from msmjax._backend.threads import with_progress

    work = range(3)
    assert with_progress(work, 3, "bootstrap") is work
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    bar = with_progress(work, 3, "bootstrap")
    assert (bar.desc, list(bar)) == ("bootstrap", [0, 1, 2])
