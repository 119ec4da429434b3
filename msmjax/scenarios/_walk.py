"""Subjects walk through a graph: in each state, the earliest of its moves' latent times wins."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Key

from msmjax._core.graph import Edge, Graph
from msmjax._core.paths import most_moves
from msmjax.scenarios._parameters import exponentials

PerSubject = Float[Array, " subject"]
# The time of a move and its `Flaw`, from the time of entry, the cumulative hazard to use up, and
# the time from which the answer no longer matters. One time of entry may stand for all.
Latent = Callable[[Edge, PerSubject, PerSubject, PerSubject], tuple[PerSubject, Array | int]]
_MOVES_ON_A_CYCLE = 32


class Walk(NamedTuple):
    times: Float[Array, "move subject"]
    states: Int[Array, "move subject"]
    # Where it is not 0, the time is when the hazard of that move could not be followed further.
    flaws: Int[Array, "move subject"]


def _open_moves(graph: Graph, start: int) -> list[list[Edge]]:
    """The edges of a progressive graph that can be a subject's first move, second, and so on."""
    found, states = [], {start}
    for _ in range(most_moves(graph)):
        found.append([edge for edge in graph.edges if edge[0] in states])
        states = {target for _, target in found[-1]}
    return found


def _stacked(rows: tuple[Array, ...]) -> Array:
    """`jnp.stack`, of which XLA makes slow code under `vmap`."""
    number, table = jnp.arange(len(rows))[:, None], rows[0][None]
    for k, row in enumerate(rows[1:], start=1):
        table = jnp.where(number == k, row[None], table)
    return table


def walk(
    graph: Graph, start: int, max_moves: int | None, latent: Latent, key: Key[Array, ""], n: int
) -> Walk:
    def move(before: Walk, number: Array | int, edges: list[Edge]) -> Walk:
        now, state, _ = before
        widest = max((len(graph.destinations(h)) for h, _ in edges), default=0)
        spent = exponentials(jax.random.fold_in(key, number), (widest, n))
        time, entered, flaws = jnp.full(n, jnp.inf), state, jnp.zeros_like(state)
        for h, j in edges:
            own = spent[graph.destinations(h).index(j)]
            found, flaw = latent((h, j), now, own, jnp.where(state == h, time, 0))
            first = (state == h) & (found < time)
            time, entered = jnp.where(first, found, time), jnp.where(first, j, entered)
            flaws = jnp.where(first, flaw, flaws)
        # Rounding must not put two moves at one instant.
        return Walk(jnp.maximum(time, now * (1 + 1e-15)), entered, flaws)

    made = [Walk(jnp.zeros(n), jnp.full(n, start, jnp.int32), jnp.zeros(n, jnp.int32))]
    # Written out, each move tries only its own edges. A loop compiles every edge just once.
    if (
        graph.progressive
        and sum(map(len, each := _open_moves(graph, start))) <= len(graph.edges) + 2
    ):
        made[0] = made[0]._replace(times=jnp.zeros(1))
        for number, edges in enumerate(each):
            made.append(move(made[-1], number, edges))
        return Walk(*map(_stacked, zip(*made[1:], strict=True)))

    def step(before: Walk, number: Array) -> tuple[Walk, Walk]:
        after = move(before, number, list(graph.edges))
        return after, after

    n_moves = most_moves(graph) if graph.progressive else max_moves or _MOVES_ON_A_CYCLE
    return lax.scan(step, made[0], jnp.arange(n_moves, dtype=jnp.uint32))[1]
