"""Which back end "auto" takes, in a session and in a command."""

import pytest
from click.testing import CliRunner

from msmjax._backend.choice import choose_backend
from msmjax._base.one_run import running_once
from msmjax._cli import main
from tests.watching import compilations


def test_only_a_process_that_runs_once_takes_a_small_bootstrap_on_numpy():
    with running_once():
        assert choose_backend("auto", 1400, replicates=2000) == "numpy"
        assert choose_backend("auto", 1400, replicates=20_000) == "jax"
        assert choose_backend("auto", 1400, replicates=2000, count_groups=lambda: 50) == "jax"
        assert choose_backend("auto", 1400, replicates=2, code=lambda: 0) == "jax"
        assert choose_backend("jax", 1400, replicates=2) == "jax"
        assert [choose_backend("auto", work) for work in (1e5, 1e6)] == ["numpy", "jax"]
    assert choose_backend("auto", 1400, replicates=2) == choose_backend("auto", 1e5) == "jax"


@pytest.mark.parametrize(
    "line",
    [
        "transitions --method kmpw --s 30",
        "check-markov --s 30",
        "check-presmoothing",
        "compare --by surgery --test curves",
        "cox --formula age --times 100 --predict {folder}/new.csv",
    ],
)
def test_commands_compile_no_small_bootstrap(line, tmp_path):
    (tmp_path / "new.csv").write_text("age,surgery\n0,1\n")
    words = [word.format(folder=tmp_path) for word in line.split()]
    with compilations() as seen:
        result = CliRunner().invoke(main, [*words, "--dataset", "heart", "--n-boot", "9"])
    assert result.exit_code == 0, result.stderr
    assert seen == []
    assert choose_backend("auto", 1, replicates=2) == "jax"
