import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import msmjax as msm
from msmjax import scenarios as sc

N = 100_000
CYCLE = {(1, 2): sc.Weibull(1.5, 1), (2, 1): sc.Weibull(0.7, 2), (2, 3): sc.Weibull(2, 1.5)}
POPULATIONS = {
    "copula": sc.CopulaIllnessDeath(theta=1),
    "weibull gaps": sc.CopulaIllnessDeath(gaps=sc.BivariateWeibull(shape=(0.8, 2), scale=1)),
    "latent": sc.LatentTimes(illness=sc.Weibull(2, 1), death_after_illness=sc.Weibull(0.6, 1)),
    "onset": sc.OnsetDependent(),
    "markov": sc.Markov(CYCLE, censoring=sc.Fixed(3), max_moves=16),
    "semi-markov": sc.SemiMarkov(CYCLE, censoring=sc.Fixed(3), max_moves=16),
}


def truth(scenario, s, times):
    with jax.enable_x64(True):
        return np.asarray(eqx.filter_jit(scenario.truth)(np.asarray(s), np.asarray(times)))


def state_at(data, t):
    stays, state = data.stays, np.full(len(data), 2)
    inside = (stays.entry <= t) & (t < stays.exit)
    state[stays.subject[inside]] = stays.source[inside]
    return state


@pytest.mark.parametrize("name", POPULATIONS)
def test_truth_agrees_with_a_large_uncensored_sample(name):
    scenario, times = POPULATIONS[name], [0.5, 0.9, 2.0]
    data = msm.simulate(scenario, n=N)
    for s in (0.0, 0.5):
        true = truth(scenario, s, times)
        np.testing.assert_allclose(true.sum(axis=2), 1, atol=1e-12)
        for h in np.unique(state_at(data, s)):
            rows = np.array([state_at(data, t)[state_at(data, s) == h] for t in times])
            seen = (rows[:, :, None] == np.arange(3)).mean(axis=1)
            error = np.sqrt(np.abs(true[:, h] * (1 - true[:, h])) / rows.shape[1])
            assert (np.abs(seen - true[:, h]) <= 4 * error + 1e-9).all()


def test_markov_truth_solves_the_forward_equation():
    def forward(t, p):
        rates = np.zeros((3, 3))
        for (h, j), law in CYCLE.items():
            rates[h - 1, j - 1] = law.shape / law.scale * (t / law.scale) ** (law.shape - 1)
        return (p.reshape(3, 3) @ (rates - np.diag(rates.sum(axis=1)))).ravel()

    times = [0.5, 0.9, 2.0]
    solved = solve_ivp(forward, (0.1, 2), np.eye(3).ravel(), t_eval=times, rtol=1e-11, atol=1e-12)
    expected = solved.y.T.reshape(3, 3, 3)
    np.testing.assert_allclose(truth(POPULATIONS["markov"], 0.1, times), expected, atol=1e-6)


def test_semi_markov_truth_agrees_with_quadrature():
    latent, times = POPULATIONS["latent"], [0.5, 0.9, 2.0]
    moves = {(1, 2): latent.illness, (1, 3): latent.death, (2, 3): latent.death_after_illness}
    expected = truth(latent, 0.5, times)
    np.testing.assert_allclose(truth(sc.SemiMarkov(moves), 0.5, times), expected, atol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: sc.CopulaIllnessDeath(theta=x),
        lambda x: sc.CopulaIllnessDeath(gaps=sc.BivariateWeibull(x, shape=2 * x, scale=1)),
        lambda x: sc.SemiMarkov({(1, 2): sc.Weibull(2 * x, 1), (2, 3): x}),
    ],
)
def test_truth_is_differentiable_in_the_parameters(x64, make):
    p12 = jax.jit(jax.value_and_grad(lambda x: make(x).truth(0.3, [1.0])[0, 0, 1]))
    slope = (p12(0.6 + 1e-5)[0] - p12(0.6 - 1e-5)[0]) / 2e-5
    assert abs(slope) > 1e-3
    np.testing.assert_allclose(p12(0.6)[1], slope, rtol=1e-6)


@pytest.mark.parametrize(
    ("gaps", "correlation", "x", "y", "published"),
    [
        (sc.FarlieGumbelMorgenstern(1), 0.25, 0.5108, 1.6094, 0.3584),
        (sc.BivariateWeibull(), 0.55, 5.0030, 8.8805, 0.3741),
    ],
)
def test_gap_laws_match_thesis_tables_2_1_and_2_2(x64, gaps, correlation, x, y, published):
    scenario = sc.GapTimes(gaps=gaps)
    stays = msm.simulate(scenario, n=N).stays
    first, second = (stays.exit - stays.entry).reshape(N, 2).T
    assert scenario.gap_truth([x], [y])[0, 0] == pytest.approx(published, abs=1e-4)
    assert np.mean((first <= x) & (second <= y)) == pytest.approx(published, abs=0.005)
    assert gaps.correlation() == pytest.approx(correlation, abs=0.01)
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(float(gaps.correlation()), abs=0.01)


def censored_share(data):
    return (data.stays.target < 0).sum() / len(data)


@pytest.mark.parametrize(("table", "censored"), [(1, 0), (2, 0.43), (3, 0.155)])
def test_cross_sectional_designs(table, censored):
    data = msm.simulate(sc.PrevalentCohort.design(table), n=20_000)
    last_seen = np.zeros(len(data))
    np.maximum.at(last_seen, data.stays.subject, data.stays.exit)
    assert len(data) == 20_000
    assert (data.truncation > 0).all()
    assert (data.truncation <= last_seen).all()
    assert censored_share(data) == pytest.approx(censored, abs=0.015)


def test_a_risk_set_that_empties_is_redrawn():
    def empties(redraw, replicate):
        data = msm.simulate(sc.PrevalentCohort(redraw=redraw), n=4, replicate=replicate)
        last_seen = np.zeros(4)
        np.maximum.at(last_seen, data.stays.subject, data.stays.exit)
        order = np.argsort(data.truncation)
        return (np.maximum.accumulate(last_seen[order])[:-1] < data.truncation[order][1:]).any()

    assert any(empties(False, k) for k in range(60))
    assert not any(empties(True, k) for k in range(60))


def test_true_presmoothers_are_calibrated(x64):
    from msmjax._estimators.presmoothing import Regression

    scenario = sc.CopulaIllnessDeath(censoring=sc.Uniform(0, 3))
    sample = msm.simulate(scenario, n=N).sample
    healthy, ill = sample.stays[0], sample.stays[1]
    for model, stays, regressors, members in [
        ("m0", healthy, [healthy.exit], healthy.present),
        ("m1", ill, [ill.entry, ill.exit], ill.present),
        ("m2", healthy, [healthy.exit], healthy.last),
    ]:
        weights = members.astype(float)[:, None]
        problem = Regression.on(
            sample, stays, model, regressors, jnp.asarray(stays.ending > 0), members, weights
        )
        true = eqx.filter_jit(scenario.true_presmoother().fit)(problem).probability
        fitted = eqx.filter_jit(scenario.presmoother_family().fit)(problem).probability
        assert np.abs(np.asarray(fitted - true))[members].max() < 0.025


def test_covariates_reach_the_histories_and_seeds_fix_the_data():
    first, again, other = (msm.simulate(sc.CovariateGapTimes(), n=30, seed=k) for k in (1, 1, 2))
    assert first.to_frame().equals(again.to_frame())
    assert not first.to_frame().equals(other.to_frame())
    assert first.covariates["z"].between(0, 1).all()
    assert msm.read(first.to_frame()).covariates["z"].equals(first.covariates["z"])


def fixed(times, states, **rest):
    return lambda key, n: sc.Paths(jnp.array(times)[:, None], jnp.array(states)[:, None], **rest)


def test_moves_at_one_instant_are_one_jump_and_a_move_at_censoring_is_seen():
    assert msm.simulate(fixed([1, 1], [1, 2]), n=1).stays.target.tolist() == [2]
    assert msm.simulate(fixed([1, 2], [1, 2], censoring=1), n=1).stays.target.tolist() == [1]
    assert msm.simulate(fixed([1], [1], censoring=2), n=1).stays.target.tolist() == [1, -1]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (fixed([2, 1], [1, 2]), "before the one it follows"),
        (fixed([np.nan, 1], [1, 2]), "NaN"),
        (fixed([1, np.inf], [1, 2]), "neither absorbed nor censored"),
        (fixed([1, 2], [3, 2]), "not among its edges"),
        (fixed([1, 2], [1, 2], truncation=3), "still followed at recruitment"),
        (fixed([1, 2], [1, 2], censoring=np.ones(3)), "censoring has shape"),
        (sc.Markov({(1, 2): 9, (2, 1): 9}, censoring=sc.Fixed(9), max_moves=5), "max_moves"),
        (sc.PrevalentCohort(truncation=sc.Fixed(99)), "still followed at recruitment"),
        (lambda key, n: None, "must return"),
        (sc.CopulaIllnessDeath, "not a scenario"),
    ],
)
def test_unusable_draws_are_refused(scenario, message):
    with pytest.raises(ValueError, match=message):
        msm.simulate(scenario, n=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sc.Uniform(3, 1), "above low"),
        (lambda: sc.Weibull(0, 1), "shape=0"),
        (lambda: sc.Exponential("1"), "one number"),
        (lambda: sc.CopulaIllnessDeath(theta=2), "between -1 and 1"),
        (lambda: sc.CopulaIllnessDeath(p_ill=np.nan), "p_ill"),
        (lambda: sc.CopulaIllnessDeath(censoring=4), "Uniform"),
        (lambda: sc.CopulaIllnessDeath().true_presmoother(), "Without censoring"),
        (lambda: sc.Markov({(1, 1): 1}), "different states"),
        (lambda: sc.Markov({(1, 2): 1}, start=2), "can be left"),
        (lambda: msm.simulate(sc.LatentTimes(), n=10**12), "whole number"),
        (lambda: msm.simulate(sc.Markov(CYCLE), n=10**7), "Lower n"),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
