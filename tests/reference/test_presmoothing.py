"""The logistic fits, above all where the maximum likelihood estimate does not exist."""

import numpy as np
import pytest

from msmjax.reference import logistic, multinomial
from tests.compare import close


@pytest.mark.parametrize(
    ("response", "regressor", "limit"),
    [
        ([], [], []),
        ([1, 1, 1], [1, 2, 3], [1, 1, 1]),
        ([0, 0, 0], [1, 2, 3], [0, 0, 0]),
        ([0, 1, 1], [0.1, 0.1, 0.1], [2 / 3, 2 / 3, 2 / 3]),
        ([0, 0, 1, 1], [1, 2, 2.001, 900], [0, 0, 1, 1]),
        ([0, 0, 1, 1, 1], [1, 2, 2, 2, 900], [0, 2 / 3, 2 / 3, 2 / 3, 1]),
    ],
    ids=["empty", "ones", "zeros", "constant", "separated", "quasi-separated"],
)
def test_degenerate_fits_give_the_limit(response, regressor, limit):
    close(logistic(response, regressor), limit, 1e-10)


def test_quasi_separation_leaves_an_ordinary_fit_on_the_boundary():
    response, x = [0, 1, 0, 1, 1, 1, 0], [1, 2, 3, 4, 5, 1, 4]
    side = [0, 0, 0, 0, 0, 1, -2]
    fitted = logistic(response, np.column_stack([x, np.add(x, side)]))
    close(fitted, [*logistic(response[:5], x[:5]), 1, 0], 1e-10)


def test_collinear_regressors_and_rows_of_no_weight_are_ignored():
    response, x = [0, 1, 0, 1, 1], np.array([1, 2, 3, 4, 5.0])
    fitted = logistic(response, x)
    close(logistic(response, np.column_stack([x, 0.1 * x + 7])), fitted)
    close(logistic([*response, 0], [*x, 1e9], [1, 1, 1, 1, 1, 0])[:5], fitted)


def test_the_score_vanishes_in_small_samples_separated_or_not():
    rng = np.random.default_rng(0)
    for _ in range(100):
        n = rng.integers(2, 14)
        response, x, w = rng.integers(0, 3, n), rng.integers(0, 5, (n, 2)), rng.integers(1, 4, n)
        fitted = multinomial(response, x, 4, w)
        design = np.column_stack([np.ones(n), x])
        close(design.T @ (w[:, None] * (np.eye(4)[response] - fitted)), 0, 1e-8)
        assert not fitted[:, 3].any()


def test_a_saturated_multinomial_gives_the_shares_of_each_group():
    fitted = multinomial([0, 1, 2, 2, 0, 1, 1], [0, 0, 0, 0, 1, 1, 1], 3)
    close(fitted[[0, -1]], [[1 / 4, 1 / 4, 1 / 2], [1 / 3, 2 / 3, 0]], 1e-10)
