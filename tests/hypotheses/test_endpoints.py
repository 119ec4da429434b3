"""A sample that is stopped at an end point, against each subject's own history."""

import numpy as np
import pytest

import msmjax as msm
from msmjax._backend.active import computing
from msmjax._backend.threads import on_host
from msmjax._core.endpoints import first_entry, stopped
from msmjax._core.graph import ILLNESS_DEATH, Graph
from msmjax._core.risk import state_counts
from msmjax._inference.cohort import Cohort
from tests.compare import close
from tests.estimators.samples import BRANCHING, REVERSIBLE, awkward, both_forms, quietly, walks
from tests.hypotheses.cases import COLON, jit_quickly

FRAMES = {
    "cycles": walks(1, REVERSIBLE, starts=(0, 1)),
    "branches": walks(2, BRANCHING),
    "delayed entry": walks(3, BRANCHING, late="entry"),
    "truncation": walks(4, REVERSIBLE, late="truncation"),
    "moves at time 0": awkward(5),
}
SETS = [(0,), (1,), (2,), (1, 2), (0, 1)]


def history_until(data, subject, states):
    """The subject's stays as (entry, exit, source, target), up to the first entry to `states`."""
    own = data.stays.subject == subject
    kept = []
    for stay in zip(*(column[own].tolist() for column in data.stays[1:]), strict=True):
        if stay[2] in states:
            break
        kept.append(stay)
        if stay[3] in states:
            break
    return kept


def stays_of(sample, subject):
    """The same from a sample, with the marks of the last stay."""
    found = []
    for state, stays in sample.stays.items():
        targets = [-1, *sample.graph.destinations(state)]
        for k in np.flatnonzero(stays.present & (stays.subject == subject)):
            assert sample.grid[stays.exit_slot[k]] == stays.exit[k]
            assert max(sample.grid[stays.entry_slot[k]], 0) == stays.entry[k]
            stay = stays.entry[k], stays.exit[k], state, targets[stays.ending[k]]
            found.append((stay, stays.last[k]))
    return sorted(found)


@pytest.mark.parametrize("states", SETS, ids=str)
@pytest.mark.parametrize("name", FRAMES)
def test_every_history_ends_at_its_first_entry(name, states):
    with quietly():
        data = both_forms(FRAMES[name])[0]
    with computing("numpy"):
        cut, competing = stopped(data.ranked, states), first_entry(data.ranked, states)
    assert cut.graph.edges == tuple(edge for edge in data.graph.edges if edge[0] not in states)
    for subject in range(len(data)):
        stays = history_until(data, subject, states)
        assert stays_of(cut, subject) == [(stay, stay is stays[-1]) for stay in stays]
        whole = []
        if stays:
            target = stays[-1][3]
            ending = 1 if target in states else 2 if target in data.graph.absorbing else -1
            whole = [((stays[0][0], stays[-1][1], 0, ending), True)]
        assert stays_of(competing, subject) == whole
    assert competing.sampling == data.ranked.sampling
    np.testing.assert_array_equal(competing.recruited_slot, data.ranked.recruited_slot)


@pytest.mark.parametrize(("states", "competes"), [([1], True), ([2], False), ([1, 2], False)])
def test_the_graph_has_a_competing_state_only_if_one_can_come_first(states, competes):
    sample = msm.read(COLON).ranked
    assert sample.graph == ILLNESS_DEATH
    with computing("numpy"):
        graph = first_entry(sample, states).graph
    assert graph == (Graph(3, ((0, 1), (0, 2))) if competes else Graph(2, ((0, 1),)))


def test_changing_weights_follow_the_history():
    frame = walks(6, BRANCHING)
    frame["weight"] = np.random.default_rng(0).uniform(0.5, 2, len(frame))
    data = both_forms(frame)[0]
    with computing("numpy"):
        sample = first_entry(data.ranked, [3])
        counts = state_counts(sample, 0, sample.weight[:, None])
    times = sample.grid[1:, None]
    inside = (frame.entry.to_numpy() < times) & (times <= frame.exit.to_numpy())
    close(counts.at_risk[1:, 0], inside @ frame.weight)
    for ending, target in ((1, 3), (2, 4)):
        moves = (times == frame.exit.to_numpy()) @ (frame.weight * (frame.to == target))
        close(counts.endings[ending][1:, 0], moves)


def test_a_padded_sample_under_jit_gives_what_numpy_gives():
    with computing("jax"):
        sample = Cohort(both_forms(FRAMES["truncation"])[0]).sample
        traced = on_host(jit_quickly(lambda x: (stopped(x, [1]), first_entry(x, [1])))(sample))
    with computing("numpy"):
        assert traced == (stopped(sample, [1]), first_entry(sample, [1]))
    assert not traced[1].stays[0].present[sample.weight == 0].any()
    assert (sample.weight == 0).sum() > 100
