"""True transition probabilities on a graph: second-order schemes, extrapolated to step 0."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from msmjax._core.graph import Edge, Graph
from msmjax._core.risk import ratio
from msmjax.scenarios._base import Matrices
from msmjax.scenarios._laws import Exponential, Hazard

Hazards = dict[Edge, Hazard]
_CELLS = 64


def _extrapolated(scheme: Callable[[int], Matrices]) -> Matrices:
    return (4 * scheme(2 * _CELLS) - scheme(_CELLS)) / 3


def _cumulative(graph: Graph, hazards: Hazards, t: Array) -> Float[Array, "*shape from to"]:
    table = jnp.zeros((*t.shape, graph.size, graph.size))
    for (h, j), law in hazards.items():
        table = table.at[..., h, j].set(law.cumulative(t))
    return table


def _cell_edges(low: Array | float, high: Array, cells: int) -> Float[Array, " edge"]:
    """Cells shrink towards `low`, where a Weibull hazard may be infinite."""
    return low + (high - low) * jnp.linspace(0, 1, cells + 1) ** 3


@eqx.filter_jit
def markov_truth(graph: Graph, hazards: Hazards, s: Array, times: Array) -> Matrices:
    identity = jnp.eye(graph.size)

    def product(t: Array, cells: int) -> Float[Array, "from to"]:
        moves = jnp.diff(_cumulative(graph, hazards, _cell_edges(s, t, cells)), axis=0)
        steps = expm(moves - identity[None] * moves.sum(axis=-1, keepdims=True), max_squarings=24)
        return lax.scan(lambda before, step: (before @ step, None), identity, steps)[0]

    if all(isinstance(law, Exponential) for law in hazards.values()):
        return jax.vmap(lambda t: product(t, 1))(times)
    return _extrapolated(lambda cells: lax.map(lambda t: product(t, cells), times))


def _renewal(
    graph: Graph, hazards: Hazards, edges: Array, since: Array, mass: Float[Array, "row entry from"]
) -> tuple[Float[Array, " entry"], Float[Array, "row entry from"]]:
    """Moves `mass`, which entered its states at the times `since`, on through the cells.

    Whoever moves within a cell enters the next state at its middle. Returns the entry times,
    old and new, with the mass that is still in each state at the last edge.
    """
    n_old, cells, identity = len(since), len(edges) - 1, jnp.eye(graph.size)
    since = jnp.concatenate([since, (edges[1:] + edges[:-1]) / 2])

    def cross(mass: Array, cell: Array) -> tuple[Array, None]:
        ages = jnp.maximum(lax.dynamic_slice(edges, [cell], [2])[:, None] - since[None], 0)
        spent = jnp.diff(_cumulative(graph, hazards, ages), axis=0)[0]
        total = spent.sum(axis=-1)
        staying = jnp.exp(-total)
        leaving = spent * ratio(1 - staying, total)[..., None]
        arrivals = jnp.einsum("reh,ehj->rj", mass, leaving)
        # Some of those who arrive move on again within the cell.
        entered = jnp.linalg.solve((identity - leaving[n_old + cell]).T, arrivals.T).T
        return mass.at[:, n_old + cell].set(entered) * staying[None], None

    room = jnp.pad(mass, ((0, 0), (0, cells), (0, 0)))
    return since, lax.scan(cross, room, jnp.arange(cells))[0]


@eqx.filter_jit
def semi_markov_truth(
    graph: Graph, hazards: Hazards, start: int, s: Array, times: Array
) -> Matrices:
    identity = jnp.eye(graph.size)

    def scheme(cells: int) -> Matrices:
        origin = identity[None, None, start]
        since, at_s = _renewal(graph, hazards, _cell_edges(0.0, s, cells), jnp.zeros(1), origin)
        occupied = at_s.sum(axis=1, keepdims=True)
        shares = jnp.concatenate([ratio(at_s, occupied), occupied == 0], axis=1)
        rows, since = shares * identity[:, None], jnp.append(since, s)

        def at(t: Array) -> Float[Array, "from to"]:
            return _renewal(graph, hazards, _cell_edges(s, t, cells), since, rows)[1].sum(axis=1)

        return lax.map(at, times)

    return _extrapolated(scheme)
