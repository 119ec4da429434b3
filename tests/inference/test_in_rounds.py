"""A bootstrap in rounds gives what one that keeps all its replicates gives."""

import pytest

import msmjax as msm
from msmjax._api.estimand import Estimand
from msmjax._inference import in_rounds
from tests.compare import close
from tests.watching import calls_of

pytestmark = pytest.mark.filterwarnings("ignore::msmjax.MsmWarning")
NUMBERS = ["estimate", "std_error", "lower", "upper"]


def assert_same(found, wanted):
    close(found.to_frame()[NUMBERS], wanted.to_frame()[NUMBERS])
    assert found.notes == wanted.notes
    assert found.diagnostics().equals(wanted.diagnostics())


def test_cox_predictions_refit_each_replicate_once(monkeypatch):
    fit, rounds = msm.cox(msm.datasets.heart(), "age"), calls_of(monkeypatch, in_rounds, "_Kept")
    draws = calls_of(monkeypatch, in_rounds, "bootstrap")
    options = {"n_boot": 127, "seed": 2, "chunk_size": 64, "backend": "numpy"}
    wanted = fit.predict({"age": 0}, **options)
    assert not rounds
    assert_same(fit.predict({"age": 0}, max_memory="1.5MB", **options), wanted)
    assert len(rounds) == 1
    assert [arguments[2] for arguments in draws] == [63, 63, 1]


@pytest.mark.parametrize(
    "options",
    [{}, {"ci": "basic", "level": 0.8}, {"ci": "linear", "cluster": "age"}, {"backend": "jax"}],
)
def test_with_undefined_replicates_and_blocks_of_points(monkeypatch, options):
    monkeypatch.setattr(Estimand, "refitting", 1)
    blocks, data = calls_of(monkeypatch, in_rounds, "_Kept"), msm.datasets.colon().iloc[:40]
    options = {
        "method": "lm",
        "s": 100,
        "times": range(100, 2000, 10),
        "n_boot": 200,
        "chunk_size": 64,
    } | options
    wanted = msm.transition_probabilities(data, **options | {"backend": "numpy"})
    assert any("undefined" in note for note in wanted.notes)
    found = msm.transition_probabilities(data, max_memory="1MB", **{"backend": "numpy"} | options)
    assert_same(found, wanted)
    assert len(blocks) > 1


def test_many_cells_take_one_round_where_all_replicates_fit(monkeypatch):
    fit, options = msm.cox(msm.datasets.heart(), "age"), {"n_boot": 20, "backend": "numpy"}
    wanted, draws = (
        fit.predict({"age": 0}, **options),
        calls_of(monkeypatch, in_rounds, "bootstrap"),
    )
    monkeypatch.setattr(in_rounds, "_MANY_CELLS", 1)
    assert_same(fit.predict({"age": 0}, **options), wanted)
    assert len(draws) == 1


def test_a_band_keeps_every_replicate(monkeypatch):
    monkeypatch.setattr(Estimand, "refitting", 1)
    blocks, data = calls_of(monkeypatch, in_rounds, "_Kept"), msm.datasets.colon().iloc[:40]
    options = {
        "method": "lm",
        "n_boot": 200,
        "times": range(200),
        "band": True,
        "chunk_size": 64,
        "backend": "numpy",
    }
    found = msm.transition_probabilities(data, max_memory="1MB", **options).to_frame()
    wanted = msm.transition_probabilities(data, **options).to_frame()
    close(found["band_upper"], wanted["band_upper"])
    assert not blocks
