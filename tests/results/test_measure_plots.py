"""The plots of a simulation study show the numbers that they were given."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import msmjax as msm
from msmjax._results.measure_plots import plot_lollipop, plot_nested_loop, plot_trend
from msmjax._results.zip_plot import plot_zip
from tests.compare import close

KEYS, FACTORS = ["state", "term"], ["scenario", "n"]
CELLS = {"aj": (2, None), "$lm$": (2, None), "cox": (None, "x")}
Z = 1.959963984540054


def simulated(replicates, scenarios=("late", "early"), sizes=(400, 100), methods=CELLS):
    rng, frames = np.random.default_rng(0), []
    for scenario, method, n in itertools.product(scenarios, methods, sizes):
        se, (state, term) = n**-0.5, CELLS[method]
        b = rng.normal(0.52, se, replicates)
        labels = {"scenario": scenario, "method": method, "n": n, "replicate": range(replicates)}
        found = {"estimate": b, "std_error": se, "lower": b - Z * se, "upper": b + Z * se}
        frames.append(pd.DataFrame(labels | {"state": state, "term": term} | found))
    frame = pd.concat(frames, ignore_index=True).astype({"state": "Int64"})
    return frame.assign(p_value=np.nan, truth=0.5)


ESTIMATES = simulated(60)
TABLE = msm.performance(ESTIMATES)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def titles(figure):
    return [panel.get_title() for panel in figure.axes]


def values(measure, method="aj"):
    """In the order of the plots: scenarios as they come, and n by size."""
    return TABLE[TABLE.method == method][measure].to_numpy()[[1, 0, 3, 2]]


def test_zip():
    rows = ESTIMATES.query("scenario == 'late' and n == 400")
    figure = plot_zip(rows, "Study", KEYS, 0.9)
    assert titles(figure) == ["aj\nstate = 2", "\\$lm\\$\nstate = 2", "cox\nterm = x"]
    own = rows[rows.method == "aj"]
    ranked = own.iloc[np.argsort(abs(own.estimate - 0.5))]
    covering, missing = (np.array(lines.get_segments()) for lines in figure.axes[0].collections)
    both = np.concatenate([covering, missing])
    close(both[:, :, 0], ranked[["lower", "upper"]])
    close(both[:, 0, 1], np.arange(1, 61) / 0.6)
    coverage, error = values("coverage")[1], values("coverage_mcse")[1]
    close(len(covering) / 60, coverage)
    truth, *guides = figure.axes[0].lines
    assert truth.get_xdata()[0] == 0.5
    limits = np.minimum(100 * (coverage + Z * error * np.array([-1, 1])), 100)
    close([line.get_ydata()[0] for line in guides], [90, *limits])


def test_a_large_zip_is_small_and_survives_wild_intervals():
    rows = simulated(10_000, ["late"], [100], ["aj"]).assign(std_error=np.nan)
    rows.loc[0, "upper"], rows.loc[1, "lower"], rows.loc[2, "estimate"] = np.inf, -1e9, np.nan
    figure, file = plot_zip(rows, "Study", [], 0.95), io.BytesIO()
    figure.savefig(file, format="svg")
    assert file.tell() < 150_000
    low, high = figure.axes[0].get_xlim()
    assert -1 < low < 0.5 < high < 2
    assert figure.axes[0].texts[0].get_text().endswith("of 9,999")


def test_lollipop():
    figure = plot_lollipop(TABLE, "Study", "coverage", KEYS, FACTORS, 0.9)
    assert titles(figure) == ["state = 2", "term = x"]
    panel = figure.axes[1]
    assert panel.get_xlabel() == "Coverage"
    assert panel.get_yticklabels()[0].get_text() == "scenario = late, n = 100"
    x, y = panel.lines[0].get_data()
    close(x[np.argsort(y)], values("coverage", "cox"))
    close([stem[0, 0] for stem in panel.collections[0].get_segments()], [0.9] * 4)
    assert [text.get_text() for text in figure.legends[0].texts] == ["aj", "\\$lm\\$", "cox"]


def test_nested_loop():
    panel = plot_nested_loop(TABLE, "Study", "bias", KEYS, FACTORS, 0.95).axes[0]
    close(panel.lines[0].get_ydata()[::2], values("bias"))
    assert panel.lines[-1].get_ydata()[0] == 0
    assert [text.get_text() for text in panel.texts] == ["scenario: late, early", "n: 100, 400"]
    scenario, n = (steps.get_data().values for steps in panel.patches)
    assert np.sign(np.diff(scenario)).tolist() == [0, 1, 0]
    assert np.sign(np.diff(n)).tolist() == [1, -1, 1]
    assert n.max() < scenario.min() < scenario.max() < (TABLE.bias - Z * TABLE.bias_mcse).min()


def test_a_trend_gives_the_other_factors_their_panels():
    figure = plot_trend(TABLE, "Study", "empirical_se", KEYS, "n", 0.95)
    assert titles(figure)[:2] == ["state = 2, scenario = late", "term = x, scenario = late"]
    panel, value = figure.axes[0], values("empirical_se")[:2]
    close(panel.lines[0].get_data(), [[100, 400], value])
    margin = Z * values("empirical_se_mcse")[:2]
    close(
        np.array(panel.collections[0].get_segments())[:, :, 1].T, [value - margin, value + margin]
    )


@pytest.mark.parametrize(
    ("along", "ticks"), [("scenario", ["late", "early"]), ("method", ["aj", "\\$lm\\$"])]
)
def test_a_trend_along_names(along, ticks):
    panel = plot_trend(TABLE, "Study", "mse", KEYS, along, 0.95).axes[0]
    assert [tick.get_text() for tick in panel.get_xticklabels()] == ticks
    assert panel.lines[0].get_linestyle() == "None"


def test_a_method_without_the_label_of_the_axis_is_not_lost():
    rows = TABLE.query("scenario == 'late' and n == 100")
    figure = plot_trend(rows, "Study", "bias", KEYS, "state", 0.95)
    close(figure.axes[1].lines[0].get_ydata(), [values("bias", "cox")[0]] * 2)


def test_a_panel_with_nothing_to_show_says_so():
    table = TABLE.assign(bias=TABLE.bias.where(TABLE.method == "aj"))
    figure = plot_lollipop(table, "Study", "bias", KEYS, FACTORS, 0.95)
    assert figure.axes[1].texts[0].get_text() == "Not known"
    assert "method = aj" in figure.get_suptitle()


def test_refusals_leave_no_figure():
    pyplot.close("all")
    many = pd.concat([TABLE.assign(time=t) for t in range(20)])
    with pytest.raises(ValueError, match=r"40 panels.*fewer values of state, term, time"):
        plot_nested_loop(many, "", "bias", [*KEYS, "time"], FACTORS, 0.95)
    with pytest.raises(ValueError, match="240 lollipops"):
        plot_lollipop(many, "", "bias", KEYS, [*FACTORS, "time"], 0.95)
    with pytest.raises(ValueError, match="no power to plot: it needs p-values"):
        plot_trend(TABLE, "", "power", KEYS, "n", 0.95)
    with pytest.raises(ValueError, match="measure='imse' is unknown"):
        plot_trend(TABLE, "", "imse", KEYS, "n", 0.95)
    with pytest.raises(ValueError, match="'size' is unknown"):
        plot_trend(TABLE, "", "bias", KEYS, "size", 0.95)
    with pytest.raises(ValueError, match="needs a known truth"):
        plot_zip(ESTIMATES.assign(truth=np.nan), "", KEYS, 0.95)
    with pytest.raises(ValueError, match="needs confidence intervals"):
        plot_zip(ESTIMATES.assign(lower=np.nan), "", KEYS, 0.95)
    assert not pyplot.get_fignums()
