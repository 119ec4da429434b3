"""Each kind of limit against its formula."""

import numpy as np
import pytest
from scipy.stats import norm

from msmjax import reference
from tests.compare import close
from tests.estimators.samples import continuous, estimates
from tests.inference.test_bootstrap import reference_replicates
from tests.reference.cases import as_paths

FRAME, TIMES = continuous(2, 60), [1.0, 1.5]
OPTIONS = {"s": 0.5, "times": TIMES, "level": 0.9}
Z = norm.ppf(0.95) * np.array([[-1], [1]])


@pytest.fixture(scope="module")
def replicates():
    return reference_replicates(FRAME, "aj", 0.5, TIMES, 60)


@pytest.mark.parametrize(
    ("ci", "formula"),
    [
        ("linear", lambda p, se: p + Z * se),
        ("log", lambda p, se: p * np.exp(Z * se / p)),
        ("log-log", lambda p, se: p ** np.exp(Z * se / (p * np.log(p)))),
        ("auto", lambda p, se: p ** np.exp(Z * se / (p * np.log(p)))),
        ("cloglog", lambda p, se: 1 - (1 - p) ** np.exp(-Z * se / ((1 - p) * np.log(1 - p)))),
    ],
)
def test_limits_from_a_standard_error(ci, formula):
    frame = estimates(FRAME, se="plug-in", ci=ci, **OPTIONS)
    wanted = formula(frame.estimate.to_numpy(), frame.std_error.to_numpy())
    close(frame[["lower", "upper"]].T, wanted.clip(0, 1))


def test_basic_limits(replicates):
    frame = estimates(FRAME, n_boot=60, ci="basic", **OPTIONS)
    wanted = 2 * frame.estimate.to_numpy() - np.quantile(replicates, [0.95, 0.05], axis=0)
    close(frame[["lower", "upper"]].T, wanted.clip(0, 1))


def test_bca_limits(replicates):
    frame, paths = estimates(FRAME, n_boot=60, ci="bca", **OPTIONS), as_paths(FRAME)

    def values(weights):
        p = reference.aj(paths, 0.5, TIMES, weights=weights)
        return p[:, [0, 0, 0, 1, 1], [0, 1, 2, 1, 2]].ravel()

    influence = np.array([values(1 + h) - values(1 - h) for h in 1e-5 * np.eye(60)]) / 2e-5
    a = (influence**3).sum(axis=0) / (6 * (influence**2).sum(axis=0) ** 1.5)
    gap = replicates - frame.estimate.to_numpy()
    bias = norm.ppf((gap < -1e-12).mean(axis=0) + (abs(gap) <= 1e-12).mean(axis=0) / 2)
    levels = norm.cdf(bias + (bias + Z) / (1 - a * (bias + Z)))
    wanted = [np.quantile(column, at) for column, at in zip(replicates.T, levels.T, strict=True)]
    close(frame[["lower", "upper"]], wanted, 1e-8)


def test_a_band_holds_whole_replicates(replicates):
    frame = estimates(FRAME, n_boot=60, band=True, **OPTIONS)
    estimate, se = frame.estimate.to_numpy(), frame.std_error.to_numpy()
    farthest = (np.abs(replicates - estimate) / se).reshape(60, 2, 5).max(axis=1)
    margin = np.tile(np.quantile(farthest, 0.9, axis=0), 2) * se
    close(frame.band_lower, (estimate - margin).clip(0, 1))
    close(frame.band_upper, (estimate + margin).clip(0, 1))


def test_a_difference_adds_the_variances():
    frame = continuous(2, 120).assign(arm=["a", "b"] * 60)
    options = {"by": "arm", "se": "plug-in", **OPTIONS}
    a, b = (part.reset_index() for _, part in estimates(frame, **options).groupby("arm"))
    difference = estimates(frame, versus="a", **options)
    close(difference.estimate, b.estimate - a.estimate)
    close(difference.upper, difference.estimate + Z[1] * np.hypot(a.std_error, b.std_error))


def test_forward_and_backward_influence_agree():
    everywhere = estimates(FRAME, s=0.5, se="influence")
    times = everywhere.time.unique()[[3, 20]]
    assert len(everywhere) > len(FRAME)
    close(
        estimates(FRAME, s=0.5, times=times, se="influence"),
        everywhere[everywhere.time.isin(times)],
    )
