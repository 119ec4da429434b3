import pytest

from tests.study.cases import study


@pytest.fixture(scope="session")
def plain():
    return study()


@pytest.fixture
def children_share_programs(tmp_path_factory, monkeypatch):
    """New processes keep what they compile in one folder."""
    folder = tmp_path_factory.getbasetemp() / "compiled"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
