"""The parts of the sweeps, each against the general code that it stands in for."""

from itertools import product

import numpy as np
import pytest

import msmjax as msm
from msmjax._backend.active import computing
from msmjax._backend.module import with_fields
from msmjax._backend.threads import on_host
from msmjax._core.graph import ILLNESS_DEATH
from msmjax._core.paths import Paths, each_step
from msmjax._core.statistic import FitStatus
from msmjax._estimators.presmoothing import Regression
from msmjax._studies import programs
from msmjax._studies.fast import marks, side_by_side
from msmjax._studies.fast.marks import ABSENT, EVENT, FALLS_ILL, LAST, SECOND, Locator
from tests.compare import close
from tests.studies.cases import study
from tests.watching import calls_of


def exits_of(times, states, censoring, start=0, spare=0):
    """Of data sets on the first axis."""
    fields = {"times": times, "states": states, "censoring": censoring, "start": start}
    shapes = times.shape, times.shape, censoring.shape, censoring.shape
    with computing("numpy"):
        fields = dict(zip(fields, map(np.broadcast_to, fields.values(), shapes), strict=True))
        paths = with_fields(Paths([[1.0]], 2), **fields)
        return marks.exits_of(paths, censoring.shape[1] + spare)


def random_exits(n_data, n, spare=0):
    random = np.random.default_rng(n)
    times = random.exponential(size=(n_data, 2, n)).cumsum(axis=1)
    times[:, 1] = np.where(random.random((n_data, n)) < 0.3, times[:, 0], times[:, 1])
    return exits_of(times, [[1], [2]], random.uniform(0, 3, (n_data, n)), spare=spare)


@pytest.mark.parametrize("n_moves", [1, 2, 3])
def test_exits_are_the_stays_of_every_kind_of_history(n_moves):
    values, codes = [-1, 0, 1, 2, np.inf, np.nan], [0, 1, 2, 3]
    cases = np.array([*product(values, values, values, codes, codes, [0, 1])]).T
    times, states = cases[[0, 1, 1][:n_moves]], cases[[3, 4, 4][:n_moves]].astype(np.int32)
    end, start = cases[2], cases[5].astype(np.int32)
    with computing("numpy"):
        paths = Paths(times, states, censoring=end, start=start)
        (first, second), faults = each_step(paths, ILLNESS_DEATH)
    key, time = (x[0] for x in exits_of(times[None], states[None], end[None], start[None]))
    usual = key[0] >= 0
    assert not (usual & ((faults != 0) | (start != 0))).any()
    possible = (states[0] > 0) & (states[1:] == 2).all(axis=0)
    assert usual[possible & (faults == 0) & (start == 0)].all()
    kinds = (
        EVENT * (first.target >= 0) + FALLS_ILL * (first.target == 1) + LAST * ~second.present,
        second.present * (EVENT * (second.target >= 0) + SECOND + LAST),
    )
    close((key & 15)[:, usual], np.array(kinds)[:, usual], 0)
    close(
        time[:, usual],
        np.array([first.exit, np.where(second.present, second.exit, 0)])[:, usual],
        0,
    )
    assert len(np.unique((key & 15)[:, usual])) >= 6


@pytest.mark.parametrize(
    "asked",
    [
        [[0, 0, 0]],
        [[0.5, 0.5, 1, 9], [1, 1, 2, np.inf]],
        [np.append(0, np.geomspace(1e-300, 1e300, 50))],
        [1 + 1e-3 * np.arange(900), np.linspace(0, 4, 900)],
    ],
)
def test_times_are_located_as_by_counting(asked):
    exits, asked = random_exits(6, 40, spare=3), np.array(asked, float)
    found, irregular = Locator(asked, 43).marks(exits)
    times = np.where(exits.key == ABSENT, np.nan, exits.time).reshape(6, -1)
    close(found.place, 6 * (times <= asked[..., None, None]).sum(axis=3) + np.arange(6), 0)
    (in_order,) = found.look_up(tuple(exits.time.swapaxes(0, 1)))
    for own, ours in zip(times, in_order.T, strict=True):
        expected = np.sort(own[~np.isnan(own)])
        close(ours[1 : len(expected) + 1], expected, 0)
    assert not irregular.any()


def test_times_too_close_to_be_ordered_make_a_data_set_irregular():
    times = [[1.5, 2.5], [1.5, 1.5 + 1e-15], [1.5, 2 + 1e-15], [1.5, 2.0], [1.5, np.nan]]
    # Equal times in neighbouring data sets are no tie.
    times += [[0.5, 1.0], [1.0, 1.5]]
    exits = exits_of(np.array(times)[:, None], 2, np.full((7, 2), 9.0))
    irregular = Locator(np.array([[0.0, 2.0]]), 2).marks(exits)[1]
    assert irregular.tolist() == [False, True, True, True, True, False, False]


def test_logistic_fits_are_the_general_ones_with_their_status(optimised):
    seen = 0
    for n, model in product([2, 20], ["m0", "m1", "m2"]):
        exits = random_exits(8, n, spare=20 - n)
        with computing():
            fitted, status = on_host(side_by_side.logistic_in_each(exits, model))
        for k, (key, time) in enumerate(zip(*exits, strict=True)):
            kind = key[int(model == "m1")] & 15
            member = kind & LAST > 0 if model == "m2" else kind > 0
            event = kind & (EVENT | FALLS_ILL * (model == "m2")) == EVENT
            regressors, weights = time[: 1 + (model == "m1")].T, member.astype(float)
            with computing("numpy"):
                problem = Regression(
                    regressors, event.astype(int), weights[:, None], weights, model
                )
                expected = msm.Logistic().fit(problem)
            close(fitted[k], member * expected[0][:, 0], 1e-10)
            assert status[k] == expected[1][0]
            seen |= status[k]
    assert seen == ~FitStatus.NOT_CONVERGED


def test_methods_share_their_logistic_fits(optimised, monkeypatch):
    weights = {"method": "kmpw", "denominator": "weights"}
    methods = {"paj": "paj", "kmpw": weights}
    study(methods=methods, replicates=8)
    fits, general = (
        calls_of(monkeypatch, side_by_side, "_logistic"),
        calls_of(monkeypatch, programs, "estimate"),
    )
    study(methods=methods, replicates=8)
    assert len(fits) == 3
    assert not general
