"""The product of I + dA over the time grid, and its variance."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from msmjax._backend.active import Array, on_numpy, xp
from msmjax._backend.primitives import associative_scan, map_rows, updated
from msmjax._backend.scans import by_platform, loop, summed
from msmjax._core.graph import Edge, Graph
from msmjax._core.risk import OnGrid, ratio, without_rounding

# Entries of a matrix over the states; those left out are 0.
Entries = dict[Edge, OnGrid]
Steps = Float[Array, "slot from to replicate"]

# Writing each entry out is faster to run, but its compile time grows with the terms.
_MOST_UNROLLED_TERMS = 40


def product_integral(graph: Graph, hazards: Entries, starts: Sequence[int]) -> Entries:
    """Rows `starts` of the running product, given each move's hazard at each slot."""
    pairs = [(h, j) for h in starts for j in graph.reachable(h)]
    terms = sum(1 + len(graph.origins(j)) for _, j in pairs)
    cpu = _unrolled if terms <= _MOST_UNROLLED_TERMS else _dense
    parallel = partial(_associative, graph, pairs)
    return by_platform(hazards, cpu=partial(cpu, graph, pairs), parallel=parallel)


def _staying(hazards: Entries, state: int) -> OnGrid | int:
    return 1 - sum(hazard for (source, _), hazard in hazards.items() if source == state)


def _unrolled(graph: Graph, pairs: list[Edge], hazards: Entries) -> Entries:
    def step(before: Entries, hazard: Entries) -> tuple[Entries, Entries]:
        now = {
            (h, j): before[h, j] * _staying(hazard, j)
            + sum(before[h, k] * hazard[k, j] for k in graph.origins(j) if (h, k) in before)
            for h, j in pairs
        }
        return now, now

    like = next(iter(hazards.values()))
    identity = {(h, j): xp.full(like.shape[1:], h == j, like.dtype) for h, j in pairs}
    return loop(step, identity, hazards)


def step_matrices(graph: Graph, hazards: Entries) -> Steps:
    """I + dA at each slot."""
    like, states = next(iter(hazards.values())), range(graph.size)
    entries = hazards | {(h, h): xp.broadcast_to(_staying(hazards, h), like.shape) for h in states}
    empty = xp.zeros((len(like), graph.size, graph.size, like.shape[1]), like.dtype)
    index = (slice(None), *zip(*entries, strict=True))
    return updated(empty, index, "set", xp.stack(list(entries.values()), axis=1, dtype=like.dtype))


def _product(left: Array, right: Array) -> Array:
    """Matrix product over the two axes before the last."""
    return summed(left[..., :, :, None, :] * right[..., None, :, :, :], left.ndim - 2)


def _dense(graph: Graph, pairs: list[Edge], hazards: Entries) -> Entries:
    def step(before: Array, matrix: Array) -> tuple[Array, Array]:
        now = _product(before, matrix)
        return now, now

    starts = sorted({h for h, _ in pairs})
    steps = step_matrices(graph, hazards)
    identity = xp.eye(graph.size, dtype=steps.dtype)[starts, :, None]
    products = loop(step, xp.repeat(identity, steps.shape[-1], axis=-1), steps)
    return {(h, j): products[:, starts.index(h), j] for h, j in pairs}


def _associative(graph: Graph, pairs: list[Edge], hazards: Entries) -> Entries:
    steps = step_matrices(graph, hazards)
    if on_numpy():
        products = np.moveaxis(associative_scan(np.matmul, np.moveaxis(steps, 3, 1)), 1, 3)
    else:
        products = associative_scan(_product, steps)
    return {(h, j): products[:, h, j] for h, j in pairs}


def products_before(steps: Float[Array, "slot from to"]) -> Float[Array, "slot from to"]:
    """For one replicate, the product of the steps before each slot."""
    identity = xp.eye(steps.shape[1], dtype=steps.dtype)[None]
    return xp.concatenate([identity, associative_scan(xp.matmul, steps)[:-1]])


def greenwood(
    graph: Graph, hazards: Entries, at_risk: dict[int, OnGrid], starts: Sequence[int]
) -> Entries:
    """Variances of `product_integral` for one replicate (Andersen et al. 1993, equation 4.4.19).

    Each row of P has a recursion of its own, so the carry is cubic in the states, not quartic. At
    each step M the row's covariance C becomes M'CM, and state h adds that of a multinomial share,
    scaled by the square of p_h.
    """
    steps = step_matrices(graph, hazards)[..., 0]
    nobody = xp.zeros(steps.shape[0], steps.dtype)
    sizes = [at_risk[h][:, 0] if h in at_risk else nobody for h in range(graph.size)]
    # A state that nobody leaves adds nothing; saying so exactly keeps rounding out of the sum.
    leaving = xp.diagonal(steps, axis1=1, axis2=2) != 1
    inverse_sizes = ratio(leaving.astype(steps.dtype), xp.stack(sizes, axis=1))
    origins = xp.eye(graph.size, dtype=steps.dtype)[list(starts), :]
    variances = by_platform(steps, inverse_sizes, origins, cpu=_step_by_step, parallel=_at_once)
    variances = without_rounding(variances, variances.max(axis=(0, 2), keepdims=True))
    rows = dict(zip(starts, variances.swapaxes(0, 1), strict=True))
    return {(h, j): rows[h][:, j, None] for h in starts for j in graph.reachable(h)}


def _step_by_step(steps: Array, inverse_sizes: Array, origins: Array) -> Array:
    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        (p, covariance), (matrix, inverse_size) = carry, inputs
        spread = p**2 * inverse_size[None, :]
        identity = xp.eye(len(matrix), dtype=p.dtype)[None]
        inner = covariance - identity * spread[:, :, None]
        half = summed(inner[:, :, :, None] * matrix[None, None], 2)
        covariance = summed(matrix[None, :, :, None] * half[:, :, None, :], 1)
        covariance += identity * summed(spread[:, :, None] * matrix[None], 1)[:, :, None]
        p = summed(p[:, :, None] * matrix[None], 1)
        return (p, covariance), summed(covariance * identity, 2)

    no_variance = xp.zeros((len(origins), *steps.shape[1:]), steps.dtype)
    return loop(step, (origins, no_variance), (steps, inverse_sizes))


def _at_once(steps: Array, inverse_sizes: Array, origins: Array) -> Float[Array, "slot row to"]:
    def joined(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        return early[0] @ late[0], late[0].mT @ early[1] @ late[0] + late[1]

    identity = xp.eye(steps.shape[1], dtype=steps.dtype)[None]
    before = products_before(steps)

    def from_state(origin: Array) -> Float[Array, "slot to"]:
        flows = (before[:, origin.argmax()] ** 2 * inverse_sizes)[:, :, None] * steps
        added = identity * summed(flows, 1)[:, None] - flows.mT @ steps
        return xp.diagonal(associative_scan(joined, (steps, added))[1], axis1=1, axis2=2)

    return map_rows(from_state, origins).swapaxes(0, 1)
