import pytest

import msmjax as msm
from msmjax._analyses.cohort import Cohort
from msmjax._batch.keys import seed_words


@pytest.fixture(autouse=True, scope="package")
def room_for_colon():
    """Small samples then fit colon's padded sizes, and share its compiled programs."""
    Cohort.of(msm.read(msm.datasets.colon()), seed_words(0))
