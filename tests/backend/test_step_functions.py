"""Long step functions are computed only where they change."""

import numpy as np

from msmjax._backend.active import computing
from msmjax._backend.step_functions import at_each_step


def test_it_equals_the_function_at_every_cell():
    rng, sizes = np.random.default_rng(0), []
    first, second = np.cumsum(rng.random((2, 3, 50_000)) < 0.1, axis=2).astype(float)
    first[1, 100:200] = np.nan

    def function(first, second):
        sizes.append(first.size)
        return {"sum": first + second, "product": first * second}

    with computing("numpy"):
        found = at_each_step(function, first, second)
    assert sum(sizes) < first.size / 4
    for name, wanted in function(first, second).items():
        assert np.array_equal(found[name], wanted, equal_nan=True)
