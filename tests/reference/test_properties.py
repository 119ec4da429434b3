"""What the mathematics says must hold, on small samples full of ties."""

from functools import partial

import numpy as np
import pytest

from msmjax import reference
from msmjax.reference import Path
from tests.compare import close
from tests.reference.cases import proportions, sample, tied_columns, tied_paths

TIMES = [3, 4, 6, 9, 20]
PLAIN = ["aj", "kmw", "lm", "lmaj", "cs", "cs_pl", "lin"]
PRESMOOTHED = ["paj", "kmpw", "plm", "plmaj"]
ESTIMATORS = {name: getattr(reference, name) for name in PLAIN + PRESMOOTHED} | {
    f"{name}-sequential": partial(getattr(reference, name), ties="sequential")
    for name in PRESMOOTHED
}
ESTIMATORS["kmw-weights"] = partial(reference.kmw, denominator="weights")
ESTIMATORS["tilted"] = partial(reference.informative_censoring, gamma=[1, -1, 0])
OTHERS = {name: getattr(reference, name) for name in ("greenwood", "lm_variance", "nelson_aalen")}


@pytest.mark.parametrize("name", ESTIMATORS | OTHERS)
def test_counts_equal_repeated_rows_in_any_order(name):
    function, paths, rng = (ESTIMATORS | OTHERS)[name], tied_paths(0), np.random.default_rng(1)
    counts = rng.integers(0, 4, len(paths))
    repeated = [paths[i] for i in rng.permutation(np.repeat(range(len(paths)), counts))]
    result = function(paths, 3, TIMES, weights=counts)
    assert np.isfinite(result).all()
    close(result, function(repeated, 3, TIMES), 1e-10)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_rows_start_at_the_identity_sum_to_one_and_ignore_the_unit(name):
    z, e1, t, e = tied_columns(2)
    p = ESTIMATORS[name](reference.illness_death(z, e1, t, e), 3, TIMES)
    close(p[0], np.eye(3))
    close(p.sum(axis=2), 1)
    years = reference.illness_death(z / 365.25, e1, t / 365.25, e)
    close(ESTIMATORS[name](years, 3 / 365.25, np.divide(TIMES, 365.25)), p, 1e-10)


@pytest.mark.parametrize(
    "name", [name for name in ESTIMATORS if name.split("-")[0] not in ("aj", "paj", "tilted")]
)
def test_markov_free_estimates_are_proportions_without_censoring(name):
    paths = tied_paths(3, censored=False)
    close(ESTIMATORS[name](paths, 3, TIMES), proportions(paths, 3, TIMES))


@pytest.mark.parametrize("name", ["lm", "plm", "lmaj", "cs", "cs_pl"])
def test_proportions_on_a_branching_graph(name):
    edges = ((0, 1), (0, 2), (1, 3), (2, 3), (3, 4), (1, 4))
    routes, rng = [(0, 1, 3, 4), (0, 2, 3, 4), (0, 1, 4)], np.random.default_rng(4)
    paths = []
    for route in routes * 20:
        times = np.cumsum([0, *rng.integers(1, 5, len(route) - 1)])
        paths.append(Path(times, route, times[-1]))
    close(ESTIMATORS[name](paths, 3, TIMES, edges=edges), proportions(paths, 3, TIMES, 5))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_empty_state_has_a_row_only_under_the_markov_property(name):
    paths = reference.illness_death([4, 5, 6], [1, 1, 0], [7, 5, 6], [1, 1, 0])
    p = ESTIMATORS[name](paths, 3, TIMES)
    assert np.isfinite(p[:, [0, 2]]).all()
    if name.split("-")[0] in ("aj", "paj", "tilted"):
        close(p[-1, 1], [0, 0, 1])
    else:
        assert np.isnan(p[:, 1]).all()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_time_before_s_is_refused(name):
    with pytest.raises(ValueError, match="at or after s"):
        ESTIMATORS[name](tied_paths(0), 3, [2])


@pytest.mark.parametrize("ties", ["grouped", "sequential"])
def test_presmoothing_complete_competing_risks_changes_nothing_overall(ties):
    paths, edges = sample("abortion")
    p = reference.paj(paths, 6, [12, 40], edges=edges, ties=ties)
    plain = reference.aj(paths, 6, [12, 40], edges=edges)
    close(p[:, 0, 0], plain[:, 0, 0])
    close(p.sum(axis=2), 1)
    assert np.abs(p - plain).max() > 1e-3


def test_a_saturated_presmoother_gives_aalen_johansen():
    # With two exit times the logit fits the share of each ending at each time exactly.
    edges, endings = ((0, 1), (0, 2)), ([0, 1], [0, 2], [0, 0])
    paths = [Path([0, t], states, t) for t in (1, 2) for states in endings]
    options = {"edges": edges, "weights": [1, 2, 3, 5, 1, 2]}
    close(reference.paj(paths, 0, [1, 2], **options), reference.aj(paths, 0, [1, 2], **options))


def test_no_tilt_is_aalen_johansen():
    paths, edges = sample("sir-cont")
    p = reference.informative_censoring(paths, 2, TIMES, 0, edges=edges)
    close(p, reference.aj(paths, 2, TIMES, edges=edges))


def test_occupation_and_incidence_are_proportions_without_censoring():
    paths, edges = sample("sir-cont")
    paths = [path for path in paths if path.states[-1] == 2]
    times = [0, 1, 4, 20]
    at = [[path.state_at(t) if t < path.end else 2 for path in paths] for t in times]
    close(reference.state_occupation(paths, times, edges=edges), np.eye(3)[at].mean(axis=1))
    for state in range(3):
        first = np.array([p.times[p.states.index(state)] for p in paths if state in p.states])
        incidence = reference.cumulative_incidence(paths, state, times, edges=edges)
        close(incidence, [np.sum(first <= t) / len(paths) for t in times])
