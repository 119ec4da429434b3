"""The wild bootstrap, and the p-values of differences."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import msmjax as msm
from msmjax._backend.active import computing
from msmjax._backend.streams import seed_words
from msmjax._core.statistic import Statistic
from msmjax._inference.fast import influence_table
from msmjax._inference.intervals import p_values, with_intervals
from msmjax._inference.options import Options
from msmjax._inference.task import Resampler, Task
from msmjax._inference.wild import Multipliers, wild
from tests.compare import close
from tests.inference.centres import AT, CLUSTERED, COLON, ROW, SEXES, by_centre, frame
from tests.watching import calls_of

WILD = {"resampling": "wild"}


def test_under_heavy_ties_the_variance_is_greenwoods():
    years = COLON.assign(**{name: np.ceil(COLON[name] / 730) for name in ("time1", "Stime")})
    options = {"s": 0, "times": [1, 2]}
    found, plain = (
        frame(years, **options, **x).query("to_state == 1") for x in (WILD | {"n_boot": 8000}, {})
    )
    close(found["estimate"], plain["estimate"])
    # The Monte Carlo error is 0.8%. Two in five leave at the first time, so ties matter far more.
    close(found["std_error"] / plain["std_error"], 1, 0.025)


def test_a_replicate_is_the_estimate_plus_multiplied_influence_values():
    fit = msm.transition_probabilities(COLON, **CLUSTERED, **WILD, n_boot=50, seed=3)
    with computing("numpy"):
        units = Multipliers(np.ones(41), np.asarray(41), seed_words(3, 0))
        multipliers = units.draw(np.arange(50)) - 1
    close(fit.replicates(), fit.to_frame()["estimate"].to_numpy() + multipliers.T @ by_centre())


def test_a_table_of_influence_values_gives_the_same_replicates(monkeypatch):
    options = AT | WILD | {"data": COLON.assign(weight=1 + ROW % 3), "n_boot": 50, "band": True}
    general = frame(**options)
    monkeypatch.setattr(influence_table, "_FEWEST_SUBJECTS", 0)
    calls = calls_of(monkeypatch, influence_table, "with_derivatives")
    pd.testing.assert_frame_equal(frame(**options), general, rtol=1e-10)
    assert len(calls) == 1


def test_a_presmoother_is_differentiated():
    options = AT | {"method": "paj"}
    found = frame(**options, **WILD, n_boot=3000)
    close(found["std_error"] / frame(**options, n_boot=3000)["std_error"], 1, 0.06)


def test_the_order_of_rows_counts_and_chunks_change_nothing():
    data = COLON[:600].assign(count=1 + ROW[:600] % 2)
    rows = data.loc[data.index.repeat(data["count"])].drop(columns="count")
    shuffled = rows.sample(frac=1, random_state=0).reset_index(drop=True)
    options = AT | WILD | {"n_boot": 50}
    one, other = frame(data, **options, chunk_size=16), frame(shuffled, **options)
    pd.testing.assert_frame_equal(one, other, rtol=1e-9)


def test_intervals_and_bands_are_on_the_log_log_scale():
    fit = msm.transition_probabilities(COLON, **AT, **WILD, band=True)
    found, distance = fit.to_frame(), fit.replicates()
    found = found.query("to_state == 1")
    p, error = found["estimate"], found["std_error"]
    width = np.quantile((abs(distance[found.index] - p) / error).max(axis=1), 0.95)
    for prefix, z in (("", norm.ppf(0.975)), ("band_", width)):
        close(found[f"{prefix}lower"], p ** np.exp(-z * error / (p * np.log(p))))
        close(found[f"{prefix}upper"], p ** np.exp(z * error / (p * np.log(p))))


def test_a_band_that_rests_on_few_events_reaches_the_end_of_the_range():
    p, error = np.array([0.99, 0.5, 0.01]), np.full(3, 0.01)
    found = with_intervals(p, error, "probability", Options(ci="log-log", **WILD), (), np.array(3))
    assert (found["band_upper"][0], found["band_lower"][2]) == (1, 0)
    assert 0 < found["band_lower"][0] < 0.96 and 0.52 < found["band_upper"][1] < 0.53


def test_it_maps_over_data_sets(x64):
    class Mean(Statistic):
        def __call__(self, x, weights):
            return weights @ x / weights.sum()

    def replicates(x):
        task = wild(Task(Mean(), x, replace(Resampler.of(20, 20, seed_words(0)), weight=1 + 0 * x)))
        return task(task.resampler.draw(jax.numpy.arange(-1, 4000))).curves[0][0]

    x = np.random.default_rng(0).normal(size=(3, 20))
    found = np.asarray(jax.jit(jax.vmap(replicates))(x))
    close(found[:, 0], x.mean(axis=1))
    close(found[:, 1:].std(axis=1) / (x.std(axis=1) / 20**0.5), 1, 0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"se": "influence"}, "resampling='wild' needs the bootstrap"),
        ({"ci": "bca"}, "wild replicates"),
        ({"backend": "numpy"}, "backend='numpy' cannot run"),
        ({"resampling": "tame"}, "Use one of ordinary, wild"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        frame(**AT | WILD | options)


def test_a_difference_ends_with_its_p_value():
    found = frame(s=365, times=[365, 730], **SEXES)
    assert found.columns[-1] == "p_value" and "p_value" not in frame(**AT, by="sex")
    at_s, later = found[:5], found[5:]
    assert at_s["p_value"].isna().all()
    close(later["p_value"], 2 * norm.sf(abs(later["estimate"] / later["std_error"])))
    assert frame(**AT, **SEXES, se=None)["p_value"].isna().all()
    with pytest.raises(msm.DataError, match="two columns named 'p_value'"):
        frame(COLON.rename(columns={"sex": "p_value"}), **AT, by="p_value", versus=0)


def test_p_values_can_be_traced(x64):
    estimate, error = np.array([-9.0, 1, 1, 1]), np.array([1, 2, 0, np.nan])
    wanted = [2 * norm.sf(9), 2 * norm.sf(0.5), np.nan, np.nan]
    for function in (p_values, jax.jit(p_values)):
        np.testing.assert_allclose(function(estimate, error), wanted, rtol=1e-12, equal_nan=True)
