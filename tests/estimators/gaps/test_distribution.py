"""`gap_distribution`, its plots and its command."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import msmjax as msm
from msmjax import reference
from msmjax._cli import main
from tests.compare import close
from tests.estimators.gaps.cases import columns
from tests.published import BLADDER_GAPS, BLADDER_POINTS

BLADDER = msm.datasets.bladder()
X, Y = [13, 20], [10, 30]


def grid(data=BLADDER, column="estimate", **options):
    fit = msm.gap_distribution(data, **({"x": X, "y": Y, "se": None} | options))
    return fit.to_frame()[column].to_numpy().reshape(-1, 2)


@pytest.mark.parametrize("method", BLADDER_GAPS)
def test_the_published_bladder_values(method):
    x, y = zip(*BLADDER_POINTS, strict=True)
    with pytest.warns(msm.RangeWarning, match="x \\+ y passes the end of follow-up, 59, at 1 of 4"):
        values = grid(method=method, x=x, y=y, ties="sequential" if method == "kmpw" else None)
    close(np.diag(values), BLADDER_GAPS[method], 1e-7)


@pytest.mark.parametrize("method", ["ckm", "kmw", "lin"])
def test_given_is_kernel_weights_and_a_huge_bandwidth_is_no_condition(method):
    options = {"method": method, "given": {"size": [2]}}
    weights = reference.kernel_weights(BLADDER["size"], 2, 1.5)
    expected = getattr(reference, f"gap_{method}")(*columns(BLADDER), X, Y, weights=weights)
    close(grid(bandwidth=1.5, **options), expected)
    close(grid(bandwidth=1e9, **options), grid(method=method))


def test_the_marginal_is_an_infinite_x():
    with pytest.warns(msm.RangeWarning, match="marginal of the second gap"):
        fit = msm.gap_distribution(BLADDER, kind="marginal", y=Y, se=None)
    assert list(fit.to_frame()) == ["y", "estimate", "std_error", "lower", "upper"]
    close(fit.to_frame()["estimate"], reference.gap_kmw(*columns(BLADDER), np.inf, Y)[0])
    assert fit.plot().axes[0].get_ylabel() == "P(T2 ≤ y)"


def test_the_conditional_divides_by_the_first_margin_where_that_is_positive():
    with pytest.warns(msm.UndefinedWarning, match="2 values are undefined"):
        values = grid(kind="conditional", x=[0.5, 13])
    t1, e1, *_ = columns(BLADDER)
    first = reference.gap_kmw(t1, e1, 0 * t1, e1, 13, 0).item()
    assert np.isnan(values[0]).all()
    close(values[1], grid()[0] / first)


def test_bootstrap_limits_are_the_published_ones_and_errors_match_influence():
    fit = msm.gap_distribution(BLADDER, x=X, y=Y, n_boot=10_000).to_frame()
    close(fit.loc[0, ["lower", "upper"]].astype(float), [0.09163352, 0.26381938], 0.006)
    influence = grid(column="std_error", se="influence").ravel()
    np.testing.assert_allclose(fit["std_error"], influence, rtol=0.05)


def test_counts_row_order_and_memory_blocks_change_no_limit():
    options = {"column": "upper", "se": "bootstrap", "n_boot": 20_000}
    counted = BLADDER.iloc[:80].assign(count=1 + (np.arange(80) < 5))
    repeated = BLADDER.iloc[[*range(80), *range(5)]].sample(frac=1, random_state=0)
    expected = grid(repeated.reset_index(drop=True), **options)
    close(grid(counted, max_memory="1MB", chunk_size=64, **options), expected)


def test_groups_are_estimated_apart_and_can_be_compared():
    apart = [reference.gap_kmw(*columns(rows), X, Y) for _, rows in BLADDER.groupby("rx")]
    close(grid(by="rx"), np.concatenate(apart))
    close(grid(by="rx", versus=1), apart[1] - apart[0])


def test_beran_reports_the_bandwidth_it_chose():
    fit = msm.gap_distribution(BLADDER, method="beran", variant=2, x=X, y=Y, se=None)
    (window,) = fit.diagnostics()["window"]
    assert f"within {window:.4g} of each other (chosen from 50 resamples)" in str(fit)
    beran = {"method": "beran", "variant": 2}
    close(grid(bandwidth=window, **beran).ravel(), fit.to_frame()["estimate"])
    expected = reference.gap_beran(*columns(BLADDER), X, Y, bandwidth=5, variant=2)
    close(grid(bandwidth=5, **beran), expected)


def test_second_gaps_of_zero_count_and_lin_says_that_it_loses_them():
    frame = BLADDER.assign(time2=BLADDER["time2"] * (BLADDER["time2"] > 3))
    values = grid(frame, y=[0, 10])
    assert values.min() > 0.05
    close(values, reference.gap_kmw(*columns(frame), X, [0, 10]))
    with pytest.warns(msm.DataWarning, match="no mass to a second gap of 0"):
        close(grid(frame, method="lin"), reference.gap_lin(*columns(frame), X, Y))

    total = frame["time1"] + frame["time2"]
    illness_death = frame[["time1", "event1"]].assign(Stime=total, event=frame["event2"])
    with pytest.warns(msm.DataWarning, match="from state 1 to 3 without 2"):
        close(grid(illness_death, y=[0, 10]), values)


def test_a_group_without_events_has_estimates_of_zero():
    values = grid(BLADDER.assign(event=BLADDER["event1"]), by="event", x=[3, 5], y=[3, 10])
    assert not values[:2].any()
    assert values[2:].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "aj"}, "Use one of ckm, kmw"),
        ({"variant": 2}, "variant is an option of 'beran'"),
        ({"method": msm.GapLin(), "ties": "grouped"}, "constructor"),
        ({"bandwidth": 3}, "only apply together with given"),
        ({"kind": "both"}, "kind='both' is unknown"),
        ({"kind": "marginal"}, "has no x"),
        ({"x": [-1]}, "x has -1"),
        ({"y": [np.nan]}, "y has nan"),
        ({"y": "late"}, "y must be a number"),
        ({"x": np.arange(3000), "y": np.arange(3000)}, "3,000 by 3,000"),
        ({"by": "x"}, "Rename column 'x'"),
        ({"se": "plug-in"}, "no plug-in error"),
        ({"data": BLADDER.assign(truncation=0.5)}, "truncation"),
        ({"data": BLADDER[BLADDER["event1"] == 0]}, "No first gap"),
        ({"data": msm.datasets.myeloid()}, "three states"),
    ],
)
def test_bad_requests_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        grid(**options)


def test_the_default_grid_prints_briefly_and_plots_in_every_style():
    with pytest.warns(msm.RangeWarning):
        fit = msm.gap_distribution(BLADDER, by="rx", se=None)
    frame = fit.to_frame()
    assert set(frame["x"]) == set(BLADDER["time1"][BLADDER["event1"] == 1])
    assert len(str(fit).splitlines()) < 75
    first = frame[frame["rx"] == 1].pivot(index="y", columns="x", values="estimate")
    close(fit.plot().axes[0].collections[0].get_array(), first.to_numpy())
    assert fit.plot(style="contour").axes[1].get_title() == "rx = 2"
    close(fit.plot(style="curves").axes[0].lines[-1].get_ydata(), first.iloc[:, -1])
    close(fit.plot(along="x").axes[0].lines[-1].get_ydata(), first.iloc[-1])
    with pytest.raises(ValueError, match="style='surface'"):
        fit.plot(style="surface")


def test_the_plot_runs_along_a_covariate_with_many_values():
    fit = msm.gap_distribution(BLADDER, x=X, y=Y, given={"size": [1, 2, 3]}, bandwidth=2, se=None)
    (panel,) = fit.plot().axes
    assert (panel.get_xlabel(), len(panel.lines)) == ("size", 4)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.setattr("msmjax._cli.flags.enable_compilation_cache", lambda: None)
    plot = tmp_path / "map.svg"
    words = "gaps --dataset bladder --method lin --x 13,20 --y 10,30 --se none --format csv"
    done = CliRunner().invoke(main, [*words.split(), "--style", "contour", "--plot", str(plot)])
    assert done.exit_code == 0, done.output
    close(pd.read_csv(io.StringIO(done.stdout))["estimate"], grid(method="lin").ravel())
    assert "ContourSet" in plot.read_text()
