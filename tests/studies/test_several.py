"""Several scenarios and kinds of analysis in one study: its tables, plots and checkpoints."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import msmjax as msm
from msmjax import Analysis
from msmjax import scenarios as sc
from msmjax._cli import main
from msmjax._studies import programs
from tests.compare import close
from tests.studies.cases import ARMS, analysed
from tests.watching import calls_of

SCENARIOS = {
    (duration, accrual): sc.Trial(ARMS, accrual=accrual, dropout=0.05, duration=duration)
    for duration, accrual in [(3, 1), (3, 2), (4, 2)]
}
METHODS = {
    "crude": Analysis(msm.cox, "arm"),
    "test": Analysis(msm.compare, by="arm", state={"PFS": [2, 3], "OS": 3}),
    "adjusted": Analysis(msm.cox, {"1->2": "recruited + arm"}),
}
FACTORS = ["duration", "accrual"]
CELL = ["from_state", "to_state", "term", "endpoint"]


def several(scenarios=SCENARIOS, **changes):
    return analysed(scenarios, METHODS, factors=FACTORS, **changes)


@pytest.fixture(scope="module")
def whole():
    return several()


def assert_same(ours, theirs, table="performance"):
    tables = (getattr(study, table)() for study in (ours, theirs))
    pd.testing.assert_frame_equal(*tables, rtol=0, atol=1e-9)


def test_rows_run_through_scenarios_methods_and_cells(whole):
    table = whole.performance()
    assert list(table.columns[:9]) == [*FACTORS, "method", "n", *CELL, "truth"]
    assert table["method"].tolist() == 3 * (3 * ["crude"] + 2 * ["test"] + 2 * ["adjusted"])
    assert table["to_state"].tolist()[:5] == [2, 3, 3, "2 or 3", 3]
    assert table[FACTORS].drop_duplicates().to_numpy().tolist() == [[3, 1], [3, 2], [4, 2]]
    assert "nan" not in repr(whole).lower()


def test_a_scenario_gives_what_it_gives_alone(whole):
    alone = analysed(SCENARIOS[4, 2], METHODS).estimates()
    among = whole.estimates().query("duration == 4").drop(columns=FACTORS).reset_index(drop=True)
    pd.testing.assert_frame_equal(among, alone)


def test_the_measures_from_sums_are_those_of_the_estimates(whole):
    ours, rows = whole.performance(), whole.estimates()
    keys = [*FACTORS, "method", "n", *CELL]
    for _, row in ours.iterrows():
        own = rows[
            (rows[keys].astype(str).fillna("") == row[keys].astype(str).fillna("")).all(axis=1)
        ]
        made, truth = own.dropna(subset="estimate"), row["truth"]
        expected = {
            "failed": 1 - len(made) / 16,
            "empirical_se": made["estimate"].std(),
            "power": (made["p_value"] <= 0.05).mean(),
        }
        if row["method"] != "test":
            mean = made["estimate"].mean()
            expected["bias"], expected["model_se"] = (
                mean - truth,
                (made["std_error"] ** 2).mean() ** 0.5,
            )
            for name, value in {"coverage": truth, "bias_eliminated_coverage": mean}.items():
                expected[name] = ((made["lower"] <= value) & (value <= made["upper"])).mean()
        close(row[list(expected)].astype(float), list(expected.values()))


def test_precision_is_compared_in_the_cells_that_methods_share(whole):
    for reference, sign in ((None, 1), ("adjusted", -1)):
        table = whole.performance(reference=reference)
        crude, adjusted = table.iloc[0], table.iloc[6]
        assert crude["term"] == adjusted["term"] == "arm[T.treated]"
        ratio = (crude["empirical_se"] / adjusted["empirical_se"]) ** (2 * sign)
        found = [crude["relative_precision"], adjusted["relative_precision"]]
        close(found[::sign], [0, 100 * (ratio - 1)], 1e-9)


def test_joint_power(whole):
    tests = whole.estimates().query("method == 'test'")
    rejects = tests["p_value"].to_numpy().reshape(3, 16, 2) <= [0.3, 0.5]
    table = whole.joint_power("test", alpha=[0.3, 0.5])
    close(table["all"], rejects.all(axis=2).mean(axis=1))
    close(table["any"], rejects.any(axis=2).mean(axis=1))
    assert (table["all"] < table["any"]).all()
    with pytest.raises(ValueError, match="one for each of 2 tests"):
        whole.joint_power("test", alpha=[0.1, 0.1, 0.1])


def test_truth_by_scenario_method_and_function():
    def truths(truth):
        table = several(truth=truth, replicates=2).performance()
        return table.query("method == 'crude' and to_state == 2")["truth"]

    close(truths({(3, 2): {"crude": 7}}), [np.log(0.5), 7, np.log(0.5)])
    close(truths({"crude": lambda trial: trial.duration}), [3, 3, 4])
    assert "For crude, truth= is used in place" in repr(several(truth=1, replicates=2))


def test_executors_and_chunks_change_nothing(whole):
    class Pickling(ThreadPoolExecutor):
        def submit(self, *arguments):
            return super().submit(*pickle.loads(pickle.dumps(arguments)))

    with Pickling(2) as executor:
        assert_same(several(executor=executor), whole, "estimates")
    assert_same(pickle.loads(pickle.dumps(whole)), whole)


def test_without_keep_the_estimates_that_are_held_are_bounded(whole, monkeypatch):
    for name in ("_MOST_KEPT", "_LEAST_KEPT", "_KEPT_CELLS_OF_ANALYSES"):
        monkeypatch.setattr(f"msmjax._api.study.{name}", 5)
    study = several(keep=False)
    assert study.joint_power()["replicates"].tolist() == [5, 5, 5]
    exact = [x for x in whole.performance() if "eliminated" not in x and "precision_mcse" not in x]
    pd.testing.assert_frame_equal(study.performance()[exact], whole.performance()[exact])
    with pytest.raises(ValueError, match="keep=True"):
        study.estimates()


def test_a_checkpoint_gains_scenarios_and_estimates(whole, tmp_path, monkeypatch):
    for name in ("_MOST_KEPT", "_LEAST_KEPT", "_KEPT_CELLS_OF_ANALYSES"):
        monkeypatch.setattr(f"msmjax._api.study.{name}", 8)
    draws = calls_of(monkeypatch, programs, "draw")
    several({(3, 2): SCENARIOS[3, 2]}, checkpoint=tmp_path, keep=False)
    assert_same(several(checkpoint=tmp_path), whole, "estimates")
    # The first chunk had kept its estimates, and the second is computed again.
    assert len(draws) == 2 + 5
    assert_same(several(checkpoint=tmp_path), whole)
    assert len(draws) == 7
    with pytest.raises(ValueError, match="another study: it differs in methods"):
        analysed(SCENARIOS, [Analysis(msm.cox, "arm")], factors=FACTORS, checkpoint=tmp_path)


def test_plots(whole):
    where = {"term": "arm[T.treated]", "to_state": 2}
    assert len(whole.plot("zip", where=where).axes) == 6
    for kind in ("lollipop", "nested-loop", "trend"):
        figure = whole.plot(kind, statistic="power", where={"method": "test"})
        assert "Power" in " ".join(
            text.get_text() for text in figure.findobj(type(figure.texts[0]))
        )
    with pytest.raises(ValueError, match="no row has term = 'age'"):
        whole.plot(where={"term": "age"})
    with pytest.raises(ValueError, match="different curves"):
        whole.plot("curves")


def test_a_file_with_analyses_a_trial_and_a_grid(whole, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arms = "\n".join(
        f'arms.{name} = {{ type = "Markov", hazards = '
        f'{{ "1->2" = {rate}, "1->3" = 0.4, "2->3" = 0.8 }} }}'
        for name, rate in {"control": 0.9, "treated": 0.45}.items()
    )
    (tmp_path / "study.toml").write_text(
        f"""n = 60\nreplicates = 16\nchunk_size = 8
        methods.crude = {{ analysis = "cox", formula = "arm" }}
        [scenario]\ntype = "Trial"\naccrual = 2\ndropout = 0.05\n{arms}
        [grid]\nduration = [3, 4]"""
    )
    flags = "--out table.csv --estimates each.csv --plot zip.png --kind zip"
    result = CliRunner().invoke(main, f"study study.toml {flags}".split())
    assert result.exit_code == 0, result.output
    chosen = "method == 'crude' and accrual == 2"
    close(pd.read_csv("table.csv")["coverage"], whole.performance().query(chosen)["coverage"])
    close(pd.read_csv("each.csv")["lower"], whole.estimates().query(chosen)["lower"], nan=True)
    assert (tmp_path / "zip.png").stat().st_size
