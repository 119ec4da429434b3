"""Paths of a semi-Markov process whose stays have discrete hazards, for many models at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key

from msmjax._backend.scans import lagged, running_product, running_sum
from msmjax._base.tolerances import WITHIN_ROUNDING
from msmjax._core.graph import Graph
from msmjax._core.product_integral import Entries
from msmjax._core.risk import rows

MAX_MOVES = 1000


def _outcomes(graph: Graph, durations: Float[Array, " slot"]) -> tuple[Array, Array]:
    """The length and the next state of every way that a stay can end, state after state.
    A state's last outcome is to stay for ever."""
    lengths, targets = [], []
    for state in range(graph.size):
        destinations = graph.destinations(state)
        lengths += [*[durations] * len(destinations), jnp.full(1, jnp.inf)]
        targets += [np.repeat(destinations, len(durations)), np.array([state])]
    return jnp.concatenate(lengths), jnp.asarray(np.concatenate(targets), jnp.int32)


def _thresholds(
    graph: Graph, hazards: Entries, possible: Float[Array, "state slot"]
) -> Float[Array, "model outcome"]:
    """The cumulative probabilities of `_outcomes`, plus the state: one ordered row per model."""
    certain, pieces = jnp.ones_like(next(iter(hazards.values()))[:1]), []
    for state in range(graph.size):
        exits = [hazards[state, j] * possible[state, :, None] for j in graph.destinations(state)]
        if exits:
            staying = lagged(running_product(jnp.maximum(1 - sum(exits), 0)), 1)
            shares = running_sum(jnp.concatenate([staying * exit for exit in exits]))
            pieces.append(state + jnp.minimum(shares, 1))
        pieces.append(state + certain)
    return jnp.concatenate(pieces).T


def _count_up_to(table: Float[Array, "model entry"], values: Array) -> Int[Array, "model path"]:
    return jax.vmap(lambda row, x: jnp.searchsorted(row, x, "right"))(table, values)


class _Paths(NamedTuple):
    moves: Int[Array, ""]
    state: Int[Array, "model path"]
    # When the state was entered.
    clock: Float[Array, "model path"]
    # Arrivals less departures, by the first requested time that sees them and by state.
    flow: Int[Array, "model time_and_state"]


def simulate_occupation(
    graph: Graph,
    hazards: Entries,
    durations: Float[Array, " slot"],
    s: Float[Array, ""],
    entered: Float[Array, " state"],
    times: Float[Array, " time"],
    key: Key[Array, ""],
    n_paths: int,
) -> Entries:
    """For each of `graph.pairs`, the share of the paths from h at s that are in j at each time.

    A state's hazards sum to at most 1 at each duration. The path that starts in h has been there
    since `entered[h]`. All models use the same random numbers, so that they differ by less than
    their Monte Carlo errors. A model with a path of more than `MAX_MOVES` moves gives NaN.
    """
    lengths, targets = _outcomes(graph, durations)
    # Sums and differences of times meet other times only to rounding.
    elapsed, times = s * WITHIN_ROUNDING - entered, times * WITHIN_ROUNDING
    first = _thresholds(graph, hazards, durations[None] > elapsed[:, None])
    later = _thresholds(graph, hazards, jnp.tile(durations > 0, (graph.size, 1)))
    shape, models = (len(first), n_paths), jnp.arange(len(first))[:, None]
    has_exit = jnp.asarray([bool(graph.destinations(state)) for state in range(graph.size)])

    def going(paths: _Paths) -> Array:
        return ((paths.clock <= times[-1]) & rows(has_exit, paths.state)).any(axis=1)

    def from_state(start: Int[Array, ""]) -> Float[Array, "time state model"]:
        def move(paths: _Paths) -> _Paths:
            stream = jax.random.fold_in(jax.random.fold_in(key, start), paths.moves)
            # Short of 1, so that adding the state cannot round up to the next.
            draw = jax.random.uniform(stream, (1, n_paths), float, maxval=1 - 1e-12)
            outcome = _count_up_to(jnp.where(paths.moves == 0, first, later), paths.state + draw)
            state, clock = rows(targets, outcome), paths.clock + rows(lengths, outcome)
            seen_at = graph.size * jnp.searchsorted(times, clock)
            flow = paths.flow.at[models, seen_at + state].add(1, mode="promise_in_bounds")
            flow = flow.at[models, seen_at + paths.state].add(-1, mode="promise_in_bounds")
            return _Paths(paths.moves + 1, state, clock, flow)

        flow = jnp.zeros((len(first), (len(times) + 1) * graph.size), jnp.int32)
        paths = lax.while_loop(
            lambda paths: (paths.moves < MAX_MOVES) & going(paths).any(),
            move,
            _Paths(
                jnp.int32(0),
                jnp.full(shape, start, jnp.int32),
                jnp.full(shape, entered[start]),
                flow.at[:, start].set(n_paths),
            ),
        )
        counts = running_sum(paths.flow.T.reshape(-1, graph.size, len(first))[:-1].astype(float))
        return jnp.where(going(paths)[None, None], jnp.nan, counts / n_paths)

    shares = lax.map(from_state, jnp.asarray(graph.transient, jnp.int32))
    return {(h, j): shares[graph.transient.index(h), :, j] for h, j in graph.pairs}
