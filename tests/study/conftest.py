import pytest

from tests.study.cases import study


@pytest.fixture(scope="session")
def plain():
    return study()
