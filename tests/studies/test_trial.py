import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import msmjax as msm
from msmjax import scenarios as sc
from msmjax.scenarios._cut_off import _smallest
from tests.compare import close

RATES = {"control": (0.6, 0.2, 0.8), "treated": (0.3, 0.2, 1.2)}
MOVES = [(1, 2), (1, 3), (2, 3)]
ARMS = {label: sc.Markov(dict(zip(MOVES, own, strict=True))) for label, own in RATES.items()}
N = 301
FIELDS = ["subject", "source", "target", "exit"]


def trial(**options):
    usual = {"allocation": (1, 2), "accrual": 3, "dropout": 0.1, "endpoint": [2, 3]}
    return sc.Trial(ARMS, **usual | options)


def draw(replicate=0, **options):
    return msm.simulate(trial(**options), n=N, replicate=replicate)


def progressions(data):
    """The calendar times of the end point."""
    stays = data.stays
    seen = (stays.source == 0) & (stays.target > 0)
    return np.sort(data.covariates["recruited"].to_numpy()[stays.subject[seen]] + stays.exit[seen])


def test_exactly_the_events_asked_for_are_seen():
    rounded_away = 0
    for replicate in range(60):
        data = draw(replicate, events=(events := 1 + 3 * replicate))
        calendar, cutoff = progressions(data), data.covariates["cutoff"][0]
        assert len(calendar) == events
        assert calendar[-1] == cutoff
        recruited = data.covariates["recruited"].to_numpy()[data.stays.subject]
        exits = data.stays.exit
        rounded_away += ((recruited + exits == cutoff) & (exits > cutoff - recruited)).any()
    assert rounded_away > 5


def test_bisection_finds_each_rank_among_ties_and_neighbours(x64):
    times = np.array([3, np.inf, 0, 1, np.nextafter(1, 2), 1, 1e-300, 1e300, np.inf])
    found = jax.jit(jax.vmap(_smallest, (None, 0)))(times, np.arange(1.0, 11))
    assert found.tolist() == [*np.sort(times), np.inf]


def test_the_cut_off_changes_nothing_but_the_follow_up():
    everything = draw(events=N + 1)
    calendar = progressions(everything)
    recruited = everything.covariates["recruited"].to_numpy()
    ends = recruited[everything.stays.subject] + everything.stays.exit
    assert everything.covariates["cutoff"][0] == ends.max()
    for rule, cutoff in [
        ({"events": 50}, calendar[49]),
        ({"events": 50, "duration": 9}, calendar[49]),
        ({"events": 200, "duration": 2}, 2),
        ({"duration": 2, "endpoint": None}, 2),
    ]:
        data = draw(**rule)
        close(data.covariates["cutoff"], cutoff)
        close(data.covariates["recruited"], recruited)
        close(progressions(data), calendar[calendar <= cutoff])
        late = recruited[data.stays.subject] > cutoff
        assert late.any()
        assert (data.stays.exit[late] == 0).all()
        assert (data.stays.target[late] == -1).all()
        assert (recruited[data.stays.subject] + data.stays.exit)[~late].max() <= cutoff + 1e-12


def test_those_not_yet_recruited_change_no_analysis():
    data = draw(events=80)
    frame = data.to_frame()
    recruited = msm.read(frame[frame["recruited"] <= frame["cutoff"]])
    assert len(recruited) < 0.8 * N
    for analysis in [
        lambda data: msm.state_occupation(data, times=[0.5, 1], by="arm"),
        lambda data: msm.transition_probabilities(data, s=0, times=[0.5, 1], se="influence"),
        lambda data: msm.time_in_state(data, horizon=1, se="influence"),
        lambda data: msm.cox(data, "arm"),
        lambda data: msm.homogeneous_markov(data, "arm"),
    ]:
        ours, theirs = (analysis(own).to_frame() for own in (data, recruited))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-8)


def test_allocation_accrual_and_dropout():
    sets = [draw(replicate, events=N + 1) for replicate in range(20)]
    assert sets[0].covariates["arm"].value_counts(sort=False).tolist() == [100, 201]
    three = sc.Trial(ARMS | {"c": ARMS["control"]}, allocation={"c": 2, "control": 1, "treated": 1})
    assert [three.sizes(n) for n in (4, 5, 7)] == [(1, 1, 2), (1, 1, 3), (2, 2, 3)]
    recruited = np.concatenate([data.covariates["recruited"] for data in sets])
    assert stats.kstest(recruited, stats.uniform(0, 3).cdf).pvalue > 0.001
    stays = pd.concat([pd.DataFrame({k: getattr(d.stays, k) for k in FIELDS}) for d in sets])
    for own, (ill, dead, _) in [
        (stays.subject < 100, RATES["control"]),
        (stays.subject >= 100, RATES["treated"]),
    ]:
        first = stays[own & (stays.source == 0)]
        expected = np.array([0.1, ill, dead]) * first.exit.sum()
        counts = first.target.value_counts().sort_index().to_numpy()
        assert (np.abs(counts - expected) < 4 * np.sqrt(expected)).all()


def test_arms_keep_their_graphs_covariates_and_censoring():
    cycle = sc.Markov({(1, 2): 1, (2, 1): 1, (2, 3): 1}, censoring=sc.Fixed(1), max_moves=12)
    cured = sc.CoxMarkov({(1, 3): sc.Gompertz(-1, 1)}, {}, states=[1, 2, 3])
    scenario = sc.Trial({"a": cycle, "b": cured}, events=1000)
    assert scenario.edges == ((0, 1), (0, 2), (1, 0), (1, 2))
    data = msm.simulate(scenario, n=200)
    stays, first = data.stays, data.stays.subject < 100
    assert stays.exit[first].max() == 1
    assert set(stays.target[first]) == {-1, 0, 1, 2}
    assert set(stays.target[~first]) == {-1, 2}
    close(stays.exit[~first & (stays.target < 0)], stays.exit[stays.target > 0].max())
    assert data.covariates["x"].isna().tolist() == [True] * 100 + [False] * 100


def test_an_arm_that_runs_out_of_moves_is_not_hidden_by_another():
    arms = {
        k: sc.Markov({(1, 2): rate, (2, 1): rate}, max_moves=k) for k, rate in [(2, 9), (9, 0.1)]
    }
    with pytest.raises(ValueError, match="max_moves"):
        msm.simulate(sc.Trial(arms, duration=1), n=20)


def test_the_truth_of_an_arm_and_of_the_mixture(x64):
    def exact(label, t):
        ill, dead, later = RATES[label]
        return expm(t * np.array([[-ill - dead, ill, dead], [0, -later, later], [0, 0, 0]]))

    scenario = trial(events=9)
    close(scenario.truth(0.5, [2.0], arm="treated")[0], exact("treated", 1.5))
    for s in (0, 0.5):
        mass = np.array([exact(label, s)[0] if s else np.ones(3) for label in RATES]) * [[1], [2]]
        joint = sum(m[:, None] * exact(k, 2 - s) for m, k in zip(mass, RATES, strict=True))
        close(scenario.truth(s, [2.0])[0], joint / mass.sum(axis=0)[:, None])
    with pytest.raises(ValueError, match="'control', 'treated'"):
        scenario.truth(0, [1.0], arm=1)
    with pytest.raises(NotImplementedError, match="given x"):
        scenario.truth(0, [1.0], arm="treated", x=1)


def test_the_truth_passes_covariates_on(x64):
    arms = {p: sc.CoxMarkov({(1, 2): 1}, {(1, 2): np.log(2)}, covariate=p) for p in (0.2, 0.6)}
    close(sc.Trial(arms).truth(0, [1.0], arm=0.6, x=1)[0, 0, 0], np.exp(-2))
    with pytest.raises(NotImplementedError, match="differs between arms"):
        sc.Trial(arms).truth(0, [1.0], x=1)


def test_a_wrapper_passes_on_categories_and_checks():
    assert sc.PrevalentCohort(trial(events=9)).categories == {"arm": ("control", "treated")}
    wrong = sc.Intensities({(1, 2): lambda time, duration, x: jnp.ones(2)})
    with pytest.raises(ValueError, match="In the arm 'a': The hazard of the move 1 -> 2"):
        sc.PrevalentCohort(sc.Trial({"a": wrong})).check()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sc.Trial(list(ARMS.values())), "map labels"),
        (lambda: sc.Trial(ARMS | {"c": sc.Markov({(1, 2): 1})}), "'c' has the states"),
        (lambda: sc.Trial(ARMS, allocation=(1, 0)), "allocation"),
        (lambda: sc.Trial(ARMS, allocation={"control": 1, "other": 1}), "allocation"),
        (lambda: sc.Trial(ARMS, accrual=-1), "length of time"),
        (lambda: sc.Trial(ARMS, accrual=sc.Normal()), "can be negative"),
        (lambda: sc.Trial(ARMS, dropout="a"), "a rate"),
        (lambda: sc.Trial(ARMS, duration=0), "duration=0"),
        (lambda: sc.Trial(ARMS, events=2.5), "whole number"),
        (lambda: sc.Trial(ARMS, endpoint=3), "events="),
        (lambda: sc.Trial(ARMS, events=5, endpoint=1), "can be entered"),
        (lambda: sc.Trial({"a": sc.Markov({(1, 2): 1, (2, 1): 1})}, events=5), "can be entered"),
        (lambda: msm.simulate(sc.Trial(ARMS), n=1), "'treated' empty"),
        (lambda: msm.simulate(sc.Trial({"a": sc.PrevalentCohort()}), n=5), "truncated"),
        (lambda: msm.simulate(sc.Trial({"a": sc.Trial(ARMS)}), n=5), "covariate 'arm'"),
    ],
)
def test_bad_trials_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
