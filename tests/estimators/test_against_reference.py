"""The engine against the NumPy reference, on generated data."""

import numpy as np
import pytest
from scipy import stats

import msmjax as msm
from msmjax import reference
from msmjax._backend.active import known_platform
from msmjax._estimators.names import as_estimator
from tests.estimators.samples import (
    BRANCHING,
    ILLNESS_DEATH_SAMPLES,
    REVERSIBLE,
    TIMES,
    assert_matches,
    both_forms,
    estimates,
    quietly,
    tied,
    walks,
)

PRESMOOTHED = ("paj", "kmpw", "plm", "plmaj")
METHODS = ("aj", "kmw", "lm", "lmaj", "lin", "cs", "cs-pl", *PRESMOOTHED)


def check(frame, method, s=2, **options):
    with quietly():
        data, paths = both_forms(frame)
    weights = frame.groupby("id").weight.first() if "id" in frame and "weight" in frame else None
    weights = frame.get("weight") if weights is None else weights
    function = getattr(reference, method.replace("-", "_"))
    wanted = function(paths, s, TIMES, edges=data.edges, weights=weights, **options)
    found = estimates(data, method=method, s=s, times=TIMES, **options)
    assert_matches(found, data, TIMES, wanted, 1e-7 if method in PRESMOOTHED else 1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_illness_death(method):
    for frame in ILLNESS_DEATH_SAMPLES.values():
        for s in (0, 2):
            check(frame, method, s)
    for seed in range(10, 20):
        check(tied(seed, 12), method)


@pytest.mark.parametrize("method", PRESMOOTHED)
def test_sequential_ties(method):
    for frame in ILLNESS_DEATH_SAMPLES.values():
        check(frame, method, ties="sequential")


@pytest.mark.parametrize("method", ["kmw", "kmpw"])
def test_denominator_from_the_weights(method):
    for frame in ILLNESS_DEATH_SAMPLES.values():
        check(frame, method, denominator="weights")


@pytest.mark.parametrize("method", ["aj", "paj", "kmw", "lm"])
def test_sampling_weights(method):
    check(tied(5, 60).assign(weight=np.random.default_rng(0).gamma(2, size=60)), method)


@pytest.mark.parametrize("method", ["aj", "lmaj", "paj", "plmaj"])
def test_reversible_graph_with_delayed_entry(method):
    for seed in range(3):
        check(walks(seed, REVERSIBLE, 90, starts=(0, 1), late="entry"), method)


@pytest.mark.parametrize("method", ["aj", "lm", "cs", "cs-pl"])
def test_branching_graph_with_truncation(method):
    for seed in range(3):
        check(walks(seed, BRANCHING, 90, late="truncation"), method)


def test_many_states():
    edges = tuple((h, j) for h in range(5) for j in range(6) if h != j)
    check(walks(0, edges, 150, starts=range(5)), "aj")


@pytest.mark.parametrize("method", ["aj", "paj", "kmw", "kmpw", "lm", "lin", "cs"])
def test_the_forms_for_accelerators(method, x64):
    data, paths = both_forms(ILLNESS_DEATH_SAMPLES["heavy ties"])
    with known_platform()("cuda"):
        found = as_estimator(method)(data.sample, 2.0, TIMES)
    wanted = getattr(reference, method)(paths, 2, TIMES)
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-7 if "p" in method else 1e-10)


@pytest.mark.parametrize(
    ("method", "frame", "variance"),
    [
        ("aj", tied(1, 120), reference.greenwood),
        ("aj", walks(0, REVERSIBLE, 90, starts=(0, 1), late="entry"), reference.greenwood),
        ("lm", tied(1, 120), reference.lm_variance),
    ],
)
def test_plug_in_variances(method, frame, variance):
    with quietly():
        data, paths = both_forms(frame)
    found = estimates(data, method=method, s=2, times=TIMES, se="plug-in")
    found["variance"] = found.std_error**2
    wanted = variance(paths, 2, TIMES, edges=data.edges)
    assert_matches(found, data, TIMES, wanted, 1e-13, "variance")


@pytest.mark.parametrize("size", [5, 7])
def test_plug_in_variances_on_larger_graphs(size):
    """JAX multiplies whole matrices on the first, and only the rows of moves on the second."""
    edges = [(h, (h + step) % size) for h in range(size) for step in (1, 2)]
    data, paths = both_forms(walks(0, edges, 60, starts=range(size)))
    found = estimates(data, s=2, times=TIMES, se="plug-in", backend="jax")
    found["variance"] = found.std_error**2
    wanted = reference.greenwood(paths, 2, TIMES, edges=data.edges)
    assert_matches(found, data, TIMES, wanted, 1e-13, "variance")


def test_landmark_greenwood_is_that_of_the_subsample():
    frame = tied(1, 120)
    ill_at_s = frame[(frame.time1 <= 3) & (frame.Stime > 3)]
    options = {"s": 3, "times": TIMES[2:], "se": "plug-in"}
    found = estimates(frame, method="lmaj", **options).query("from_state == 2")
    wanted = estimates(ill_at_s, method="aj", **options).query("from_state == 2")
    assert wanted.std_error.max() > 0.01
    np.testing.assert_allclose(found.std_error, wanted.std_error, atol=1e-9)


def test_two_states_are_kaplan_meier():
    frame = walks(0, ((0, 1),), whole=False)
    times = stats.CensoredData.right_censored(frame.exit, frame["to"] < 0)
    wanted = stats.ecdf(times).sf.evaluate(TIMES)
    for method in ("aj", "lm", "cs"):
        found = estimates(msm.read(frame, censored=-1), method=method, times=TIMES)
        np.testing.assert_allclose(found.query("to_state == 0").estimate, wanted, atol=1e-12)
