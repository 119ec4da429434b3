"""The mean time in each state by `aj`, from one loop that keeps no curve. It is for a CPU."""

from functools import partial

from jaxtyping import Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.cursors import row_at
from msmjax._backend.module import tree_map
from msmjax._backend.primitives import differentiated_as, fori_loop, rows, scan
from msmjax._backend.scans import one_kernel
from msmjax._core.graph import Graph
from msmjax._core.product_integral import Entries, stepped
from msmjax._core.sample import Weights
from msmjax._core.statistic import Values, regular
from msmjax._estimators.aalen_johansen import AalenJohansen, nelson_aalen
from msmjax._estimators.transitions import Located, RestrictedMeans, knots_of


def _integrated(
    graph: Graph,
    hazards: Entries,
    widths: Float[Array, " slot"],
    start: Int[Array, ""],
    ends: Int[Array, " point"],
) -> tuple[Entries, Entries]:
    """The product integral after `start`, and the area under it, at the ascending `ends`."""

    def step(slot: int, carry: tuple[Entries, Entries]) -> tuple[Entries, Entries]:
        p, areas = carry
        hazard = {edge: row_at(values, slot) for edge, values in hazards.items()}
        return stepped(graph, p, hazard), {k: areas[k] + row_at(widths, slot) * p[k] for k in p}

    def up_to(carry: tuple, end: Array) -> tuple[tuple, tuple[Entries, Entries]]:
        found = fori_loop(carry[0] + 1, end + 1, step, carry[1])
        return (end, found), found

    like = next(iter(hazards.values()))[0]
    identity = {(h, j): xp.full_like(like, h == j) for h, j in graph.pairs}
    return scan(up_to, (start, (identity, tree_map(xp.zeros_like, identity))), ends)[1]


@differentiated_as(lambda *inputs: RestrictedMeans.values(*inputs).curves)
def _curves(means: RestrictedMeans, data: Located, weights: Weights) -> list[Array]:
    (sample, query), knots = data, knots_of(*data)
    hazards = nelson_aalen(AalenJohansen(), sample, weights).increments
    widths = xp.diff(knots, prepend=knots[:1]).astype(weights.dtype)
    integrated = partial(_integrated, sample.graph)
    p, areas = one_kernel(integrated, hazards, widths, query.start, query.slots)
    rest = (query.times - rows(knots, query.slots)).astype(weights.dtype)[:, None]
    return [areas[pair] + rest * p[pair] for pair in sample.graph.pairs]


class RunningMeans(RestrictedMeans):
    """For `aj` without presmoothing, on a small graph with moves."""

    def values(self, data: Located, weights: Weights) -> Values:
        return Values(_curves(self, data, weights), regular(weights))
