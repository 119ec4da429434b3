"""Quantiles of the time to a state, and their confidence intervals."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import msmjax as msm
from msmjax import reference
from msmjax._cli import main
from tests.compare import close
from tests.estimators.samples import BRANCHING, REVERSIBLE, both_forms, walks
from tests.inference.centres import COLON

pytestmark = pytest.mark.filterwarnings("ignore::msmjax.MsmWarning")
COLUMNS, NEVER = ["estimate", "lower", "upper"], np.inf
# quantile(survfit(Surv(Stime, event) ~ rx, colon, conf.type = ...), c(0.25, 0.5)) in survival
# 3.5-3 and 3.8-12, where NA is NEVER. "linear" is its "plain".
ESTIMATES = [755, 2152, 985, NEVER, 760, 2083]
LIMITS = {
    "log-log": ([647, 1509, 736, 2725, 663, 1548], [905, NEVER, 1306, NEVER, 924, 2552]),
    "log": ([664, 1540, 802, 2725, 665, 1656], [909, NEVER, 1387, NEVER, 929, 2789]),
    "linear": ([664, 1509, 802, 2725, 665, 1548], [909, NEVER, 1365, NEVER, 928, 2552]),
}


def survival(times, events=1, **columns):
    return pd.DataFrame(
        {"time1": times, "event1": events, "Stime": times, "event": events} | columns
    )


@pytest.mark.parametrize("ci", LIMITS)
def test_against_r(ci):
    with pytest.warns(msm.RangeWarning, match=r"0.5 for rx = Lev\+5FU is not reached"):
        fit = msm.time_to_state(COLON, state=3, quantiles=[0.25, 0.5], by="rx", ci=ci)
    assert list(fit.to_frame()) == ["rx", "quantile", "estimate", "std_error", "lower", "upper"]
    close(fit.to_frame()[COLUMNS].T, [ESTIMATES, *LIMITS[ci]])


@pytest.mark.parametrize(
    ("edges", "states", "late"),
    [(BRANCHING, [1], None), (BRANCHING, [1, 2], "truncation"), (REVERSIBLE, [2], "entry")],
)
@pytest.mark.parametrize("seed", range(3))
def test_against_the_reference(edges, states, late, seed):
    data, paths = both_forms(walks(seed, edges, 70, late=late, whole=seed > 0))
    levels = [0.1, 0.3, 0.5, 0.8]
    found = msm.time_to_state(data, state=states, quantiles=levels, level=0.9).to_frame()
    wanted = reference.time_to_state(paths, states, levels, level=0.9, ci="log-log", edges=edges)
    assert np.isfinite(wanted[0]).all()
    close(found[COLUMNS].replace(NEVER, np.nan), wanted, nan=True)


def test_a_flat_stretch_gives_its_middle():
    def median(*columns):
        return msm.time_to_state(survival(*columns), state=3).to_frame()["estimate"][0]

    assert median(np.arange(1, 21)) == 10.5
    assert median([1, 2, 5, 9], [1, 1, 0, 0]) == 5.5


def test_the_error_is_near_the_asymptotic_one():
    times = np.random.default_rng(0).exponential(size=20_000)
    error = msm.time_to_state(survival(times), state=3).to_frame()["std_error"]
    close(error * len(times) ** 0.5, 1, 0.15)


@pytest.mark.parametrize("options", [{}, {"n_boot": 20}])
def test_both_back_ends_agree(options):
    options = options | {"state": 2, "quantiles": [0.2, 0.6]}
    found = (msm.time_to_state(COLON, backend=x, **options).to_frame() for x in ("numpy", "jax"))
    pd.testing.assert_frame_equal(*found, rtol=1e-10)


def test_replicates_that_do_not_reach_a_quantile_lie_beyond_every_time():
    with pytest.warns(msm.RangeWarning, match="not reached in some replicates"):
        fit = msm.time_to_state(
            COLON[COLON["rx"] == "Lev"], state=3, quantiles=0.53, n_boot=201, backend="numpy"
        )
    row, ordered = fit.to_frame().iloc[0], np.sort(fit.replicates()[0])
    assert 5 < np.isinf(ordered).sum() < 100
    assert (row["lower"], row["upper"]) == (pytest.approx(ordered[5]), NEVER)
    assert np.isnan(row["std_error"])


def test_a_difference_that_neither_group_reaches_counts_against_both_limits():
    data = survival(np.tile(np.arange(1, 21), 2), np.tile(np.arange(20) < 11, 2) * 1)
    options = {"by": "arm", "versus": 0, "n_boot": 200, "backend": "numpy", "level": 0.5}
    fit = msm.time_to_state(
        data.assign(arm=data.index // 20), state=3, quantiles=[0.5, 0.9], **options
    )
    frame, replicates = fit.to_frame(), fit.replicates()[0].to_numpy()
    unknown = np.isnan(replicates)
    assert unknown.any() and np.isnan(frame["estimate"][1])
    low, high = (np.where(unknown, x, replicates).clip(-1e9, 1e9) for x in (-NEVER, NEVER))
    close(
        frame.loc[0, ["lower", "upper"]].astype(float).clip(-1e9, 1e9),
        [np.quantile(low, 0.25), np.quantile(high, 0.75)],
    )
    alone = msm.time_to_state(data.assign(arm=data.index // 20), state=3, quantiles=0.9, **options)
    assert len(alone.to_frame()) == 1


@pytest.mark.parametrize(
    "options", [{"cluster": "centre"}, {"by": "sex", "versus": 0}, {"given": {"age": 60}}], ids=str
)
def test_what_the_formula_does_not_cover_takes_the_bootstrap(options):
    options = options | {"state": 3, "quantiles": 0.2, "backend": "numpy"}
    assert "1,000 bootstrap replicates" in msm.time_to_state(COLON[:150], **options).notes[0]
    with pytest.raises(ValueError, match="no plug-in interval"):
        msm.time_to_state(COLON, se="plug-in", **options)


def test_those_who_start_in_the_state_are_accounted_for():
    data = both_forms(walks(0, REVERSIBLE, 70, starts=(0, 1)))[0]
    with pytest.warns(msm.DataWarning, match=r"Left out \d+ subjects first seen in state 1"):
        msm.time_to_state(data, state=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"se": "influence"}, "moves in steps"),
        ({"resampling": "wild"}, "moves in steps"),
        ({"ci": "bca"}, "moves in steps"),
        ({"ci": "log-log", "n_boot": 9}, "does not suit"),
        ({"quantiles": 50}, "between 0 and 1"),
        ({"quantiles": [0, 0.5]}, "between 0 and 1"),
        ({"state": 1}, "not a state that can be entered"),
        ({"state": []}, "state is empty"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        msm.time_to_state(COLON, **{"state": 3} | options)


def test_the_plot_marks_what_is_not_reached():
    (panel,) = msm.time_to_state(COLON, state=3, by="rx").plot().axes
    marks = [x for x in panel.lines if x.get_mfc() == "white" and np.isfinite(x.get_ydata()).any()]
    assert [list(x.get_xdata()) for x in marks] == [["rx = Lev+5FU"]]
    assert "not reached" in panel.get_xlabel()


def test_the_command():
    line = "time-to-state --dataset colon --state 2,3 --quantiles 0.25,0.4 --by rx"
    fit = msm.time_to_state(COLON, state=[2, 3], quantiles=[0.25, 0.4], by="rx")
    assert CliRunner().invoke(main, line.split()).stdout == f"{fit!r}\n"
