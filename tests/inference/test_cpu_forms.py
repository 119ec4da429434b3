"""The forms that large samples take on a CPU, against NumPy's general ones."""

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from msmjax._backend import sizes
from msmjax._estimators.gaps import lin
from msmjax._inference import inference
from msmjax._inference.fast import running_means
from tests.estimators.gaps.cases import X, Y, tied
from tests.estimators.samples import REVERSIBLE, both_forms, quietly, walks
from tests.watching import calls_of

pytestmark = pytest.mark.filterwarnings("ignore::msmjax.MsmWarning")


def assert_back_ends_agree(function, data, **options):
    found, wanted = (function(data, backend=x, **options).to_frame() for x in ("jax", "numpy"))
    pd.testing.assert_frame_equal(found, wanted, rtol=0, atol=1e-11)
    assert found["std_error"].max() > 0.01


def test_running_means_in_narrow_parts(monkeypatch):
    monkeypatch.setattr(sizes, "_ROWS_IN_CACHE", 0)
    loops = calls_of(monkeypatch, running_means, "one_kernel")
    drawn = calls_of(monkeypatch, inference, "bootstrap")
    with quietly():
        data, _ = both_forms(walks(0, REVERSIBLE, 90, starts=(0, 1), late="entry"))
    assert_back_ends_agree(msm.time_in_state, data, s=[0, 2], horizon=[2, 4.5, 99], n_boot=20)
    assert loops
    assert drawn[0][-1].parts > 1


def test_lin_from_a_list_of_those_who_wait(monkeypatch):
    options = {"method": "lin", "kind": "conditional", "x": X, "y": Y}
    wanted = msm.gap_distribution(tied(), se="influence", **options).to_frame()
    monkeypatch.setattr(lin, "_FEWEST_LISTED", 0)
    loops = calls_of(monkeypatch, lin, "one_kernel")
    assert_back_ends_agree(msm.gap_distribution, tied(), n_boot=20, **options)
    assert loops
    found = msm.gap_distribution(tied(), se="influence", **options).to_frame()
    np.testing.assert_allclose(found["std_error"], wanted["std_error"], 0, 1e-12, equal_nan=False)
