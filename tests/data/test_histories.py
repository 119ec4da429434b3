"""The conventions on time, and what Histories give to estimators and to people."""

import jax
import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from msmjax._data.times import merge_near_ties
from tests.data.samples import frame_of, random_stays, read_text, records_of

REVERSIBLE = {"a": ["b", "dead"], "b": ["a", "dead"]}
SUDDEN = "id,entry,exit,from,to\n1,0,2,a,b\n1,2,2,b,dead\n2,0,2,a,b\n2,2,2,b,cens\n3,0,3,a,cens\n"


def assert_same_sample(first, second):
    assert jax.tree.structure(first.sample) == jax.tree.structure(second.sample)
    jax.tree.map(np.testing.assert_array_equal, first.sample, second.sample)


@pytest.mark.parametrize("no_move", ["cens", "the same state"])
@pytest.mark.parametrize("seed", range(4))
def test_splitting_a_stay_changes_nothing(seed, no_move):
    whole = random_stays(seed, REVERSIBLE, late=True)
    cut = (whole["entry"] + whole["exit"]) / 2
    early = whole.assign(exit=cut, to="cens" if no_move == "cens" else whole["from"])
    data, split = msm.read(whole), msm.read(pd.concat([early, whole.assign(entry=cut)]))
    assert len(split.records.exit) == 2 * len(whole)
    assert_same_sample(split, data)
    assert repr(split) == repr(data)


@pytest.mark.parametrize("label", [str, lambda x: int(x[1:]), lambda x: 10**9 * int(x[1:])])
@pytest.mark.parametrize("seed", range(4))
def test_row_order_changes_nothing(seed, label):
    frame = random_stays(seed, {"a": ["b", "c"], "b": ["c", "dead"], "c": ["dead"]}, instant=True)
    frame["id"] = frame["id"].map(label)
    data, shuffled = msm.read(frame), msm.read(frame.sample(frac=1, random_state=seed))
    back = shuffled.select(pd.Index(shuffled.ids).get_indexer(data.ids))
    assert back.to_frame().equals(data.to_frame())


def test_times_that_differ_by_rounding_are_one_time():
    frame = pd.DataFrame(
        {"time1": [0.1 + 0.2, 0.3, 0.3000001], "event1": 1, "Stime": [0.3, 1, 1], "event": 1}
    )
    assert msm.read(frame).records.exit.tolist() == [0.3, 0.3, 1, 0.3000001, 1]
    with pytest.raises(msm.DataError, match="'Stime' is before 'time1' in row 0"):
        msm.read(frame, time_tolerance=0)


def test_unmerged_times_are_ranked_to_the_last_bit():
    times = [np.nextafter(1, 2), 1, -0.0, 0.0, 1]
    data = msm.read(pd.DataFrame({"tstop": times, "event": [1, 1, 0, 1, 0]}), time_tolerance=0)
    assert data.sample.stays[0].exit_slot.tolist() == [3, 2, 1, 1, 2]


def test_rounding_leaves_no_gap_between_rows():
    frame = frame_of("long")
    data = msm.read(frame.assign(entry=frame["entry"] * (1 + 1e-9)))
    assert_same_sample(data, msm.read(frame))


def test_days_and_years_have_the_same_ties():
    days = msm.datasets.colon()
    years = days.assign(time1=days["time1"] / 365.25, Stime=days["Stime"] / 7 / (365.25 / 7))
    assert (years["time1"] != years["Stime"]).sum() > (days["time1"] != days["Stime"]).sum()
    for state, stays in msm.read(days).sample.stays.items():
        np.testing.assert_array_equal(
            msm.read(years).sample.stays[state].exit_slot, stays.exit_slot
        )


@pytest.mark.parametrize("size", [1000, 250_000])
def test_merging_agrees_with_a_plain_loop(size):
    times = np.random.default_rng(0).choice(np.random.default_rng(1).random(size), size)
    tolerance, home, previous = 1 / size, {}, -1.0
    for time in np.unique(times).tolist():
        home[time] = home[previous] if previous >= time * (1 - tolerance) else time
        previous = time
    assert len(set(home.values())) < len(home)
    assert merge_near_ties(times, tolerance).tolist() == [home[time] for time in times.tolist()]


def test_two_moves_at_one_instant_are_kept_and_seen_as_one_jump():
    data = read_text(SUDDEN)
    assert len(data.records.exit) == 5
    assert records_of(data.stays) == [(0, 0, 2, 0, 2), (1, 0, 2, 0, 1), (2, 0, 3, 0, -1)]
    assert data.instant_moves == 1
    assert set(data.stay_edges) - set(data.edges) == {(0, 2)}


def test_the_other_rules_for_one_instant():
    assert read_text(SUDDEN, same_time=0.5).stays.exit.tolist() == [2, 2.5, 2, 3]
    with pytest.warns(msm.DataWarning, match=r"Dropped 1 subject .*line 3 \(subject 1\)"):
        assert read_text(SUDDEN, same_time="drop").ids.tolist() == [2, 3]
    with pytest.raises(msm.DataError, match=r"twice at one instant in line 3 \(subject 1\)"):
        read_text(SUDDEN, same_time="error")


def test_a_delay_may_not_pass_the_next_move():
    text = "id,time,from,to\n1,2,a,b\n1,2,b,c\n1,3,c,dead\n"
    assert read_text(text, same_time=0.5).stays.entry.tolist() == [0, 2, 2.5]
    with pytest.raises(msm.DataError, match="does not put the moves in order"):
        read_text(text, same_time=1)


def test_a_count_is_repeated_rows_and_a_weight_is_not():
    frame, repeats = frame_of("illness-death").drop(columns="id"), [2, 0, 3, 1]
    counted = msm.read(frame.assign(count=repeats, weight=0.5))
    repeated = msm.read(frame.loc[frame.index.repeat(repeats)])
    assert counted.transition_counts().equals(repeated.transition_counts())
    assert counted.sample.weight.tolist() == [1, 0, 1.5, 0.5]


@pytest.mark.parametrize(
    ("sampling", "late", "truncation"),
    [("complete", False, 0), ("truncated", False, 0.25), ("delayed", True, 0)],
)
def test_the_sample_holds_every_stay_by_the_rank_of_its_times(sampling, late, truncation):
    data = msm.read(random_stays(0, REVERSIBLE, late=late).assign(truncation=truncation))
    sample, found = data.sample, []
    assert sample.sampling == sampling
    grid = np.maximum(sample.grid, 0)
    for state, stays in sample.stays.items():
        targets = np.array([-1, *sample.graph.destinations(state)])[stays.ending]
        times = grid[stays.entry_slot], grid[stays.exit_slot]
        found += records_of([stays.subject, *times, np.full(len(targets), state), targets])
    assert sorted(found) == records_of(data.stays)
    entered = data.to_frame().groupby("id", sort=False)["entry"].min()
    np.testing.assert_array_equal(grid[sample.recruited_slot], np.maximum(entered, truncation))


def test_histories_do_not_follow_later_edits_of_the_frame():
    frame = frame_of("long")
    data = msm.read(frame)
    before = data.to_frame()
    frame.loc[0, ["exit", "age"]] = 1.0
    assert data.to_frame().equals(before)


def test_printing_shows_the_graph_and_keeps_labels_as_text():
    data = msm.read(frame_of("illness-death"), states=["well", "<b>=1+1", "dead"])
    assert "well -> <b>=1+1, dead; <b>=1+1 -> dead" in repr(data)
    assert data.transition_counts().to_string() in repr(data)
    assert "<b>" not in data._repr_html_()
    assert "&lt;b&gt;=1+1" in data._repr_html_()


@pytest.mark.parametrize(
    ("name", "size", "first_row"),
    [
        ("colon", 929, [0, 468, 38, 423]),
        ("heart", 103, [0, 69, 30, 4]),
        ("bladder", 85, [0, 47, 0, 38]),
        # As survival::survcheck counts them.
        ("myeloid", 646, [0, 13, 443, 106, 55, 29]),
    ],
)
def test_bundled_data(name, size, first_row):
    data = msm.read(getattr(msm.datasets, name)())
    assert (len(data), data.instant_moves) == (size, 0)
    assert sorted(data.transition_counts().iloc[0]) == sorted(first_row)
