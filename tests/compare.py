"""How the tests compare numbers."""

import numpy as np


def close(actual, desired, tolerance=1e-12, *, nan=False):
    """Within an absolute tolerance. NaN fails, unless `nan` lets it stand on both sides."""
    np.testing.assert_allclose(actual, desired, rtol=0, atol=tolerance, equal_nan=nan)
