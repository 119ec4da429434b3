"""The reference against R's etm and survival."""

import numpy as np
import pytest

from msmjax import reference
from tests.compare import close
from tests.reference.cases import expected, sample

DATA = ["sir-cont", "abortion", "reversible", "colon"]


def rows_of(name, data):
    table = expected(name)
    assert data in set(table.data)
    return table[table.data == data]


def evaluate(function, rows, weights=None):
    """The value of a [time, from, to] function of the reference for each row of one data set."""
    paths, edges = sample(rows.data.iloc[0])
    values = np.zeros(len(rows))
    for s in set(rows.s):
        own = rows[rows.s == s]
        times, k = np.unique(own.time, return_inverse=True)
        result = function(paths, s, times, edges=edges, weights=weights)
        values[rows.s == s] = result[k, own.from_state - 1, own.to_state - 1]
    return values


def occupation(rows, weights=None):
    paths, edges = sample(rows.data.iloc[0])
    p = reference.state_occupation(paths, rows.time, edges=edges, weights=weights)
    return p[np.arange(len(rows)), rows.state - 1]


def time_in_state(paths, s, horizons, **options):
    return np.array([reference.time_in_state(paths, s, t, **options) for t in horizons])


@pytest.mark.parametrize("data", DATA)
def test_etm_estimates_and_variances(data):
    rows = rows_of("etm-transitions", data)
    close(evaluate(reference.aj, rows), rows.estimate)
    close(evaluate(reference.greenwood, rows), rows.variance, 1e-14)


@pytest.mark.parametrize("data", DATA)
def test_survfit_estimates(data):
    rows = rows_of("survfit-transitions", data)
    close(evaluate(reference.aj, rows), rows.estimate)
    rows = rows_of("survfit-hazards", data)
    close(evaluate(reference.nelson_aalen, rows), rows.estimate)
    rows = rows_of("survfit-occupation", data)
    close(occupation(rows), rows.estimate)
    rows = rows_of("survfit-time-in-state", data).rename(columns={"horizon": "time"})
    close(evaluate(time_in_state, rows), rows.estimate, 1e-10)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("survfit-transitions", reference.aj),
        ("survfit-hazards", reference.nelson_aalen),
        ("survfit-time-in-state", time_in_state),
        ("survfit-occupation", None),
    ],
)
def test_survfit_errors_are_derivatives_in_the_weights(name, function):
    rows = rows_of(name, "reversible").rename(columns={"horizon": "time"})
    if function:
        rows = rows[rows.s == rows.s.max()]

    def estimate(weights):
        return evaluate(function, rows, weights) if function else occupation(rows, weights)

    nudges = 1e-4 * np.eye(len(sample("reversible")[0]))
    influence = np.array([estimate(1 + nudge) - estimate(1 - nudge) for nudge in nudges]) / 2e-4
    close(np.linalg.norm(influence, axis=0), rows.std_error, 1e-8)


@pytest.mark.parametrize("data", ["los", "los-censored", "colon"])
def test_excess_stay(data):
    paths, edges = sample(data)
    for row in rows_of("etm-clos", data).itertuples():
        excess = reference.excess_stay(paths, edges=edges, weighting=row.weighting)
        assert excess == pytest.approx(row.estimate, rel=1e-12)
