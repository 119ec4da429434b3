"""Tests between groups, against R, the reference, and what must hold of any such test."""

import io
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import chi2

import msmjax as msm
from msmjax import reference
from msmjax._backend.active import computing
from msmjax._backend.module import tree_map
from msmjax._backend.threads import on_host
from msmjax._cli import main
from msmjax._core.graph import Graph
from msmjax._core.paths import Paths, observed_steps
from msmjax._hypotheses.gray import Gray
from msmjax._hypotheses.log_rank import LogRank
from msmjax._hypotheses.p_values import chi_squared_p_values, resampled_p_values
from msmjax._hypotheses.whole_curves import WholeCurves
from msmjax._inference.cohort import Cohort
from msmjax._studies.drawn_sample import Drawn, rank, sample_of
from tests.compare import close
from tests.estimators.samples import (
    BRANCHING,
    REVERSIBLE,
    awkward,
    both_forms,
    continuous,
    quietly,
    walks,
)
from tests.hypotheses.cases import COLON, jit_quickly, tied
from tests.reference.cases import expected

ENDS = {"PFS": [2, 3], "OS": 3, "relapse": 2}
COARSE = COLON.assign(time1=np.ceil(COLON.time1 / 91), Stime=np.ceil(COLON.Stime / 91))
SMALL = tied().assign(arm=lambda frame: frame.index % 2)
QUICKLY = {"test": "curves", "n_boot": 19, "backend": "numpy"}
WALKS = {
    "cycles": walks(1, REVERSIBLE, starts=(0, 1)),
    "branches": walks(2, BRANCHING, whole=False),
    "moves at time 0": awkward(5),
    "delayed entry": walks(3, BRANCHING, late="entry"),
    "truncation": walks(4, REVERSIBLE, late="truncation"),
}


def from_r(name, **wanted):
    frame = pd.read_csv(Path(__file__).parent / "expected_comparisons" / f"{name}.csv")
    return frame[(frame[list(wanted)] == pd.Series(wanted)).all(axis=1)]


def compared(data, **options):
    with quietly():
        return msm.compare(data, **options)


def table(data, **options):
    return compared(data, **options).to_frame()


def grouped(name, n_groups=3):
    frame = WALKS[name]
    with quietly():
        return both_forms(frame.assign(group=frame.id % n_groups, layer=frame.id % 5 < 2))


@pytest.mark.parametrize("test", ["log-rank", "gray"])
@pytest.mark.parametrize(
    ("strata", "backend"), [("none", "numpy"), ("sex", "numpy"), ("sex", "jax")]
)
@pytest.mark.parametrize("data", ["colon", "coarse"])
def test_end_points_are_those_of_survdiff_and_cuminc(data, strata, backend, test):
    source, layers = COLON if data == "colon" else COARSE, None if strata == "none" else strata
    result = compared(source, by="rx", test=test, state=ENDS, strata=layers, backend=backend)
    found, wanted = result.to_frame(), from_r("endpoints", data=data, strata=strata, test=test)
    assert list(found) == ["endpoint", "from_state", "to_state", "statistic", "df", "p_value"]
    assert found.endpoint.tolist() == wanted.endpoint.tolist()
    assert found.to_state.tolist() == ["2 or 3", 3, 2]
    assert found.df.tolist() == [2, 2, 2]
    close(found[["statistic", "p_value"]], wanted[["statistic", "p_value"]], 1e-9)
    if test == "log-rank":
        events, columns = from_r("events", data=data, strata=strata), ["n", "observed", "expected"]
        assert result.events().rx.tolist() == events.rx.tolist()
        close(result.events()[columns], events[columns], 1e-9)


@pytest.mark.parametrize(("column", "strata"), [("plain", None), ("stratified", "layer")])
def test_moves_with_delayed_entry_are_the_exact_score_tests_of_coxph(column, strata):
    frame = expected("reversible").assign(group=lambda x: x.id % 3, layer=lambda x: x.id % 2)
    found, wanted = table(frame, by="group", strata=strata), from_r("moves")
    close(found[["from_state", "to_state"]], wanted[["from", "to"]], 0)
    close(found.statistic, wanted[column], 1e-9)


def assert_as_reference(found, wanted):
    """Rows of statistics and degrees of freedom. A state that all start in has no test."""
    close(found, [(test.statistic, test.df) for test in wanted], 1e-9, nan=True)
    assert sum(test.df > 0 for test in wanted) >= len(wanted) - 1


@pytest.mark.parametrize("strata", [None, "layer"])
@pytest.mark.parametrize("name", WALKS)
def test_score_tests_are_those_of_the_reference(name, strata):
    data, paths = grouped(name)
    groups, edges = data.covariates["group"], data.graph.edges
    same = {"strata": strata and data.covariates[strata], "edges": edges}
    sets = {"a": [1], "b": [2], "c": [1, len(data.states) - 1]}

    def found(**options):
        return table(data, by="group", strata=strata, **options)[["statistic", "df"]]

    wanted = [reference.log_rank(paths, groups, move=move, **same) for move in edges]
    assert_as_reference(found(), wanted)
    wanted = [reference.log_rank(paths, groups, states=x, **same) for x in sets.values()]
    assert_as_reference(found(state=sets), wanted)
    if data.ranked.sampling == "complete":
        wanted = [reference.gray_test(paths, groups, x, **same) for x in sets.values()]
        assert_as_reference(found(state=sets, test="gray"), wanted)


def distance_from_occupation(data, by, horizon, sets):
    """The statistic of whole curves by its definition, from the curves of `state_occupation`."""
    times = np.union1d([0, horizon], data.stays.exit[data.stays.exit < horizon])
    with quietly():
        frame = msm.state_occupation(data, by=by, times=times[:-1], se=None).to_frame()
    sizes = pd.Series(data.ranked.weight).groupby(data.covariates[by]).sum().to_numpy()
    found = []
    for states in sets:
        curves = frame[frame.state.isin(states)].pivot_table("estimate", "time", by, "sum")
        gaps = curves.to_numpy() - np.average(curves, axis=1, weights=sizes)[:, None]
        found.append(np.diff(times) @ gaps**2 @ sizes / horizon)
    return np.array(found)


@pytest.mark.parametrize("name", WALKS)
def test_whole_curves_are_those_of_state_occupation(name):
    data, sets = grouped(name)[0], {"a": [0], "b": [1], "c": [1, 2]}
    found = table(data, by="group", state=sets, horizon=7.5, **QUICKLY)
    close(found.statistic, distance_from_occupation(data, "group", 7.5, sets.values()), 1e-11)
    assert found.df.isna().all()


@pytest.mark.parametrize(
    ("name", "states"), [("cycles", ((0,), (1, 2))), ("moves at time 0", ((0,),))]
)
def test_one_pass_gives_the_replicates_of_the_general_form(name, states):
    data, rng = grouped(name)[0], np.random.default_rng(0)
    statistic = WholeCurves("group", 4, states)
    with computing("jax"):
        cohort = Cohort(data, covariates={"group": data.covariates["group"].to_numpy(float)})
        own, weight = cohort.task(statistic).data, cohort.sample.weight[:, None]
        # Fractions, many zeros, and in the last column an empty group.
        weights = weight * rng.poisson(1, (len(weight), 8)) * rng.uniform(0.1, 1, (len(weight), 1))
        weights[:, :1], weights[cohort.sample.covariates["group"] == 0, -1] = weight, 0
        fast = on_host(jit_quickly(WholeCurves.values)(statistic, own, weights)).curves
    with computing("numpy"):
        general = statistic.values(own, weights).curves
    assert own.exits is not None
    close(fast, general, 1e-11)
    close(fast[1][:, 0], 0, 1e-20)
    assert (fast[1][:, 1:] > 1e-3).all()


def test_the_centred_statistic_measures_a_replicate_from_the_sample():
    frame = tied(3, 60).assign(arm=lambda x: 1.0 * (x.index % 3 == 0))
    counts, times = np.random.default_rng(1).multinomial(60, np.full(60, 1 / 60)), np.arange(9)
    statistic = WholeCurves("arm", 2, ((1,),), np.asarray(9.0))
    with computing("numpy"):
        data = statistic.prepare(msm.read(frame).sample)
        found = statistic.values(data, 1.0 * counts[:, None]).curves[1].item()
    drawn = frame.loc[frame.index.repeat(counts)]

    def gap(rows):
        fit = msm.state_occupation(rows, by="arm", versus=0, times=times, se=None).to_frame()
        return fit.estimate[fit.state == 2].to_numpy()

    close(found, np.mean((gap(drawn) - gap(frame)) ** 2) * drawn.arm.value_counts().prod() / 60)


@pytest.mark.parametrize("truncated", [False, True])
def test_on_the_samples_of_a_study(truncated):
    """Padded, with cycles, ties, moves at time 0 and an empty group; under jit and vmap."""
    rng, shape, room = np.random.default_rng(7), (2, 6, 50), 56
    graph, groups = Graph(3, REVERSIBLE), np.arange(50) % 2 * 2.0
    lengths = rng.integers(1, 5, shape) - (np.arange(6) == 0)[:, None]
    times = np.where(np.arange(6)[:, None] < 5, lengths.cumsum(axis=1), np.inf)
    states = np.where(rng.random(shape) < 0.25, 2, (np.arange(6)[:, None] + 1) % 2)
    ends = rng.integers(3, 14, (2, 50)) * 1.0
    death = np.where(states == 2, times, np.inf).min(axis=1)
    late = np.floor(rng.random((2, 50)) * np.minimum(ends, death) / 2) * truncated
    sets = ((1,), (2,))
    tests = [LogRank("g", 3, REVERSIBLE, sets), WholeCurves("g", 3, sets, np.asarray(6.0))]
    tests += [] if truncated else [Gray("g", 3, sets)]

    def observe(times, states, end, late):
        paths = Paths(times, states, censoring=end)
        return Drawn(observed_steps(paths, graph)[0], late if truncated else None, {"g": groups})

    def run(*columns):
        def one(drawn, ranks):
            weight = 1.0 * (jax.numpy.arange(room) < 50)
            sample = sample_of(drawn, ranks, graph, weight)
            return [x.values(x.prepare(sample), weight[:, None]).curves for x in tests]

        drawn = jax.vmap(observe)(*columns).padded(room)
        return jax.vmap(one)(drawn, rank(drawn))

    with computing("jax"):
        results = on_host(jit_quickly(run)(times, states, ends, late))
    for k in range(2):
        found = tree_map(lambda x, k=k: x[k, :, 0], results)
        paths, rows = [], []
        for i, end in enumerate(np.minimum(ends, death)[k]):
            seen = times[k, :, i] <= end
            moves, visited = [0, *times[k, seen, i]], [0, *states[k, seen, i]]
            paths.append(reference.Path(moves, visited, end, late[k, i]))
            stays = zip(moves, [*moves[1:], end], visited, [*visited[1:], -1], strict=True)
            rows += [(i, *stay, late[k, i], groups[i]) for stay in stays if stay[2] != 2]
        wanted = [reference.log_rank(paths, groups, move=x, edges=REVERSIBLE) for x in REVERSIBLE]
        wanted += [reference.log_rank(paths, groups, states=x, edges=REVERSIBLE) for x in sets]
        assert_as_reference(np.transpose(found[0]), wanted)
        frame = pd.DataFrame(rows, columns=["id", "entry", "exit", "from", "to", "truncation", "g"])
        with quietly():
            hosted = table(both_forms(frame)[0], by="g", horizon=6, **QUICKLY)
        close(found[1][0], hosted.statistic[1:], 1e-11)
        if not truncated:
            wanted = [reference.gray_test(paths, groups, x, edges=REVERSIBLE) for x in sets]
            assert_as_reference(np.transpose(found[2]), wanted)


def test_whole_curves_find_crossing_curves_that_the_log_rank_test_misses():
    frame = continuous(1, 300, follow_up=1e6).assign(arm=lambda x: x.index % 2)
    for column in ("time1", "Stime"):
        frame[column] = np.where(frame.arm == 1, 1.25 * frame[column] ** 0.35, frame[column])
    assert table(frame, by="arm", state=[2, 3]).p_value[0] > 0.05
    options = {"by": "arm", "state": [2, 3], "test": "curves", "n_boot": 199}
    assert table(frame, **options).p_value[0] == 1 / 200


def test_whole_curves_give_uniform_p_values_and_the_same_on_both_back_ends():
    frame, rng = continuous(2, 300), np.random.default_rng(0)
    options = {"by": "arm", "state": [2, 3], "test": "curves", "n_boot": 99, "seed": 5}
    shuffled = [frame.assign(arm=rng.permutation(300) % 2) for _ in range(100)]
    p_values = np.array([table(x, **options).p_value[0] for x in shuffled])
    # Kolmogorov's bound at 1%, and the step of the p-values.
    close(np.sort(p_values), np.linspace(0.005, 0.995, 100), 0.163 + 0.01)
    assert table(shuffled[0], **options, backend="numpy").p_value[0] == p_values[0]
    assert table(shuffled[0].iloc[::-1], **options).p_value[0] == p_values[0]
    assert len({table(shuffled[0], **options | {"seed": k}).p_value[0] for k in range(5)}) > 1


def test_the_default_horizon_leaves_a_tenth_of_every_group():
    ends = COLON.groupby("rx").Stime.agg(lambda x: x.nlargest(-(-len(x) // 10)).min())
    result = compared(COLON, by="rx", **QUICKLY)
    assert result.horizon == ends.min()
    assert f"up to time {ends.min():g}" in result.notes[0]


@pytest.mark.parametrize(
    "options", [{}, {"test": "gray"}, QUICKLY], ids=["log-rank", "gray", "curves"]
)
def test_counts_are_repeated_rows_and_an_empty_group_changes_nothing(options):
    counts = np.random.default_rng(0).integers(0, 4, len(SMALL)) * (SMALL.index >= 6)
    frame = SMALL.assign(arm=np.where(SMALL.index < 6, -1, SMALL.arm))
    found = table(frame.assign(count=counts), by="arm", **options)
    wanted = table(frame.loc[frame.index.repeat(counts)], by="arm", **options)
    close(found.statistic, wanted.statistic, 1e-10)
    assert found.df.equals(wanted.df)


def test_sampling_weights_enter_the_curves_and_have_no_unit():
    weights = np.random.default_rng(0).uniform(0.5, 3, len(SMALL))
    data = msm.read(SMALL.assign(weight=weights / weights.mean()))
    found = table(data, by="arm", horizon=9, **QUICKLY)
    close(found.statistic, distance_from_occupation(data, "arm", 9, [[1], [2], [3]]), 1e-11)
    scaled = table(SMALL.assign(weight=weights / 7), by="arm", horizon=9, **QUICKLY)
    close(scaled[["statistic", "p_value"]], found[["statistic", "p_value"]], 1e-11)


def test_several_columns_make_one_set_of_groups():
    both = compared(COLON, by=["RX", "sex"], state=3)
    joined = compared(
        COLON.assign(cell=COLON.rx.astype(str) + " " + COLON.sex.astype(str)), by="cell", state=3
    )
    assert both.to_frame().df[0] == 5
    close(both.to_frame().statistic, joined.to_frame().statistic)
    close(both.events().expected, joined.events().expected)
    assert list(both.events())[2:] == ["rx", "sex", "n", "observed", "expected"]


@pytest.mark.parametrize("test", ["log-rank", "gray"])
def test_groups_that_share_no_stratum_are_not_compared(test):
    frame = COLON.assign(arm=COLON.index % 2 + 2 * COLON.sex)
    whole = table(frame, by="arm", strata="sex", test=test)
    parts = [table(rows, by="arm", test=test).statistic for _, rows in frame.groupby("sex")]
    assert (whole.df == 2).all()
    close(whole.statistic, sum(parts), 1e-10)


@pytest.mark.parametrize(
    "options", [{}, {"test": "gray"}, QUICKLY], ids=["log-rank", "gray", "curves"]
)
def test_a_state_that_nobody_enters_has_no_test(options):
    never_ill = SMALL.assign(Stime=SMALL.time1, event=SMALL.event1)
    with pytest.warns(msm.UndefinedWarning, match="no test of state 2:"):
        frame = msm.compare(never_ill, by="arm", state=2, **options).to_frame()
    assert frame[["statistic", "p_value"]].isna().all(axis=None)


def test_what_is_left_out_is_said():
    gaps = COLON.assign(sex=COLON.sex.where(COLON.index > 2))
    with pytest.raises(msm.DataError, match="'sex' is missing for 3 subjects"):
        msm.compare(gaps, by="rx", strata="sex")
    with pytest.warns(msm.DataWarning, match="Left out 3 of 929"):
        found = msm.compare(gaps, by="rx", strata="sex", missing="drop").to_frame()
    close(found.statistic, table(COLON[3:], by="rx", strata="sex").statistic)
    with pytest.warns(msm.DataWarning, match=r"test of state 1 leaves out \d+ subjects first seen"):
        msm.compare(grouped("cycles")[0], by="group", state=1)
    with pytest.warns(msm.RangeWarning, match="horizon 5000 is past the follow-up.* for sex = "):
        msm.compare(COLON, by="sex", horizon=5000, **QUICKLY)


CHANGING = WALKS["branches"].assign(arm=lambda x: x.id % 2, weight=lambda x: 1 + x.entry)
VISITS = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 1, 0, 2], "state": [1, 2, 1, 2]})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SMALL, {"test": "wilcoxon"}, "Use one of log-rank, gray, curves"),
        (SMALL, {"horizon": 3}, "horizon does not apply to test='log-rank'"),
        (SMALL, {"test": "gray", "n_boot": 99}, "n_boot does not apply to test='gray'"),
        (SMALL, {"seed": 0}, "seed does not apply"),
        (SMALL.assign(site=1), {"test": "curves", "strata": "site"}, "strata does not apply"),
        (SMALL, {"test": "curves", "horizon": [1, 2]}, "must be one time after 0"),
        (SMALL, {"test": "curves", "horizon": 0}, "must be one time after 0"),
        (SMALL, {"test": "curves", "n_boot": 1}, "n_boot=1 must be a whole number"),
        (SMALL, {"state": 1}, "1, which is not a state that can be entered. Give some of 2, 3"),
        (SMALL, {"state": [[2, 3], 3]}, "is not a state"),
        (SMALL, {"state": {"PFS": []}}, "names no state"),
        (SMALL, {"state": {}}, "names no state"),
        (SMALL, {"by": []}, "by must name the column"),
        (SMALL, {"strata": "ARM"}, "'arm' is in both by and strata"),
        (SMALL, {"strata": "site"}, "strata: there is no column 'site'"),
        (SMALL.assign(arm=1), {}, "by gives 1 group,"),
        (COLON.assign(arm=COLON.index), {}, "by gives 929 groups"),
        (SMALL.assign(observed=SMALL.arm), {"by": "observed"}, "two columns named 'observed'"),
        (SMALL.assign(weight=1.5 + SMALL.arm), {}, "cannot use sampling weights"),
        (SMALL.assign(truncation=0.5), {"test": "gray"}, "followed from time 0"),
        (lambda: both_forms(CHANGING)[0], {"test": "curves"}, "weights that change"),
        (VISITS.assign(arm=VISITS.id), {}, "seen at visits only"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        compared(data() if callable(data) else data, **{"by": "arm"} | options)


def test_too_many_groups_for_the_size_of_the_sample_are_refused(monkeypatch):
    monkeypatch.setattr("msmjax._api.compare._MOST_STAYS_TIMES_GROUPS", 2000)
    assert len(table(COLON, by="rx")) == 3
    with pytest.raises(msm.DataError, match="6 groups, and a sample of this size can have 3"):
        msm.compare(COLON, by=["rx", "sex"])


def test_whole_curves_have_no_table_of_events():
    with pytest.raises(ValueError, match="no expected events"):
        compared(SMALL, by="arm", **QUICKLY).events()


def test_chi_squared_p_values_are_scipys():
    statistic, df = np.array([0, 1e-9, 0.3, 3.84, 25, 140, 900, np.inf])[:, None], np.arange(1, 100)
    np.testing.assert_allclose(chi_squared_p_values(statistic, df), chi2.sf(statistic, df), 1e-11)
    assert np.isnan(chi_squared_p_values([np.nan, 1, np.nan, 2], [2, 0, 1, np.nan])).all()


@computing("numpy")
def test_resampled_p_values_count_the_sample_and_ties():
    replicates = np.array([[0.1 + 0.2, 0.1, np.nan, 5]] * 3)
    found = resampled_p_values([0.3 + 1e-15, 6, np.nan], replicates)
    close(found, [3 / 4, 1 / 4, np.nan], nan=True)


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("--strata sex", {"strata": "sex"}),
        ("--test gray --state 2,3", {"test": "gray", "state": [2, 3]}),
        ("--state PFS=2,3 --state OS=3", {"state": {"PFS": [2, 3], "OS": 3}}),
        (
            "--test curves --horizon 900 --n-boot 19 --seed 2 --backend numpy",
            QUICKLY | {"horizon": 900, "seed": 2},
        ),
    ],
)
def test_the_command(words, options, monkeypatch):
    monkeypatch.setattr("msmjax._cli.flags.enable_compilation_cache", lambda: None)
    line = f"compare --dataset colon --by rx --format csv {words}".split()
    done = CliRunner().invoke(main, line)
    assert done.exit_code == 0, done.output
    found, wanted = pd.read_csv(io.StringIO(done.stdout)), table(COLON, by="rx", **options)
    assert list(found) == list(wanted)
    close(found[["statistic", "p_value"]], wanted[["statistic", "p_value"]])
    unnamed = CliRunner().invoke(main, [*line, "--state", "2", "--state", "3"])
    assert "a name of its own" in unnamed.output


def test_score_tests_import_neither_jax_nor_scipy():
    code = """
import sys
import msmjax as msm
for test in ("log-rank", "gray"):
    msm.compare(msm.datasets.colon(), by="rx", strata="sex", test=test)
assert not {"jax", "scipy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_later_move_is_said_to_need_the_markov_property():
    heart = msm.datasets.heart()
    assert "The test of 2 → 3 needs the Markov" in repr(msm.compare(heart, by="surgery"))
    assert "Markov" not in repr(msm.compare(heart, by="surgery", state=3))
