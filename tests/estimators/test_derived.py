"""Derived quantities against the reference, and their messages."""

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from msmjax import reference
from tests.compare import close
from tests.estimators.samples import (
    BRANCHING,
    ILLNESS_DEATH_SAMPLES,
    REVERSIBLE,
    TIMES,
    assert_matches,
    both_forms,
    estimates,
    quietly,
    table,
    tied,
    walks,
)

OTHER_GRAPHS = [
    walks(0, REVERSIBLE, 90, starts=(0, 1), late="entry"),
    walks(1, BRANCHING, 90, late="truncation"),
]


def samples(*frames):
    for frame in (*ILLNESS_DEATH_SAMPLES.values(), *frames):
        with quietly():
            forms = both_forms(frame)
        yield forms


def test_cumulative_hazards():
    for data, paths in samples(*OTHER_GRAPHS):
        found = estimates(data, msm.cumulative_hazards, s=2, times=TIMES)
        wanted = reference.nelson_aalen(paths, 2, TIMES, edges=data.edges)
        close(found.estimate, wanted[:, *zip(*data.edges, strict=True)].ravel())


def test_state_occupation():
    for data, paths in samples(*OTHER_GRAPHS):
        found = estimates(data, msm.state_occupation, times=[0, *TIMES])
        wanted = reference.state_occupation(paths, [0, *TIMES], edges=data.edges)
        close(found.estimate, wanted.ravel())


def test_cumulative_incidence():
    for data, paths in samples(*OTHER_GRAPHS):
        found = estimates(data, msm.cumulative_incidence, state=data.states[1], times=TIMES)
        close(found.estimate, reference.cumulative_incidence(paths, 1, TIMES, edges=data.edges))


def test_a_visit_of_no_length_is_no_entry():
    rows = [(1, 0, 2, "a", "b"), (1, 2, 2, "b", "c"), (2, 0, 3, "a", "c"), (3, 0, 4, "a", "b")]
    frame = pd.DataFrame(
        [*rows, (3, 4, 5, "b", "c")], columns=["id", "entry", "exit", "from", "to"]
    )
    found = estimates(frame, msm.cumulative_incidence, state="b", times=[2, 9])
    close(found.estimate, [0, 1 / 3])
    assert found.at_risk.tolist() == [3, 0]


def test_time_in_state():
    horizons = [2, 4.5, 7, 30]
    for data, paths in samples(OTHER_GRAPHS[0]):
        found = estimates(data, msm.time_in_state, s=2, horizon=horizons)
        wanted = [reference.time_in_state(paths, 2, t, edges=data.edges) for t in horizons]
        assert_matches(found, data, horizons, np.array(wanted), axis="horizon")


def test_time_in_state_is_the_area_under_any_method():
    options = {"method": "kmw", "s": 2}
    curves = estimates(tied(1, 120), times=np.arange(2, 9), **options)
    found = estimates(tied(1, 120), msm.time_in_state, horizon=9, **options)
    close(found.estimate, curves.groupby(["from_state", "to_state"]).estimate.sum())


def test_excess_stay():
    for data, paths in samples():
        found = estimates(data, msm.excess_stay).set_index("weighting").estimate
        # A weighting by one first move does not exist if nobody makes that move.
        moved_to = {path.states[1] for path in paths if len(path.states) > 1}
        absent = {"all": False, "intermediate": 1 not in moved_to, "other": 2 not in moved_to}
        for weighting, nan in absent.items():
            wanted = reference.excess_stay(paths, weighting=weighting)
            close(found.get(weighting, np.nan), wanted, nan=nan)


def test_occupation_from_one_state_has_greenwood_errors():
    colon = msm.datasets.colon()
    found = estimates(colon, msm.state_occupation, times=[730], se="auto")
    wanted = estimates(colon, times=[730], se="plug-in").query("from_state == 1")
    close(found[["estimate", "std_error"]], wanted[["estimate", "std_error"]])


@pytest.mark.parametrize(
    ("function", "options", "panels"),
    [
        (msm.cumulative_hazards, {}, 3),
        (msm.state_occupation, {}, 2),
        (msm.cumulative_incidence, {"state": 2}, 1),
        (msm.time_in_state, {"horizon": [700, 1400]}, 5),
        (msm.excess_stay, {}, 3),
    ],
)
def test_groups_limits_and_plots(function, options, panels):
    with quietly():
        fit = function(msm.datasets.colon(), by="sex", n_boot=60, **options)
    frame = fit.to_frame()
    assert frame.sex.nunique() == 2
    assert ((frame.lower < frame.estimate) & (frame.estimate < frame.upper)).mean() > 0.9
    assert len(fit.plot().axes) == panels


def test_messages():
    colon = msm.datasets.colon()
    with pytest.raises(msm.DataError, match=r"state=1 is not a state that can be .* 2, 3"):
        msm.cumulative_incidence(colon, state=1)
    with pytest.raises(msm.DataError, match="one intermediate state"):
        msm.excess_stay(both_forms(OTHER_GRAPHS[0])[0])
    with pytest.raises(msm.DataError, match="horizon = 100 lies before s = 200"):
        msm.time_in_state(colon, s=200, horizon=100)
    with pytest.warns(msm.RangeWarning, match="horizon 9000 is past the follow-up"):
        msm.time_in_state(colon, horizon=9000, se=None)
    with pytest.raises(TypeError, match="Unknown option 'layout'"):
        msm.cumulative_hazards(colon, layout="long")


def test_a_prevalent_cohort_starts_where_its_histories_do():
    frame = table((1, 1, 6, 1), (4, 1, 7, 0), (5, 1, 5, 1)).assign(truncation=[2, 1, 3])
    close(estimates(frame, msm.state_occupation, times=[0]).estimate, [1, 0, 0])
    with pytest.raises(msm.DataError, match=r"stops on entering state 2\. Method 'cs' cannot"):
        msm.cumulative_incidence(frame, state=2, method="cs")


def test_a_state_in_which_nobody_is_followed_is_pointed_out():
    for function in (msm.transition_probabilities, msm.excess_stay):
        with pytest.warns(msm.MsmWarning) as caught:
            function(ILLNESS_DEATH_SAMPLES["nobody ill"], se=None)
        assert "Nobody is followed in state 2 after time 0" in str(caught[0].message)
