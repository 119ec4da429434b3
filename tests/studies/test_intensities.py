import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import msmjax as msm
from msmjax import scenarios as sc
from msmjax.scenarios._waiting import waiting_time
from tests.compare import close

TIMES = np.array([1.0, 2.0, 3.0])
ILLNESS = sc.PiecewiseConstant([0.7, 1.1], [0.5, 0, 2])


def relapse(time, duration, x, p):
    return p["rate"] * (1 + time) * jnp.exp(0.5 * x["z"] - 0.3 * duration)


def recovery(time, duration, x):
    return 1.5 * jnp.exp(-duration)


def death(time, duration, x):
    return (0.2 + 0.6 * duration * time) * jnp.exp(0.3 * x["z"])


def cycle(rate=0.4, **options):
    hazards = {(1, 2): relapse, (2, 1): recovery, (1, 3): sc.Gompertz(0.4, 0.1), (2, 3): death}
    return sc.Intensities(hazards, covariates={"z": 0.3}, parameters={"rate": rate}, **options)


def test_the_truth_is_that_of_jact(x64, caplog):
    # jact 0.1.14: StateSpace(states, transitions).build(transitions=<these hazards>).solve(
    #     initial=<each state>, horizon=3, steps_per_unit=1024, record_every=1024, z=array([1.0]))
    # It lists the initial state first.
    from_1 = [[0.53106033, 0.29835228], [0.26993467, 0.24301335], [0.10826091, 0.12443785]]
    from_2 = [[0.37699735, 0.32833645], [0.18061746, 0.17568489], [0.08414847, 0.06916885]]
    found = np.asarray(cycle().truth(np.zeros(()), TIMES, z=1))
    close([found[:, 0, :2], found[:, 1, 1::-1]], [from_1, from_2], 1e-6)
    close(found.sum(axis=2), 1)
    with jax.log_compiles():
        other = pickle.loads(pickle.dumps(cycle(0.5))).truth(np.zeros(()), TIMES, z=1)
    assert not caplog.records
    assert other[0, 0, 0] < found[0, 0, 0] - 0.01


def test_the_truth_is_the_share_of_a_large_sample(x64):
    scenario = cycle(frailty=sc.LogNormal(0, 0.4), censoring=sc.Fixed(1.5), max_moves=8)
    paths = jax.jit(lambda: scenario.draw(jax.random.key(0, impl="rbg"), 4000))()
    times, states = np.asarray(paths.times), np.pad(paths.states, ((1, 0), (0, 0)))
    at_s, at_t = (states[(times <= t).sum(axis=0), np.arange(4000)] for t in (0.7, 1.5))
    truth = np.asarray(scenario.truth(0.7, [1.5]))[0]
    for h in (0, 1):
        ends = at_t[at_s == h]
        close(np.bincount(ends) / len(ends), truth[h], 1.75 / np.sqrt(len(ends)))


def test_the_truth_with_poles_and_jumps_is_that_of_quadrature(x64):
    early, later = sc.Weibull(0.5, 3), sc.Weibull(0.4, 1)
    hazards = {
        (1, 2): lambda time, duration, x: ILLNESS.hazard(time),
        (1, 3): lambda time, duration, x: early.hazard(duration),
        (2, 3): lambda time, duration, x: later.hazard(duration) + jnp.where(duration > 0.6, 1, 0),
    }
    scenario = sc.Intensities(hazards, jumps=ILLNESS.cuts, duration_jumps=0.6)

    def healthy(t):
        return np.exp(-0.5 * min(t, 0.7) - 2 * max(t - 1.1, 0) - (t / 3) ** 0.5)

    def ill(low, high, t):
        def density(u):
            onset = healthy(u) * (0.5 * (u < 0.7) + 2 * (u > 1.1))
            return onset * np.exp(-((t - u) ** 0.4) - max(t - u - 0.6, 0))

        return quad(density, low, high, points=[0.7, 1.1, t - 0.6])[0]

    exact = [[ill(0.5, t, t) / healthy(0.5), ill(0, 0.5, t) / ill(0, 0.5, 0.5)] for t in TIMES]
    close(scenario.truth(0.5, TIMES)[:, :2, 1], exact, 5e-5)


def test_many_times_in_any_order_agree_with_markov(x64):
    laws = {(1, 2): sc.Weibull(0.5, 1), (2, 1): sc.Weibull(2, 1), (2, 3): sc.Exponential(1)}
    hazards = {move: lambda t, d, x, law=law: law.hazard(t) for move, law in laws.items()}
    times = np.random.default_rng(0).permutation(np.append(np.linspace(0.2, 3, 130), 3))
    found = np.asarray(sc.Intensities(hazards).truth(0.2, times))
    close(found[::26], sc.Markov(laws).truth(0.2, times[::26]), 1e-6)


def test_frailty_covariates_and_derivatives_in_closed_form(x64):
    def survival(values, exact):
        variance, scale, effect, share = values
        if exact:
            hazards = (
                scale * jnp.array([0.5, 2.0])[:, None] ** 2 * jnp.exp(effect * jnp.arange(2))[None]
            )
            alive = (1 + variance * hazards) ** (-1 / variance) @ jnp.array([1 - share, share])
            return alive[1] / alive[0]
        hazards = {(1, 2): lambda t, d, x, p: scale * 2 * t * jnp.exp(p["effect"] * x["b"])}
        options = {"covariates": {"b": share}, "parameters": {"effect": effect}}
        return sc.Intensities(hazards, frailty=variance, **options).truth(0.5, [2.0])[0, 0, 0]

    both = jax.jit(jax.value_and_grad(survival), static_argnums=1)
    ours, exact = (both(np.array([0.7, 0.6, -0.8, 0.3]), exact) for exact in (False, True))
    close(ours[0], exact[0], 1e-6)
    close(ours[1], exact[1], 1e-5)


def test_a_hazard_may_use_the_time_of_entry(x64):
    hazards = {(1, 2): 1, (2, 3): lambda time, duration, x: jnp.sqrt(time - duration)}
    exact = [quad(lambda u, t=t: np.exp(-u - np.sqrt(u) * (t - u)), 0, t)[0] for t in TIMES]
    close(sc.Intensities(hazards).truth(0, TIMES)[:, 0, 1], exact, 1e-7)


@pytest.mark.parametrize(
    ("laws", "jumps", "tolerance"),
    [
        ([sc.Weibull(0.2, 1), sc.Weibull(5, 900), sc.Weibull(1.5, 1e-3)], [], 1e-6),
        ([sc.Gompertz(-1, 1), sc.Gompertz(3, 1e-3)], [], 1e-6),
        ([ILLNESS], [], 1e-4),
        ([sc.PiecewiseConstant([5, 5.001], [0, 1000, 0])], [5.0, 5.001], 1e-6),
    ],
)
def test_waiting_times_invert_the_cumulative_hazard(x64, laws, jumps, tolerance):
    targets = np.geomspace(1e-5, 15, 500)

    @jax.jit
    def reached(law):
        found, flaws = waiting_time(law.hazard, targets, jnp.full(500, jnp.inf), jumps)
        return law.cumulative(found), law.cumulative(jnp.inf), flaws * (found < jnp.inf)

    for law in laws:
        found, most, flaws = reached(law)
        np.testing.assert_allclose(found, np.minimum(targets, most), rtol=tolerance)
        assert not flaws.any()


def test_clusters_share_a_frailty_and_are_numbered_apart():
    arm = sc.Intensities({(1, 2): 1}, frailty=1, cluster_size=2)
    data = msm.simulate(sc.Trial({"a": arm, "b": arm}), n=16_000)
    assert data.covariates["cluster"].tolist() == (np.arange(16_000) // 2).tolist()
    alive = data.stays.exit > 1
    together, apart = (alive[:-1] & alive[1:])[::2], (alive[:-1] & alive[1:])[1::2]
    close([alive.mean(), together.mean(), apart.mean()], [1 / 2, 1 / 3, 1 / 4], 0.019)
    cohort = sc.PrevalentCohort(sc.Intensities({(1, 2): 1}, cluster_size=2), redraw=False)
    assert msm.simulate(cohort, n=200).covariates["cluster"].value_counts().max() == 2


def falling(time, duration, x, p):
    return jnp.where(x["old"] == 1, p["start"] - duration, 1) + 0 * jnp.sqrt(p["end"] - time)


def test_a_negative_or_nan_hazard_is_named():
    def scenario(start, end, censoring):
        return sc.Intensities(
            {("well", "ill"): 1, ("ill", "dead"): falling},
            covariates={"old": 0.5},
            parameters={"start": start, "end": end},
            censoring=sc.Fixed(censoring),
        )

    with pytest.raises(
        ValueError, match=r"ill -> dead is negative at time 5\.\d+, duration 5, old = 1"
    ):
        scenario(5, 99, 9).check()
    with pytest.raises(ValueError, match="ill -> dead is NaN or infinite at time 7,"):
        scenario(99, 7, 9).check()
    scenario(5, 7, 4.9).check()


def test_a_flaw_that_the_check_misses_ends_in_an_error():
    hazards = {(1, 2): lambda time, duration, x: jnp.where(x["u"] < 2e-5, -1, 1)}
    scenario = sc.Intensities(hazards, covariates={"u": sc.Uniform(0, 1)})
    scenario.check()
    with pytest.raises(ValueError, match="NaN"):
        msm.simulate(scenario, n=200_000)


def test_constant_rates():
    hazards = {(1, 2): lambda time, duration, x: 2 + x["z"], (2, 3): 0.5}
    options = {"covariates": {"z": sc.Normal(1)}}
    assert sc.Intensities(hazards, **options).constant_rates() == {(0, 1): 2, (1, 2): 0.5}
    assert sc.Intensities(hazards, frailty=1, **options).constant_rates() == {}
    assert sc.Intensities(hazards | {(1, 3): recovery}, **options).constant_rates() == {}


def one(function=recovery, **options):
    return sc.Intensities({(1, 2): function}, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: one(lambda time: 1), r"1 -> 2 must take \(time, duration, x\)"),
        (lambda: one(relapse), "with parameters="),
        (lambda: one(parameters={"a": 1}), "no hazard takes"),
        (lambda: one(relapse, parameters={"rate": "high"}), "'rate' must be a number"),
        (lambda: one(-1), "rate=-1"),
        (lambda: one(1, jumps=[1]), "no hazard is one"),
        (lambda: one(jumps=[-1]), "at least 0"),
        (lambda: one(covariates={"z": 3}), "'z' is 3"),
        (lambda: one(covariates=["z"]), "dict"),
        (lambda: one(frailty=-1), "variance=-1"),
        (lambda: one(frailty=sc.Normal()), "can be negative"),
        (lambda: one(cluster_size=0), "whole number"),
        (lambda: one(cluster_size=2, covariates={"cluster": 0.5}), "itself"),
        (lambda: one(death).check(), "asks for 'z'"),
        (lambda: one(lambda time, duration, x: np.exp(time)).check(), "jax.numpy"),
    ],
)
def test_bad_scenarios_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
