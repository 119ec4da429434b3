"""Markov and semi-Markov scenarios on any graph. Their truth is from second-order schemes,
extrapolated to step 0."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Integral
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import expm
from jaxtyping import Array, ArrayLike, Float, Key

from msmjax._core.graph import Edge, Graph
from msmjax._core.paths import Paths, most_moves
from msmjax._core.risk import ratio
from msmjax.scenarios._base import Scenario, TrueMatrices, as_values, graph_of, interval
from msmjax.scenarios._laws import Exponential, Hazard, Law, censoring_times
from msmjax.scenarios._parameters import require_kind

HazardsByEdge = dict[Edge, Hazard]
_CELLS = 64
_MOVES_ON_A_CYCLE, _MOST_MOVES = 32, 10_000


def _extrapolated(scheme: Callable[[int], TrueMatrices]) -> TrueMatrices:
    return (4 * scheme(2 * _CELLS) - scheme(_CELLS)) / 3


def _cumulative(graph: Graph, hazards: HazardsByEdge, t: Array) -> Float[Array, "*shape from to"]:
    table = jnp.zeros((*t.shape, graph.size, graph.size))
    for (h, j), law in hazards.items():
        table = table.at[..., h, j].set(law.cumulative(t))
    return table


def _cell_edges(low: Array | float, high: Array, cells: int) -> Float[Array, " edge"]:
    """Cells shrink towards `low`, where a Weibull hazard may be infinite."""
    return low + (high - low) * jnp.linspace(0, 1, cells + 1) ** 3


@eqx.filter_jit
def markov_truth(graph: Graph, hazards: HazardsByEdge, s: Array, times: Array) -> TrueMatrices:
    identity = jnp.eye(graph.size)

    def product(t: Array, cells: int) -> Float[Array, "from to"]:
        moves = jnp.diff(_cumulative(graph, hazards, _cell_edges(s, t, cells)), axis=0)
        steps = expm(moves - identity[None] * moves.sum(axis=-1, keepdims=True), max_squarings=24)
        return lax.scan(lambda before, step: (before @ step, None), identity, steps)[0]

    if all(isinstance(law, Exponential) for law in hazards.values()):
        return jax.vmap(lambda t: product(t, 1))(times)
    return _extrapolated(lambda cells: lax.map(lambda t: product(t, cells), times))


def _renewal(
    graph: Graph,
    hazards: HazardsByEdge,
    edges: Array,
    since: Array,
    mass: Float[Array, "row entry from"],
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
    graph: Graph, hazards: HazardsByEdge, start: int, s: Array, times: Array
) -> TrueMatrices:
    identity = jnp.eye(graph.size)

    def scheme(cells: int) -> TrueMatrices:
        origin = identity[None, None, start]
        since, at_s = _renewal(graph, hazards, _cell_edges(0.0, s, cells), jnp.zeros(1), origin)
        occupied = at_s.sum(axis=1, keepdims=True)
        shares = jnp.concatenate([ratio(at_s, occupied), occupied == 0], axis=1)
        rows, since = shares * identity[:, None], jnp.append(since, s)

        def at(t: Array) -> Float[Array, "from to"]:
            return _renewal(graph, hazards, _cell_edges(s, t, cells), since, rows)[1].sum(axis=1)

        return lax.map(at, times)

    return _extrapolated(scheme)


class _OnGraph(Scenario):
    hazards: dict[Edge, Hazard]
    censoring: Law | None
    start: int = eqx.field(static=True)
    max_moves: int | None = eqx.field(static=True)
    _states: tuple[Hashable, ...] = eqx.field(static=True)

    _clock_resets: ClassVar[bool]

    def __init__(
        self,
        hazards: Mapping[tuple[Hashable, Hashable], Hazard | float],
        *,
        censoring: Law | None = None,
        start: Hashable | None = None,
        states: Sequence[Hashable] | None = None,
        max_moves: int | None = None,
    ) -> None:
        moves = list(hazards) if isinstance(hazards, Mapping) else []
        if not moves or not all(isinstance(m, tuple) and len(set(m)) == len(m) == 2 for m in moves):
            raise ValueError(
                "hazards must map pairs of different states to a rate or a law, such as "
                "{(1, 2): 0.5, (2, 3): msmjax.scenarios.Weibull(1.5, 2)}."
            )
        named: list = list(dict.fromkeys(state for move in moves for state in move))
        if states is None:
            states = sorted(named) if all(isinstance(h, Integral) for h in named) else named
        if len(set(states)) != len(states) or not set(named) <= set(states):
            raise ValueError(f"states={states!r} must list each of {named} once.")
        sources = [state for state in states if any(state == source for source, _ in moves)]
        if start is not None and start not in sources:
            raise ValueError(f"start={start!r} must be a state that can be left: one of {sources}.")
        whole = isinstance(max_moves, Integral) and 1 <= max_moves <= _MOST_MOVES
        if max_moves is not None and not whole:
            raise ValueError(f"max_moves={max_moves!r} must be from 1 to {_MOST_MOVES:,}.")
        self._states, position = tuple(states), list(states).index
        laws = {move: x if isinstance(x, Hazard) else Exponential(x) for move, x in hazards.items()}
        self.hazards = {(position(h), position(j)): law for (h, j), law in laws.items()}
        self.start = position(sources[0] if start is None else start)
        self.censoring, self.max_moves = censoring, max_moves

    def __check_init__(self) -> None:
        require_kind(self, "censoring", Law | None, "Uniform(0, 4)")

    @property
    def states(self) -> tuple[Hashable, ...]:
        return self._states

    @property
    def edges(self) -> tuple[Edge, ...]:
        return tuple(sorted(self.hazards))

    def draw(self, key: Key[Array, ""], n: int) -> Paths:
        graph = graph_of(self)
        widest = max(len(graph.destinations(h)) for h in graph.transient)

        def move(carry: tuple[Array, Array], number: Array) -> tuple[tuple, tuple]:
            now, state = carry
            spent = jax.random.exponential(jax.random.fold_in(for_moves, number), (widest, n))
            time, entered = jnp.full(n, jnp.inf), state
            for h, j in graph.edges:
                law, own = self.hazards[h, j], spent[graph.destinations(h).index(j)]
                if self._clock_resets:
                    latent = now + law.inverse(own)
                else:
                    latent = law.inverse(law.cumulative(now) + own)
                first = (state == h) & (latent < time)
                time, entered = jnp.where(first, latent, time), jnp.where(first, j, entered)
            # Rounding must not put two moves at one instant.
            time = jnp.maximum(time, now * (1 + 1e-15))
            return (time, entered), (time, entered)

        for_moves, for_censoring = jax.random.split(key)
        n_moves = most_moves(graph) if graph.progressive else self.max_moves or _MOVES_ON_A_CYCLE
        first = (jnp.zeros(n), jnp.full(n, self.start, jnp.int32))
        _, (times, states) = lax.scan(move, first, jnp.arange(n_moves, dtype=jnp.uint32))
        censoring = censoring_times(self.censoring, for_censoring, n)
        return Paths(times, states, censoring=censoring, start=self.start)


class Markov(_OnGraph):
    """Each move has a hazard in the time since the origin.

    Args:
        hazards: for each (from, to), a constant rate, or `Exponential` or `Weibull`.
        censoring: its law; by default nobody is censored.
        start: everyone's state at time 0; by default the first that can be left.
        states: their order; by default whole numbers are sorted and names stay as they come.
        max_moves: room for each subject's moves if the graph has a cycle (32). A draw that
            needs more is an error.

    >>> import msmjax as msm
    >>> moves = {("well", "ill"): 1, ("ill", "well"): 2, ("ill", "dead"): 0.5}
    >>> scenario = msm.scenarios.Markov(moves, censoring=msm.scenarios.Fixed(3))
    >>> msm.simulate(scenario, n=50).states
    ('well', 'ill', 'dead')
    """

    _clock_resets: ClassVar[bool] = False

    def truth(self, s: Float[ArrayLike, ""], times: Float[ArrayLike, " time"]) -> TrueMatrices:
        return markov_truth(graph_of(self), as_values(self).hazards, *interval(s, times))


class SemiMarkov(_OnGraph):
    """Each move has a hazard in the time since its state was entered. Arguments as for `Markov`.

    The truth is P(X(t) = j | X(s) = h). A state that nobody can be in at s counts as just entered.
    """

    _clock_resets: ClassVar[bool] = True

    def truth(self, s: Float[ArrayLike, ""], times: Float[ArrayLike, " time"]) -> TrueMatrices:
        hazards = as_values(self).hazards
        return semi_markov_truth(graph_of(self), hazards, self.start, *interval(s, times))
