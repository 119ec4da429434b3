import pytest

import msmjax as msm
from msmjax._backend.keys import seed_words
from msmjax._inference.cohort import Cohort


@pytest.fixture(autouse=True, scope="package")
def room_for_colon():
    """Small samples then fit colon's padded sizes, and share its compiled programs."""
    Cohort.of(msm.read(msm.datasets.colon()), seed_words(0))
