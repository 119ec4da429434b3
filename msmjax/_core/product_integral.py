"""The product of I + dA over the time grid, and its Greenwood variance."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from msmjax._backend.scans import by_platform, loop, summed
from msmjax._core.graph import Edge, Graph
from msmjax._core.risk import OnGrid, ratio

# Entries of a matrix over the states; those left out are 0.
Entries = dict[Edge, OnGrid]
Matrices = Float[Array, "slot from to replicate"]

# Writing each entry out is faster to run, but its compile time grows with the terms.
_MOST_UNROLLED_TERMS = 40


def product_integral(graph: Graph, hazards: Entries, starts: Sequence[int]) -> Entries:
    """Rows `starts` of the running product, given each move's hazard at each slot."""
    pairs = [(h, j) for h in starts for j in graph.reachable(h)]
    terms = sum(1 + len(graph.origins(j)) for _, j in pairs)
    cpu = _unrolled if terms <= _MOST_UNROLLED_TERMS else _dense
    return by_platform(
        hazards, cpu=partial(cpu, graph, pairs), parallel=partial(_associative, graph, pairs)
    )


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
    identity = {(h, j): jnp.full(like.shape[1:], h == j, like.dtype) for h, j in pairs}
    return loop(step, identity, hazards)


def step_matrices(graph: Graph, hazards: Entries) -> Matrices:
    """I + dA at each slot."""
    sources, targets = zip(*hazards, strict=True)
    stacked = jnp.stack(list(hazards.values()), axis=1)
    shape = (stacked.shape[0], graph.size, graph.size, stacked.shape[2])
    moves = jnp.zeros(shape, stacked.dtype).at[:, sources, targets].set(stacked)
    identity = jnp.eye(graph.size, dtype=stacked.dtype)[None, :, :, None]
    return moves + identity * (1 - moves.sum(axis=2, keepdims=True))


def _product(left: Array, right: Array) -> Array:
    """Matrix product over the two axes before the last."""
    return summed(left[..., :, :, None, :] * right[..., None, :, :, :], left.ndim - 2)


def _dense(graph: Graph, pairs: list[Edge], hazards: Entries) -> Entries:
    def step(before: Array, matrix: Array) -> tuple[Array, Array]:
        now = _product(before, matrix)
        return now, now

    starts = sorted({h for h, _ in pairs})
    steps = step_matrices(graph, hazards)
    identity = jnp.eye(graph.size, dtype=steps.dtype)[starts, :, None]
    products = loop(step, jnp.repeat(identity, steps.shape[-1], axis=-1), steps)
    return {(h, j): products[:, starts.index(h), j] for h, j in pairs}


def _associative(graph: Graph, pairs: list[Edge], hazards: Entries) -> Entries:
    products = lax.associative_scan(_product, step_matrices(graph, hazards))
    return {(h, j): products[:, h, j] for h, j in pairs}


def greenwood(
    graph: Graph, hazards: Entries, at_risk: dict[int, OnGrid], starts: Sequence[int]
) -> Entries:
    """Variances of `product_integral` for one replicate (Andersen et al. 1993, eq. 4.4.19).

    Each row of P has a recursion of its own, so the carry is cubic in the states, not quartic.
    """
    steps = step_matrices(graph, hazards)[..., 0]
    nobody = jnp.zeros(steps.shape[0], steps.dtype)
    sizes = [at_risk[h][:, 0] if h in at_risk else nobody for h in range(graph.size)]

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        (p, covariance), (matrix, inverse_size) = carry, inputs
        # State h adds the covariance of a multinomial share, scaled by p_h squared.
        spread = p**2 * inverse_size[None, :]
        identity = jnp.eye(graph.size, dtype=p.dtype)[None]
        inner = covariance - identity * spread[:, :, None]
        half = summed(inner[:, :, :, None] * matrix[None, None], 2)
        covariance = summed(matrix[None, :, :, None] * half[:, :, None, :], 1)
        covariance += identity * summed(spread[:, :, None] * matrix[None], 1)[:, :, None]
        p = summed(p[:, :, None] * matrix[None], 1)
        return (p, covariance), summed(covariance * identity, 2)

    # A state that nobody leaves adds nothing; saying so exactly keeps rounding out of the sum.
    leaving = jnp.diagonal(steps, axis1=1, axis2=2) != 1
    inverse_sizes = ratio(leaving.astype(steps.dtype), jnp.stack(sizes, axis=1))
    p = jnp.eye(graph.size, dtype=steps.dtype)[list(starts), :]
    no_variance = jnp.zeros((len(starts), graph.size, graph.size), steps.dtype)
    variances = loop(step, (p, no_variance), (steps, inverse_sizes))
    return {
        (h, j): jnp.maximum(variances[:, row, j, None], 0)
        for row, h in enumerate(starts)
        for j in graph.reachable(h)
    }
