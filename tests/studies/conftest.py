import pytest

from msmjax._backend.programs import HASTY, Program
from msmjax._studies import programs, swept_chunk, uncertainty
from msmjax._studies.fast import marks, partial_likelihood, side_by_side, sweeps
from tests.studies.cases import study

_MODULES = programs, uncertainty, marks, side_by_side, sweeps, swept_chunk, partial_likelihood
# One that is called from inside others can have no options.
_PROGRAMS = [
    (module, name, program)
    for module in _MODULES
    for name, program in vars(module).items()
    if isinstance(program, Program) and name != "draw_with"
]


@pytest.fixture(scope="package", autouse=True)
def hasty():
    """These studies are tiny, and optimising their programs would take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        for module, name, program in _PROGRAMS:
            patch.setattr(module, name, Program(program.__wrapped__, HASTY))
        yield


@pytest.fixture
def optimised(monkeypatch):
    """The programs as users get them."""
    for module, name, program in _PROGRAMS:
        monkeypatch.setattr(module, name, program)


@pytest.fixture(scope="package")
def plain(hasty):
    return study()


@pytest.fixture
def children_share_programs(tmp_path_factory, monkeypatch):
    """New processes keep what they compile in one folder."""
    folder = tmp_path_factory.getbasetemp() / "compiled"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
