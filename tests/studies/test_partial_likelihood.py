"""The fast path of Cox fits and log-rank tests, against the general statistics."""

import jax.numpy as jnp
import numpy as np
import pytest

import msmjax as msm
from msmjax import Analysis
from msmjax import scenarios as sc
from msmjax._studies import uncertainty
from msmjax._studies.fast import partial_likelihood
from tests.compare import close
from tests.studies.cases import ARMS, REGRESSION, analysed
from tests.watching import calls_of

VALUES = ["estimate", "std_error", "p_value"]
THREE_ARMS = sc.Trial(ARMS | {"third": ARMS["control"]}, events=25)


def some_start_ill(key, n):
    """And some move at time 0, or are censored when another moves."""
    paths, subject = REGRESSION.draw(key, n), jnp.arange(n)
    ill = subject % 5 == 0
    times = paths.times.at[0, 1].set(0)
    times = jnp.where(ill[None], jnp.stack([times[0], jnp.full(n, jnp.inf)]), times)
    states, censoring = (
        jnp.where(ill[None], 2, paths.states),
        paths.censoring.at[2].set(times[0, 3]),
    )
    given = {"censoring": censoring, "start": 1 * ill, "covariates": paths.covariates}
    return sc.Paths(times, states, **given)


def sometimes_rounded(key, n):
    paths = REGRESSION.draw(key, n)
    times = jnp.where(paths.censoring[0] > 2, jnp.ceil(paths.times * 20) / 20, paths.times)
    return sc.Paths(times, paths.states, censoring=paths.censoring, covariates=paths.covariates)


def both_ways(monkeypatch, scenario, analysis, **changes):
    """The estimates of the fast path, and how often it called the general program."""
    fast = calls_of(monkeypatch, partial_likelihood, "risk_sets")
    general = calls_of(monkeypatch, uncertainty, "analyse")
    ours = analysed(scenario, [analysis], **changes).estimates()
    assert len(fast) == 2
    fallbacks = len(general)
    monkeypatch.setattr(partial_likelihood, "suits", lambda *_, **__: False)
    theirs = analysed(scenario, [analysis], **changes).estimates()
    assert (len(fast), len(general)) == (2, fallbacks + 2)
    close(ours[VALUES], theirs[VALUES], 1e-9, nan=True)
    return ours, fallbacks


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("scenario", "analysis"),
    [
        (some_start_ill, Analysis(msm.cox, "x")),
        (THREE_ARMS, Analysis(msm.compare, by="arm", state={"PFS": [2, 3], "ill": 2})),
    ],
    ids=["cox", "end points"],
)
def test_as_it_is_compiled_for_users(scenario, analysis, monkeypatch):
    ours, fallbacks = both_ways(monkeypatch, scenario, analysis)
    assert ours["estimate"].notna().all()
    assert not fallbacks


@pytest.mark.parametrize(
    ("scenario", "analysis"),
    [
        (some_start_ill, Analysis(msm.compare, by="x")),
        (sc.Trial(ARMS), Analysis(msm.cox, {"1->2": "arm", "2->3": "arm"}, model="semi-markov")),
    ],
    ids=["moves", "reset clock"],
)
def test_regular_data_sets(scenario, analysis, monkeypatch):
    ours, fallbacks = both_ways(monkeypatch, scenario, analysis)
    assert ours["estimate"].notna().all()
    assert not fallbacks


def test_tied_events_go_to_the_general_statistic(monkeypatch):
    assert both_ways(monkeypatch, sometimes_rounded, Analysis(msm.cox, "x"))[1]


def test_infinite_coefficients_count_as_failed(monkeypatch):
    analysis = Analysis(msm.cox, "x")
    ours, fallbacks = both_ways(monkeypatch, REGRESSION, analysis, n=14)
    assert fallbacks
    failed = ours[ours["estimate"].isna()]["replicate"].iloc[0]
    with pytest.warns(msm.MsmWarning):
        frame = analysis(msm.simulate(REGRESSION, n=14, replicate=failed)).to_frame()
    own = ours[ours["replicate"] == failed]["estimate"]
    close(own, frame["coef"].where(np.isfinite(frame["coef"])), 1e-8, nan=True)
