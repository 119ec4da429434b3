"""A Markov process with constant intensities: P(t) and the likelihood, row by row.

Rows are independent and go on the last axis, so the gradient of a sum over rows is each row's own.
"""

from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from msmjax._core.graph import Graph

LogRates = Float[Array, "edge row"]
Matrices = Float[Array, "from to row"]

# A state that is left this many times over in an interval is left at once, to seven digits.
_MOST_EXITS = 1e7
_TAYLOR_TERMS = 12
_MOST_WRITTEN_OUT = 8


def _product(left: Matrices, right: Matrices) -> Matrices:
    """Written out, a small product fuses with its neighbours; a reduction does not."""
    if len(left) > _MOST_WRITTEN_OUT:
        return jnp.einsum("hkr,kjr->hjr", left, right)
    return reduce(jnp.add, (left[:, k, None] * right[None, k] for k in range(len(left))))


def _rates(graph: Graph, log_rates: LogRates) -> Matrices:
    """The intensity matrix without its diagonal."""
    sources, targets = zip(*graph.edges, strict=True)
    empty = jnp.zeros((graph.size, graph.size, log_rates.shape[1]), log_rates.dtype)
    return empty.at[sources, targets].set(jnp.exp(jnp.minimum(log_rates, 100)))


def _identity(like: Matrices) -> Matrices:
    return jnp.eye(len(like), dtype=like.dtype)[:, :, None]


def _generator(graph: Graph, log_rates: LogRates, t: Float[Array, " row"]) -> Matrices:
    """tQ."""
    moves = _rates(graph, log_rates) * t[None, None]
    moves /= jnp.maximum(moves.sum(axis=1, keepdims=True) / _MOST_EXITS, 1)
    return moves - _identity(moves) * moves.sum(axis=1, keepdims=True)


def _exponential(generator: Matrices) -> Matrices:
    """By a series and squarings in which nothing is subtracted.

    A Padé form would be a LAPACK call for each row, and could turn a small probability negative.
    """
    identity = _identity(generator)
    shift = lax.stop_gradient((-identity * generator).max(axis=(0, 1), keepdims=True))
    halvings = jnp.ceil(jnp.log2(jnp.maximum(4 * shift, 1)))
    small = (generator + identity * shift) * 2**-halvings
    series = lax.fori_loop(
        0,
        _TAYLOR_TERMS,
        lambda k, total: identity + _product(small, total) * (1 / (_TAYLOR_TERMS - k)),
        jnp.broadcast_to(identity, small.shape),
    )
    return lax.fori_loop(
        0,
        jnp.nan_to_num(halvings).max().astype(int),
        lambda k, p: jnp.where(k < halvings, _product(p, p), p),
        series * jnp.exp(-shift * 2**-halvings),
    )


# The adjoint of the exponential's derivative is its derivative at the transpose. So a gradient
# needs no record of the steps, which would cost several times the arithmetic.
_exponential_for_gradients = jax.custom_vjp(_exponential)
_exponential_for_gradients.defvjp(
    lambda generator: (_exponential(generator), generator),
    lambda generator, slope: jax.jvp(_exponential, (generator.swapaxes(0, 1),), (slope,))[1:],
)


def transition_matrices(graph: Graph, log_rates: LogRates, t: Float[Array, " row"]) -> Matrices:
    """exp(tQ). Differentiate it in forward mode."""
    p = _exponential(_generator(graph, log_rates, t))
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
        p = _exponential_for_gradients(_generator(self.graph, log_rates, self.length))
        arrival = (_rates(self.graph, log_rates) * is_target[None]).sum(axis=1)
        ending = jnp.where(self.timed[None], arrival, is_target)
        return jnp.log((is_source[:, None] * p * ending[None]).sum(axis=(0, 1)))
