"""With `transitions=` the graph decides."""

import warnings

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from tests.data.advice import advised, moves, warned
from tests.data.samples import TEXTS, random_stays, read_text, records_of

GRAPH = ["new->a", "new->b", "a->both", "b->both", "new->end", "a->end", "both->end", "b->gone"]


def by_hand(times, end):
    """One subject's stays, from the time of each event that it had."""
    state, now, stays = "new", 0, []
    while onward := [move.partition("->")[2] for move in GRAPH if move.startswith(f"{state}->")]:
        later = [(times[x], x) for x in onward if x in times and times[x] >= now]
        time, target = min(later, default=(end, None))
        stays.append((now, time, state, target))
        if target is None:
            break
        state, now = target, time
    return stays


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_table_against_a_plain_loop(seed):
    rng, names = np.random.default_rng(seed), ["a", "b", "both", "end", "gone"]
    seen, time = rng.random((60, 5)) < 0.5, rng.random((60, 5))
    frame = pd.DataFrame(np.where(seen, time, 2), columns=[f"{x}_time" for x in names])
    frame = frame.join(pd.DataFrame(seen, columns=[f"{x}_status" for x in names]))
    expected = [
        stay
        for had, when in zip(seen, time, strict=True)
        for stay in by_hand({x: t for x, t, h in zip(names, when, had, strict=True) if h}, 2)
    ]
    n_unused = seen.sum() - sum(stay[3] is not None for stay in expected)
    with pytest.warns(msm.DataWarning, match=f"Left out {n_unused} events"):
        data = msm.read(frame.assign(follow_up=2), transitions=GRAPH)
    labels = [*data.states, None]
    assert [(*x[1:3], labels[x[3]], labels[x[4]]) for x in records_of(data.records)] == expected
    assert len(data.edges) == len(GRAPH)


def test_a_state_for_two_events_stands_for_the_second():
    text = "a_time,a,b_time,b,both_time,both,end_time,end,gone_time,gone\n2,1,5,1,5,1,9,0,9,0\n"
    data = read_text(text, transitions=GRAPH)
    assert moves(data) == {"new->a": 1, "a->both": 1, "both->censored": 1}


def test_follow_up_is_short_only_for_a_state_that_could_be_entered():
    header = "a_time,a,b_time,b,both_time,both,end_time,end,gone_time,gone\n"
    assert read_text(header + "2,1,4,0,9,0,9,0,9,0", transitions=GRAPH).stays.exit[-1] == 9
    text = header + "2,1,9,0,4,0,9,1,9,0"
    ends = [advised(text, "'both_time' ends", k, transitions=GRAPH).stays.exit[-1] for k in (0, 1)]
    assert ends == [4, 9]


@pytest.mark.parametrize("layout", ["wide", "long", "counting", "mstate", "p3state"])
def test_every_layout_ends_a_history_where_the_graph_does(layout):
    states = ["a", "b", "dead"]
    whole = msm.read(random_stays(0, {"a": ["b", "dead"], "b": ["dead"]}, size=30), states=states)
    text, counts = whole.to_frame(layout=layout).to_csv(index=False), moves(whole)
    options = {"states": states, "transitions": ["a->b", ("a", "dead")]}
    data, _ = warned(text, f"Left out {counts['b->dead']} ", **options)
    assert moves(data) == {move: n for move, n in counts.items() if move.startswith("a")}
    assert data.edges == ((0, 1), (0, 2))


def test_a_move_that_the_graph_lacks_is_refused():
    options = {"transitions": ["start->récidive", "récidive->death"]}
    data = advised(TEXTS["long"], r"start->death in line 5 \(subject A12\)", **options)
    assert moves(data) == moves(read_text(TEXTS["long"]))


def test_a_move_that_nobody_made_is_kept_and_names_the_start():
    text = "id,tstart,tstop,event\n1,0,1,ill\n2,0,2,dead\n3,0,3,0\n"
    data = read_text(text, transitions=["well->ill", "well->dead", "ill->dead"])
    assert data.states[0] == "well"
    assert len(data.edges) == 3


def test_visits_may_jump_over_a_state():
    text = "id,time,state\n1,0,1\n1,2,3\n2,0,1\n2,1,2\n2,3,2\n"
    data = read_text(text, transitions=["1->2", "2->3"])
    assert data.edges == ((0, 1), (1, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msm.MsmWarning)
        assert data.sample.graph.edges == ((0, 1), (0, 2), (1, 2))
    with pytest.raises(msm.DataError, match="1->3 in line 2"):
        read_text(text, transitions=["1->2", "2->1", "3->1"])


def test_a_later_event_is_advised_to_end_the_history_or_not():
    text = "relapse_time,relapse,death_time,death\n2,1,5,1\n4,0,4,1\n"
    options = {"absorbing": ["relapse", "death"]}
    ended, going_on = (advised(text, "goes on after", k, **options) for k in (0, 1))
    assert moves(ended) == {"start->relapse": 1, "start->death": 1}
    assert moves(going_on)["relapse->death"] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": ["start->deth"]}, "names 'deth'|'start', 'deth' without times"),
        ({"transitions": ["start"]}, "not a move"),
        ({"transitions": []}, "is empty|no state"),
        ({"transitions": ["start->récidive", "récidive->death"], "absorbing": "récidive"}, "rules"),
    ],
)
@pytest.mark.parametrize("layout", ["long", "wide"])
def test_bad_transitions(layout, options, message):
    with pytest.raises(msm.DataError, match=message):
        read_text(TEXTS[layout], **options)
