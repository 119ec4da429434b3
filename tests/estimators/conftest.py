import pytest

import msmjax as msm
from msmjax._inference.cohort import Cohort


@pytest.fixture(autouse=True, scope="package")
def room_for_colon():
    """Small samples then fit colon's padded sizes, and share its compiled programs."""
    assert Cohort(msm.read(msm.datasets.colon())).sample.n_slots
