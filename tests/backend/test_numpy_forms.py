"""The forms that NumPy takes for many replicates, against those for one."""

import numpy as np
import pytest

from msmjax._backend.active import computing
from msmjax._backend.primitives import sum_into
from msmjax._backend.scans import running_sum
from msmjax._core import product_integral as products
from msmjax._core.graph import ILLNESS_DEATH, Graph
from tests.compare import close
from tests.watching import calls_of

WITH_A_CYCLE = Graph(5, ((0, 1), (0, 3), (1, 2), (2, 1), (2, 4)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sums_of_many_columns(dtype):
    rng = np.random.default_rng(0)
    index, values = rng.integers(6, size=30), rng.integers(9, size=(30, 4, 8)).astype(dtype)
    with computing("numpy"):
        found = sum_into(7, index, values)
    assert found.dtype == dtype
    close(found, [values[index == k].sum(axis=0) for k in range(7)], 0)


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 1, 0), (1, 0, 2), (0, 2, 1), (2, 0, 1)])
@pytest.mark.parametrize("shape", [(6, 4, 2), (5, 3, 4), (1, 1, 2), (4, 2, 0)])
def test_running_sums_are_exactly_numpys_in_any_layout(shape, axes):
    values = np.random.default_rng(0).random(shape).transpose(axes)
    with computing("numpy"):
        close(running_sum(values), values.cumsum(axis=0), 0)
        close(running_sum(values, reverse=True), values[::-1].cumsum(axis=0)[::-1], 0)


@pytest.mark.parametrize(
    ("graph", "starts"), [(ILLNESS_DEATH, (0, 1)), (WITH_A_CYCLE, (0, 1, 2)), (WITH_A_CYCLE, (2,))]
)
def test_the_product_integral_entry_by_entry(monkeypatch, graph, starts):
    rng, calls = np.random.default_rng(0), calls_of(monkeypatch, products, "_entrywise")
    edges = [edge for edge in graph.edges if edge[0] in graph.reachable(starts[0])]
    hazards = {edge: rng.random((101, 200)) / 30 for edge in edges}
    with computing("numpy"):
        many = products.product_integral(graph, hazards, starts)
        one = products.product_integral(graph, {k: x[:, -1:] for k, x in hazards.items()}, starts)
    assert len(calls) == 1
    assert many.keys() == one.keys()
    close([many[pair][:, -1:] for pair in one], list(one.values()))
