"""Performance measures, from sums and from a table of estimates."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import msmjax as msm
from msmjax._cli.performance import performance as command
from msmjax._results.measures import (
    COLUMNS,
    MEASURES,
    bias_eliminated_coverage,
    measures,
    relative_precision,
)
from tests.compare import close

EXPECTED = Path(__file__).parent / "expected"
FITS = pd.read_csv(EXPECTED / "fits.csv")
NAMES = {"truth": 0.5, "estimate": "b", "std_error": "se", "replicate": "run"}
RSIMSUM = {
    "thetamean": "mean",
    "bias": "bias",
    "empse": "empirical_se",
    "modelse": "model_se",
    "relerror": "relative_error",
    "mse": "mse",
    "cover": "coverage",
    "becover": "bias_eliminated_coverage",
    "power": "power",
    "relprec": "relative_precision",
}


def summary(frame=FITS, **options):
    return msm.performance(frame, **NAMES | options)


def same(actual, desired, tolerance=1e-12):
    assert desired["bias"].notna().all()
    close(actual[list(COLUMNS)], desired[list(COLUMNS)], tolerance, nan=True)


def sums_of(estimate, std_error, truth):
    """From arrays [data set, cell], with intervals of two standard errors."""
    error = estimate - np.nan_to_num(truth)
    defined = np.isfinite(estimate)
    terms = dict.fromkeys(["defined", "with_se", "intervals", "tests"], 1)
    terms |= {"error": error} | {f"error{k}": error**k for k in (2, 3, 4)}
    terms |= {"se2": std_error**2, "se4": std_error**4}
    terms |= {"width": 4 * std_error, "width2": 16 * std_error**2}
    terms |= {"covered": abs(estimate - truth) <= 2 * std_error}
    terms |= {"rejected": abs(estimate) > 2 * std_error}
    return {name: np.where(defined, term, 0).sum(axis=0) for name, term in terms.items()}


@pytest.mark.parametrize(("case", "options"), [("normal", {}), ("t", {"df": "dof", "level": 0.9})])
def test_rsimsum(case, options):
    table = summary(**options).set_index("method")
    rows = pd.read_csv(EXPECTED / "rsimsum.csv").query("case == @case")
    assert len(rows) == 3 * len(RSIMSUM)
    for row in rows.itertuples():
        name, found = RSIMSUM[row.stat], table.loc[row.method]
        # rsimsum takes one df for all its tests, which here is that of `half`.
        if (case, name) == ("t", "power") and row.method != "half":
            continue
        close(found[name], row.est, 1e-11)
        # It has no error for the mean. For the precision, it ignores fits that lack their pair.
        if name != "mean" and (name, row.method) != ("relative_precision", "half"):
            close(found[f"{name}_mcse"], row.mcse, 1e-11)
    close(table.failed, [2 / 40, 2 / 40, 7 / 40])


def test_every_monte_carlo_error_is_the_spread_over_studies():
    rng, shape = np.random.default_rng(0), (400, 2000)
    first = rng.normal(2, 1, shape)
    second = 0.3 + 0.9 * first + rng.normal(0, 0.1, shape)
    # The methods agree closely, so the fits that lack their pair give most of one error.
    second[rng.random(shape) < 0.2] = np.nan
    std_error = rng.gamma(20, 1 / 20, shape)
    sums = sums_of(second, std_error, 2.0)
    table = measures(sums, 2.0, 400)
    table |= bias_eliminated_coverage(second - 2 * std_error, second + 2 * std_error, table["mean"])
    table |= relative_precision(sums, sums_of(first, std_error, 2.0), second, first)
    assert tuple(table) == COLUMNS
    for name in MEASURES:
        # The spread over 2000 studies is itself known to 1.6%.
        assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=0.06), name

    few = relative_precision(sums, sums_of(first, std_error, 2.0), second[:100], first[:100])
    close(few["relative_precision"], table["relative_precision"])
    spread = table["relative_precision"].std()
    assert few["relative_precision_mcse"].mean() == pytest.approx(spread, rel=0.06)


def test_what_cannot_be_known_is_nan():
    nan = np.nan
    estimate = np.array([[1.0, nan, 1, 0.1], [2, nan, nan, 0.1], [4, nan, nan, 0.1]])
    truth = np.array([nan, 1, 1, 0.3])
    table = pd.DataFrame(measures(sums_of(estimate, np.ones((3, 4)), truth), truth, 3))
    no_truth, no_fit, one_fit, constant = (row for _, row in table.iterrows())
    assert no_truth[["bias", "bias_mcse", "mse", "mse_mcse", "coverage"]].isna().all()
    close(no_truth[["mean", "empirical_se"]], [7 / 3, np.std([1, 2, 4], ddof=1)])
    assert no_fit.dropna().to_dict() == {"truth": 1, "failed": 1, "failed_mcse": 0}
    assert one_fit.bias == 0
    assert one_fit[["bias_mcse", "empirical_se", "mse_mcse"]].isna().all()
    assert (constant[["empirical_se", "bias_mcse", "mse_mcse", "model_se_mcse"]] == 0).all()
    assert np.isnan(constant.relative_error)


def test_no_digits_are_lost_far_from_the_truth():
    far = summary(FITS.assign(b=FITS.b + 1e7))
    spreads = ["empirical_se", "bias_mcse", "relative_precision", "bias_eliminated_coverage"]
    close(far[spreads], summary()[spreads], 1e-6)


def test_given_intervals_and_p_values_are_used():
    margin = stats.t.ppf(0.975, 7) * FITS.se
    p = 2 * stats.t.sf(abs(FITS.b / FITS.se), 7)
    frame = FITS.assign(lo=FITS.b - margin, hi=FITS.b + margin, p=p)
    table = summary(frame, lower="lo", upper="hi", p_value="p")
    same(table, summary(df=7))
    close(table.width, (2 * margin).groupby(FITS.method, sort=False).mean())
    with pytest.warns(msm.DataWarning, match="size of the tests alone"):
        close(summary(frame, lower="lo", upper="hi", level=0.9).coverage, table.coverage)
    with pytest.warns(msm.DataWarning, match="Took 'p_value' to belong to the estimates in 'b'"):
        close(summary(frame.rename(columns={"p": "p_value"})).power, table.power)


def test_infinite_estimates_fail_and_errors_may_be_missing():
    frame = pd.DataFrame({"estimate": [1, 3, np.inf, None], "std_error": [1, None, 1, None]})
    row = msm.performance(frame, truth=1).iloc[0]
    close(row[["bias", "model_se", "coverage", "failed"]], [1, 1, 1, 0.5])
    assert np.isnan(row.relative_precision)


def test_guesses_about_the_pairs_are_announced():
    shuffled = FITS.iloc[np.r_[:3, np.random.default_rng(0).permutation(np.arange(3, 120))]]
    with pytest.warns(msm.DataWarning, match="by column 'run'"):
        same(summary(shuffled, by="method", replicate=None), summary())
    unnumbered = FITS.drop(columns="run").assign(row=np.arange(120))
    with pytest.warns(msm.DataWarning, match="order of their rows"):
        same(summary(unnumbered, replicate=None), summary())
    with pytest.warns(msm.DataWarning, match="cannot be paired"):
        table = summary(unnumbered.dropna(), replicate=None)
    close(table.relative_precision, summary().relative_precision)
    close(table.relative_precision_mcse, [0, np.nan, np.nan], nan=True)


def test_another_reference_within_groups_with_their_own_truth():
    frame = pd.concat([FITS.assign(theta=0.5), FITS.assign(theta=1.5, b=2 * FITS.b + 0.5)])
    frame = frame.rename(columns={"method": "model"})
    table = summary(frame, truth="theta", by="theta", method="model", reference="half")
    assert list(table) == ["theta", "model", *COLUMNS]
    close(table.bias, np.outer([1, 2], summary().bias).ravel())
    variance = FITS.groupby("method", sort=False).b.var()
    close(table.relative_precision, np.tile(100 * (variance["half"] / variance - 1), 2))


def test_the_frame_of_a_study_needs_no_options():
    frame = pd.DataFrame(
        {
            "method": FITS.method,
            "n": 12,
            "replicate": FITS.run,
            "state": pd.array(np.where(FITS.method == "half", None, 2), "Int64"),
            "term": np.where(FITS.method == "half", "x", None),
            "estimate": FITS.b,
            "std_error": FITS.se,
            "lower": FITS.b - 1,
            "upper": FITS.b + 1,
            "p_value": np.nan,
        }
    )
    table = msm.performance(pd.concat([frame, frame.assign(n=24)]), truth=0.5)
    assert list(table) == ["method", "n", "state", "term", *COLUMNS]
    assert table.state.isna().tolist() == [False, False, True] * 2
    close(table.bias, np.tile(summary().bias, 2))
    close(table.relative_precision, [0, summary().relative_precision[1], 0] * 2)
    assert table.power.isna().all()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"std_error": "see"}, "std_error='see' names a column.*Did you mean 'se'"),
        ({}, {"by": ["method", "size"]}, "by='size' names a column"),
        ({}, {"lower": "b"}, "both lower and upper"),
        ({}, {"reference": "median"}, "which has mean, trimmed, half"),
        ({}, {"truth": "run"}, "runs from 0 to 39 where method = mean"),
        ({}, {"truth": [0.5]}, "number or the name of a column"),
        ({}, {"df": 0}, "must be positive"),
        ({}, {"df": 5, "std_error": None}, "df has no effect"),
        ({}, {"p_value": "dof"}, "'dof' is not from 0 to 1 in rows 0, 1"),
        ({"se": -FITS.se}, {}, "'se' is negative in rows 0, 1"),
        ({"b": ["failed", *FITS.b[1:]]}, {}, "'b' is not a number in row 0: 'failed'"),
        ({"hi": FITS.b - 1}, {"lower": "b", "upper": "hi"}, "exceeds the upper limit"),
        ({"run": FITS.run // 2}, {}, "'run' repeats a data set of the same group in rows 3, 4"),
        ({"run": FITS.run.where(FITS.run > 0)}, {}, "'run' is empty in rows 0, 1, 2"),
        ({"bias": 1}, {"by": "bias"}, "two columns named 'bias'"),
    ],
)
def test_bad_input(changes, options, message):
    with pytest.raises(msm.DataError, match=message):
        summary(FITS.assign(**changes), **options)


def test_a_file_without_labels_may_hide_failed_fits():
    with pytest.warns(msm.DataWarning, match="empty rows are skipped"):
        msm.performance(io.StringIO("estimate,std_error\n1,1\n,\n2,1\n"))


def test_the_command(tmp_path):
    words = [str(EXPECTED / "fits.csv"), "--truth=0.5", "--estimate=b", "--std-error=se"]
    words += ["--replicate=run", "--df=dof", "--reference=half", "--level=0.9"]
    expected = summary(df="dof", reference="half", level=0.9)
    printed = CliRunner().invoke(command, [*words, "--out", str(tmp_path / "out.csv")]).output
    assert f"{expected.bias[0]:.4g} ({expected.bias_mcse[0]:.2g})" in printed
    same(pd.read_csv(tmp_path / "out.csv"), expected)
    printed = CliRunner().invoke(command, [*words, "--format=csv"]).output
    same(pd.read_csv(io.StringIO(printed)), expected)

    own = str(tmp_path / "out.csv")
    assert "is the input file" in CliRunner().invoke(command, [own, "--out", own]).output
