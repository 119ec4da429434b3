"""Analyses agree with each other on ties, moves at one instant or at time 0, and delayed entry."""

import numpy as np
import pytest

import msmjax as msm
from msmjax import reference
from tests.compare import close
from tests.estimators.samples import awkward, both_forms, estimates

SEEDS = range(3)
DAYS = np.arange(9)
KINDS = [{}, {"late": True}]


def samples(**kind):
    for seed in SEEDS:
        data, paths = both_forms(awkward(seed, **kind))
        assert data.instant_moves
        assert ((data.stays.exit == 0) & (data.stays.target >= 0)).any()
        yield data, paths


@pytest.mark.parametrize(
    ("method", "kind"), [("aj", {}), ("aj", {"late": True}), ("lmaj", {}), ("kmw", {})]
)
def test_time_in_state_is_the_area_under_occupation(method, kind):
    for data, _ in samples(**kind):
        shares = estimates(data, msm.state_occupation, method=method, times=DAYS, by="arm")
        means = estimates(data, msm.time_in_state, method=method, horizon=len(DAYS), by="arm")
        areas = shares.groupby(["arm", "state"]).estimate.sum()
        close(means.query("from_state == 0").estimate, areas)


def test_a_move_at_time_zero_belongs_to_the_row_of_the_starting_state():
    for data, paths in samples(starts=(0, 1)):
        means = estimates(data, msm.time_in_state, horizon=len(DAYS))
        wanted = reference.time_in_state(paths, 0, len(DAYS))
        close(means.estimate, wanted[means.from_state, means.to_state])
        starts = np.bincount([path.states[0] for path in paths], minlength=3) / len(paths)
        close(starts @ wanted, reference.state_occupation(paths, DAYS).sum(axis=0))


def test_excess_stay_counts_the_moves_at_time_zero():
    for seed in SEEDS:
        frame = awkward(seed)
        first = ~frame.id.duplicated()
        later = frame.assign(entry=np.where(first, 0, frame.entry + 1), exit=frame.exit + 1)
        found, wanted = (estimates(both_forms(x)[0], msm.excess_stay) for x in (frame, later))
        close(found.estimate, wanted.estimate)


def test_without_censoring_incidence_is_the_table_of_moves():
    for seed in SEEDS:
        frame = awkward(seed)
        data, _ = both_forms(frame[frame.groupby("id").to.transform("last") == 2])
        assert data.instant_moves
        for state in (1, 2):
            found = estimates(data, msm.cumulative_incidence, state=state, times=[20])
            close(found.estimate * len(data), data.transition_counts()[state].sum())


@pytest.mark.parametrize("kind", KINDS)
def test_incidence_adds_up_the_hazard_of_entering(kind):
    for data, paths in samples(**kind):
        found = estimates(data, msm.cumulative_incidence, state=1, times=DAYS).estimate
        healthy = estimates(data, msm.state_occupation, times=DAYS).query("state == 0").estimate
        hazard = estimates(data, msm.cumulative_hazards, times=DAYS).query("to_state == 1").estimate
        close(np.diff(found), healthy.to_numpy()[:-1] * np.diff(hazard))
        close(found, reference.cumulative_incidence(paths, 1, DAYS))


@pytest.mark.parametrize("kind", [*KINDS, {"starts": (0, 1)}, {"late": True, "starts": (0, 1)}])
def test_pseudo_values_cover_everyone_and_average_to_the_estimate(kind):
    for data, _ in samples(**kind):
        with pytest.warns(msm.DataWarning) as caught:
            frame = msm.pseudo_values(data, times=[0, 5]).to_frame()
        assert any("can be biased" in str(w.message) for w in caught) == ("late" in kind)
        totals = frame.groupby(["id", "time"]).pseudo_value.sum()
        close(totals, np.ones(2 * len(data)))
        cells = frame.groupby(["from_state", "time", "to_state"], dropna=False)
        close(cells.pseudo_value.mean(), cells.estimate.first())
        # Without late entry, each of several starting states is a sample of its own.
        if kind != {"starts": (0, 1)}:
            shares = estimates(data, msm.state_occupation, times=[0, 5])
            close(cells.pseudo_value.mean(), shares.estimate)
