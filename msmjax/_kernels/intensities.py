"""A Markov process with constant intensities: P(t) and the likelihood, row by row.

Rows are independent and go on the last axis, so the gradient of a sum over rows is each row's own.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from msmjax._kernels.graph import Graph

LogRates = Float[Array, "edge row"]
Matrices = Float[Array, "from to row"]

# A state that is left this many times over in an interval is left at once, to seven digits.
_MOST_EXITS = 1e7
_SQUARINGS, _TAYLOR_TERMS = 26, 12


def _product(left: Matrices, right: Matrices) -> Matrices:
    return (left[:, :, None] * right[None]).sum(axis=1)


def _rates(graph: Graph, log_rates: LogRates) -> Matrices:
    """The intensity matrix without its diagonal."""
    sources, targets = zip(*graph.edges, strict=True)
    empty = jnp.zeros((graph.size, graph.size, log_rates.shape[1]), log_rates.dtype)
    return empty.at[sources, targets].set(jnp.exp(jnp.minimum(log_rates, 100)))


def transition_matrices(graph: Graph, log_rates: LogRates, t: Float[Array, " row"]) -> Matrices:
    """exp(tQ), by a series and squarings in which nothing is subtracted.

    A Padé form would be a LAPACK call for each row, and could turn a small probability negative.
    """
    moves = _rates(graph, log_rates) * t[None, None]
    moves /= jnp.maximum(moves.sum(axis=1, keepdims=True) / _MOST_EXITS, 1)
    exits = moves.sum(axis=1, keepdims=True)
    shift = lax.stop_gradient(exits.max(axis=0, keepdims=True))
    halvings = jnp.ceil(jnp.log2(jnp.maximum(4 * shift, 1)))
    identity = jnp.eye(graph.size, dtype=moves.dtype)[:, :, None]
    small = (moves + identity * (shift - exits)) * 2**-halvings

    def horner(total: Matrices, order: Array) -> tuple[Matrices, None]:
        return identity + _product(small, total) / order, None

    def square(p: Matrices, done: Array) -> tuple[Matrices, None]:
        due = done < halvings
        return lax.cond(due.any(), lambda: jnp.where(due, _product(p, p), p), lambda: p), None

    orders = jnp.arange(_TAYLOR_TERMS, 0, -1, dtype=moves.dtype)
    series, _ = lax.scan(horner, jnp.broadcast_to(identity, small.shape), orders)
    p, _ = lax.scan(square, series * jnp.exp(-shift * 2**-halvings), jnp.arange(_SQUARINGS))
    return p / p.sum(axis=1, keepdims=True)


class Intervals(eqx.Module):
    """A subject was in `source`, and after `length` in `target`, which may be the same."""

    source: Int[Array, " row"]
    target: Int[Array, " row"]
    length: Float[Array, " row"]
    # The target was entered at the very end, as with a death between visits.
    timed: Bool[Array, " row"]
    graph: Graph = eqx.field(static=True)
    # False if every move was seen, so that nothing happened before the end.
    panel: bool = eqx.field(static=True)

    def log_likelihood(self, log_rates: LogRates) -> Float[Array, " row"]:
        """Kalbfleisch and Lawless (1985), with Kay's (1986) term for an exact time of death."""
        if not self.panel:
            sources, targets = jnp.asarray(self.graph.edges).T[:, :, None]
            at_risk = sources == self.source[None]
            moved = targets == self.target[None]
            terms = moved * log_rates - jnp.exp(jnp.minimum(log_rates, 100)) * self.length[None]
            return (at_risk * terms).sum(axis=0)
        states = jnp.arange(self.graph.size)[:, None]
        is_source, is_target = states == self.source[None], states == self.target[None]
        p = transition_matrices(self.graph, log_rates, self.length)
        arrival = (_rates(self.graph, log_rates) * is_target[None]).sum(axis=1)
        ending = jnp.where(self.timed[None], arrival, is_target)
        return jnp.log((is_source[:, None] * p * ending[None]).sum(axis=(0, 1)))
