"""The gap-time estimators and the kernel weights."""

from functools import partial

import numpy as np
import pytest

from msmjax import reference
from tests.compare import close

X, Y = [2, 4, np.inf], [1, 3, 5]
ESTIMATORS = {
    "ckm": reference.gap_ckm,
    "kmw": reference.gap_kmw,
    "kmpw": reference.gap_kmpw,
    "kmpw-sequential": partial(reference.gap_kmpw, ties="sequential"),
    "lin": reference.gap_lin,
    # Times are whole numbers, so this window holds one value of the first gap.
    "beran-1": partial(reference.gap_beran, bandwidth=1, variant=1),
    "beran-2": partial(reference.gap_beran, bandwidth=1, variant=2),
}


def gaps(censoring):
    first, second = np.random.default_rng(0).integers(1, 7, (2, 50))
    time2 = np.clip(censoring - first, 0, second)
    return np.minimum(first, censoring), first <= censoring, time2, first + second <= censoring


@pytest.mark.parametrize("name", ESTIMATORS)
def test_without_censoring_it_is_the_empirical_distribution(name):
    t1, _, t2, _ = columns = gaps(99)
    empirical = [[np.mean((t1 <= x) & (t2 <= y)) for y in Y] for x in X]
    close(ESTIMATORS[name](*columns, X, Y), empirical)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_counts_equal_repeated_rows(name):
    rng = np.random.default_rng(1)
    columns, counts = gaps(rng.integers(1, 14, 50)), rng.integers(0, 4, 50)
    repeated = [np.repeat(column, counts)[::-1] for column in columns]
    close(ESTIMATORS[name](*columns, X, Y, weights=counts), ESTIMATORS[name](*repeated, X, Y))


def test_the_two_risk_sets_of_beran():
    # Totals are 2, 2.5 (censored), 4 and 5, so G is 1 up to 2.5 and 2/3 after it.
    columns = [1, 1, 2, 2], [1, 1, 1, 1], [1, 1.5, 2, 3], [1, 0, 1, 1]
    beran = partial(reference.gap_beran, *columns, [np.inf], [1, 2], bandwidth=5)
    close(beran(variant=1), [[1 / 4, 5 / 8]])
    close(beran(variant=2), [[1 / 5, 3 / 5]])


@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        ("gaussian", np.exp([0, -1 / 8, -1 / 2, -2])),
        ("epanechnikov", [1, 3 / 4, 0, 0]),
        ("biweight", [1, 9 / 16, 0, 0]),
        ("triweight", [1, 27 / 64, 0, 0]),
        ("box", [1, 1, 1, 0]),
    ],
)
def test_kernel_shapes(kernel, shape):
    weights = reference.kernel_weights([5, 4, 7, 9], 5, 2, kernel=kernel)
    close(weights, np.divide(shape, np.sum(shape)))


def test_local_linear_weights_reproduce_a_line_at_the_boundary():
    values = np.arange(10.0)
    weights = reference.kernel_weights(values, 0, 3, local_linear=True)
    close(weights @ (2 + 3 * values), 2)
    assert weights.min() < 0


def test_too_little_data_within_reach_gives_nan():
    assert np.isnan(reference.kernel_weights([1, 2], 9, 1, kernel="box")).all()
    assert np.isnan(reference.kernel_weights([1, 9], 9, 1, kernel="box", local_linear=True)).all()
