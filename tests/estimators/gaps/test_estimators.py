"""The gap-time estimators as functions of a sample and its weights."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msmjax as msm
from msmjax import reference
from msmjax._estimators.gaps.beran import discrepancy
from msmjax._estimators.gaps.times import Gaps
from tests.compare import close
from tests.estimators.gaps.cases import ESTIMATORS, WINDOW, N, X, Y, columns, dependent, tied

pytestmark = pytest.mark.usefixtures("x64")
FRAME = tied()
SAMPLE = msm.read(FRAME).sample
RNG = np.random.default_rng(1)
WEIGHTS = {
    "counts": RNG.integers(0, 4, N).astype(float),
    "real": RNG.uniform(0.2, 3, N),
}
every_estimator = pytest.mark.parametrize("name", ESTIMATORS)


@every_estimator
@pytest.mark.parametrize("kind", WEIGHTS)
def test_it_equals_the_reference(name, kind):
    estimator, plain = ESTIMATORS[name]
    weights = WEIGHTS[kind]
    close(estimator(SAMPLE, X, Y, weights=weights), plain(*columns(FRAME), X, Y, weights=weights))


@pytest.mark.parametrize("name", ["ckm", "kmw", "lin", "beran-1", "beran-2"])
def test_tiny_kernel_weights_keep_their_effect(name):
    # Whole windows and risk sets then consist of weights far below the rounding of the total.
    estimator, plain = ESTIMATORS[name]
    weights = np.exp(-8.0 * FRAME["time2"].to_numpy()) * WEIGHTS["real"]
    expected = plain(*columns(FRAME), X, Y, weights=weights)
    close(estimator(SAMPLE, X, Y, weights=weights), expected, 1e-10)


@every_estimator
def test_the_unit_of_time_changes_nothing(name):
    estimator = scaled_estimator = ESTIMATORS[name][0]
    if name.startswith("beran"):
        scaled_estimator = eqx.tree_at(lambda e: e.bandwidth, estimator, np.asarray(WINDOW / 10))
    scaled = msm.read(FRAME.assign(time1=FRAME["time1"] / 10, time2=FRAME["time2"] / 10)).sample
    close(scaled_estimator(scaled, X / 10, Y / 10), estimator(SAMPLE, X, Y))


@pytest.mark.parametrize("name", ["ckm", "kmw", "kmpw", "lin"])
def test_without_censoring_it_is_the_empirical_distribution(name):
    t1, _, t2, e2 = columns(FRAME)
    weights = (e2 == 1) & ((t2 > 0) | (name != "lin"))
    empirical = [[np.mean(((t1 <= x) & (t2 <= y))[weights]) for y in Y] for x in X]
    close(ESTIMATORS[name][0](SAMPLE, X, Y, weights=weights), empirical)


@every_estimator
def test_no_weight_gives_nan_and_negative_gaps_give_zero(name):
    estimator = ESTIMATORS[name][0]
    assert np.isnan(estimator(SAMPLE, X, Y, weights=np.zeros(N))).all()
    assert not np.any(estimator(SAMPLE, X, np.full(len(Y), -1e-9)))


def test_sequential_ties_equal_the_reference():
    estimator = msm.GapKaplanMeierWeights(presmooth=msm.Logistic(), ties="sequential")
    weights = WEIGHTS["counts"]
    expected = reference.gap_kmpw(*columns(FRAME), X, Y, weights=weights, ties="sequential")
    close(estimator(SAMPLE, X, Y, weights=weights), expected)


@every_estimator
def test_gradients_equal_finite_differences(name):
    estimator, mix = ESTIMATORS[name][0], np.random.default_rng(2).normal(size=(len(X), len(Y)))

    def summary(weights):
        return (estimator(SAMPLE, X, Y, weights=weights) * mix).sum()

    gradient = jax.jit(jax.grad(summary))
    weights, direction = WEIGHTS["real"], np.random.default_rng(3).normal(size=N)
    difference = (summary(weights + 1e-5 * direction) - summary(weights - 1e-5 * direction)) / 2e-5
    assert abs(difference) > 1e-3
    close(gradient(weights) @ direction, difference, 1e-8)
    assert np.isfinite(gradient(WEIGHTS["counts"] * (FRAME["time2"].to_numpy() < 5))).all()


@pytest.mark.parametrize("name", [*ESTIMATORS, "chosen-bandwidth"])
def test_it_lowers_for_cuda_under_vmap(name):
    estimator = ESTIMATORS[name][0] if name in ESTIMATORS else msm.GapBeran()
    batched = jax.vmap(lambda sample, w: estimator(sample, X, Y, weights=w), (None, 0))
    exported = jax.export.export(
        jax.jit(lambda w: batched(SAMPLE, w)),
        platforms=["cuda"],
    )(np.ones((3, N)))
    assert exported.out_avals[0].shape == (3, len(X), len(Y))
    assert "callback" not in exported.mlir_module()


def test_beran_is_consistent_where_ckm_is_not_and_groups_first_gaps_harmlessly():
    frame, first, second = dependent(6000)
    sample, x, y = msm.read(frame).sample, np.array([2.5]), np.array([1.0])
    truth = np.mean((first <= x) & (second <= y))
    coarse = msm.GapBeran(bandwidth=0.1, variant=2, resolution=256)(sample, x, y)
    close(coarse, truth, 0.012)
    assert reference.gap_ckm(*columns(frame), x, y).item() - truth > 0.02


def test_grouped_first_gaps_stay_near_the_exact_estimate():
    frame = dependent(300)[0]
    x, y = np.array([0.5, 1.5]), np.array([0.5, 1.5])
    exact = reference.gap_beran(*columns(frame), x, y, bandwidth=0.5)
    grouped = msm.GapBeran(bandwidth=0.5, resolution=100)(msm.read(frame).sample, x, y)
    assert 0 < np.abs(grouped - exact).max() < 0.003


def test_the_bandwidth_criterion_is_that_of_the_thesis():
    counts, bandwidths = WEIGHTS["counts"], np.array([1.0, 3.0])
    data = columns(FRAME)
    points, t1, t2 = np.arange(9), data[0], data[2]
    target = reference.gap_kmw(*data, points, points, weights=counts)
    fits = [
        reference.gap_beran(*data, points, points, weights=counts, bandwidth=h) for h in bandwidths
    ]
    expected = [counts @ (fit - target)[np.minimum(t1, 8), t2] ** 2 for fit in fits]
    found = jax.jit(lambda c: discrepancy(Gaps.of(SAMPLE), c, jnp.asarray(bandwidths), 1))
    close(found(counts[:, None])[:, 0], expected)


def test_unsuitable_input_is_refused():
    with pytest.raises(ValueError, match="one weight per subject"):
        msm.GapLin()(SAMPLE, X, Y, weights=np.ones(3))
    with pytest.raises(ValueError, match="three states"):
        msm.GapLin()(msm.read(msm.datasets.myeloid()).sample, X, Y)
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        msm.GapLin()(SAMPLE, X, Y)
    for options in ({"bandwidth": 0}, {"bandwidth": "wide"}, {"variant": 3}, {"resolution": 10**9}):
        with pytest.raises(ValueError, match=next(iter(options))):
            msm.GapBeran(**options)
