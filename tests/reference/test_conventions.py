"""Corner cases, each small enough to work out on paper."""

import numpy as np
import pytest

from msmjax import reference
from msmjax.reference import Path
from tests.compare import close
from tests.reference.cases import sample

ALIVE_DEAD = ((0, 1),)


def test_illness_death_columns():
    paths = reference.illness_death([2, 2, 2, 2], [1, 1, 1, 0], [5, 2, 2, 2], [1, 1, 0, 0])
    assert paths == [
        Path([0, 2, 5], [0, 1, 2], 5),
        Path([0, 2], [0, 2], 2),
        Path([0, 2], [0, 1], 2),
        Path([0], [0], 2),
    ]


def test_stays_are_joined_in_any_order_and_across_cuts():
    paths = reference.from_stays(
        ["b", "a", "b", "b"], [4, 1, 0, 2], [6, 3, 2, 4], [1, 1, 0, 0], [-1, 2, -1, 1], [3, 0, 3, 3]
    )
    assert paths == [Path([1, 3], [1, 2], 3), Path([0, 4], [0, 1], 6, recruited=3)]


def test_inconsistent_histories_are_refused():
    with pytest.raises(ValueError, match="does not continue"):
        reference.from_stays([1, 1], [0, 3], [2, 4], [0, 1], [1, 2])
    with pytest.raises(ValueError, match="in order"):
        Path([0, 3], [0, 1], 2)
    with pytest.raises(ValueError, match="recruited after"):
        Path([0], [0], 2, recruited=3)


def test_two_moves_at_once_are_one_jump_and_no_visit():
    paths = [Path([0, 2, 2], [0, 1, 2], 2), Path([0], [0], 3)]
    close(reference.aj(paths, 0, [2])[0, 0], [1 / 2, 0, 1 / 2])
    close(reference.cumulative_incidence(paths, 1, [1, 2]), [0, 0])


def test_a_move_at_time_zero_counts_for_occupation_but_not_from_s():
    paths = [Path([0, 0], [0, 1], 4), Path([0], [0], 4)]
    close(reference.aj(paths, 0, [1])[0], np.eye(3))
    close(reference.state_occupation(paths, [0])[0], [1 / 2, 1 / 2, 0])
    close(reference.time_in_state(paths, 0, 4)[0], [2, 2, 0])


@pytest.mark.parametrize(
    ("method", "dead"),
    [("aj", 1 / 2), ("lm", 1), ("lmaj", 1), ("cs", 1 / 3), ("cs_pl", 1 / 3)],
)
def test_who_is_at_risk_under_truncation(method, dead):
    paths = [Path([0, 3], [0, 1], 3), Path([0], [0], 5, recruited=2), Path([0], [0], 5, 3)]
    p = getattr(reference, method)(paths, 1, [4], edges=ALIVE_DEAD)
    close(p[0, 0], [1 - dead, dead])


def test_cross_sectional_estimators_use_the_history_before_recruitment():
    paths = [
        Path([0, 1, 4], [0, 1, 2], 4, recruited=2),
        Path([0], [0], 6, recruited=2),
        Path([0, 3], [0, 1], 7, recruited=5),
    ]
    nan = np.nan
    close(
        reference.cs(paths, 0, [0, 1, 2, 4, 5, 9])[:, 0],
        np.array([[4, 0, 0], [nan, nan, 0], [2, 2, 0], [2, 0, 2], [1, 1, 2], [0, 2, 2]]) / 4,
        nan=True,
    )
    close(reference.cs_pl(paths, 0, [1, 4])[:, 0], [[1 / 2, 1 / 2, 0], [1 / 2, 0, 1 / 2]])


def test_tie_rules():
    # A constant regressor leaves the mean response, 1/2, for both subjects.
    paths = [Path([0, 1], [0, 1], 1), Path([0], [0], 1)]
    for ties, survival in {"grouped": 1 / 2, "sequential": (1 - 1 / 4) * (1 - 1 / 2)}.items():
        for estimator in (reference.paj, reference.plm, reference.plmaj):
            close(estimator(paths, 0, [1], edges=ALIVE_DEAD, ties=ties)[0, 0, 0], survival)
    with pytest.raises(ValueError, match="whole numbers"):
        reference.paj(paths, 0, [1], edges=ALIVE_DEAD, ties="sequential", weights=[0.5, 1])


def test_paj_repairs_its_output_but_not_its_recursion():
    # m0 is 1/2 throughout, so at time 1 an eighth leaves health while a quarter falls ill.
    paths = reference.illness_death([1, 2, 3], [1, 0, 1], [9, 2, 3], [0, 0, 1])
    p = reference.paj(paths, 0, [1, 3], weights=[1, 2, 1])
    close(p[:, 0], [[7 / 8, 1 / 8, 0], [7 / 24, 1 / 4, 11 / 24]])


def test_the_two_denominators_of_kmw():
    # Two of three are ill at s. One dies and has the weight 1/3; the other is censored last.
    paths = reference.illness_death([1, 1, 5], [1, 1, 0], [3, 6, 5], [1, 0, 0])
    close(reference.kmw(paths, 2, [4])[0, 1], [0, 1 / 2, 1 / 2])
    close(reference.kmw(paths, 2, [4], denominator="weights")[0, 1], [0, 0, 1])
    assert np.isnan(reference.kmw(paths, 4, [5], denominator="weights")[0, 1]).all()


def test_plmaj_refits_on_the_future_of_its_subsample():
    paths, edges = sample("reversible")
    future = []
    for path in paths:
        if path.state_at(6) == 1:
            k = np.searchsorted(path.times, 6, side="right") - 1
            future.append(Path(path.times[k:], path.states[k:], path.end))
    close(
        reference.plmaj(paths, 6, [9, 15], edges=edges)[:, 1],
        reference.paj(future, 6, [9, 15], edges=edges)[:, 1],
    )


@pytest.mark.parametrize(
    ("method", "data", "message"),
    [
        ("lm", "sir-cont", "progressive"),
        ("cs", "sir-cont", "progressive"),
        ("plm", "los", "single absorbing"),
        ("kmw", "los", "illness-death"),
        ("lm_variance", "los", "illness-death"),
    ],
)
def test_an_unsuitable_graph_is_refused(method, data, message):
    paths, edges = sample(data)
    with pytest.raises(ValueError, match=message):
        getattr(reference, method)(paths, 1, [2], edges=edges)


@pytest.mark.parametrize("method", ["kmw", "kmpw", "lin"])
def test_truncation_is_refused_where_it_cannot_be_corrected(method):
    with pytest.raises(ValueError, match="delayed entry"):
        getattr(reference, method)([Path([0], [0], 5, recruited=1)], 1, [2])
