"""The true P(s, t) for hazards of time, duration and covariates, with a frailty.

Probability moves through a mesh of cells from time 0, and whoever moves within a cell enters the
next state at its middle. That is of second order, and is extrapolated from halving every cell.
The mesh holds s, the times and the jumps, so one pass gives all times.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from msmjax._core.graph import Edge, Graph
from msmjax.scenarios._base import TrueMatrices
from msmjax.scenarios._laws import Law
from msmjax.scenarios._moves import Covariates, Intensity

Moves = Mapping[Edge, Intensity]
# By the number of continuous laws, whose nodes are all combined.
_NODES_EACH = (32, 32, 16, 10, 6, 4)
_FRAILTY_NODES, _MOST_NODES, _NODES_AT_ONCE, _TIMES_AT_ONCE = 16, 5000, 32, 128
# The parts of the first half cell in a state, where its hazards may be infinite.
_PARTS = np.append(0, 2.0 ** -(np.arange(12, -1, -1) ** 1.6 * 0.8))
# Put in each state at s, so that one that is empty counts as just entered.
_TRACE = 1e-100


def _graded(cells: int) -> Float[np.ndarray, " edge"]:
    """Edges in [0, 1), with cells that shrink towards 0, where a hazard may be infinite."""
    x = np.arange(2, cells) / cells
    edges = x**4 * (1.2 / (x + 0.2)) ** 3
    return np.concatenate(
        [[0], edges[0] * 10.0 ** -np.array([15, 10, 6.5, 4, 2.5, 1.4, 0.6]), edges]
    )


def _halved(edges: Float[Array, " edge"]) -> Float[Array, " edge"]:
    return jnp.append(jnp.stack([edges[:-1], (edges[:-1] + edges[1:]) / 2], axis=1), edges[-1])


class _Passage(NamedTuple):
    """What becomes of those in a state, over a stretch of time."""

    staying: Array
    leaving: dict[int, Array]


def _passage(spent: dict[int, Array]) -> _Passage:
    total = sum(spent.values())
    staying = jnp.exp(-total)
    if len(spent) == 1:
        return _Passage(staying, dict.fromkeys(spent, 1 - staying))
    small = total < 1e-5
    share = jnp.where(small, 1 - total / 2, (1 - staying) / jnp.where(small, 1, total))
    return _Passage(staying, {j: own * share for j, own in spent.items()})


def _onward(leaving: dict[Edge, Array], graph: Graph) -> dict[Edge, Array]:
    """How often an arrival in one state enters another in the same cell: (I - leaving)^-1 - I."""
    for k in graph.transient:
        again = 1 / (1 - leaving.get((k, k), 0))
        into = {h: value for (h, j), value in leaving.items() if j == k}
        out = {j: value for (h, j), value in leaving.items() if h == k}
        ways = {(h, j): into[h] * again * out[j] for h in into for j in out}
        leaving = leaving | {edge: leaving.get(edge, 0) + value for edge, value in ways.items()}
    return leaving


def _joint(
    graph: Graph, start: int, moves: Moves, before: Array, after: Array, x: Covariates, z: Array
) -> Float[Array, "edge transient to"]:
    """P(X(s) = h, X(t) = j) at each edge t of `after`, given the covariates and the frailty."""
    mesh, first = jnp.concatenate([before, after]), len(before)
    low, high = mesh[:-1], mesh[1:]
    middles, cells = (low + high) / 2, jnp.arange(len(low))
    # Only where the duration matters, and varies, is probability kept apart by its time of entry.
    entries = {h: jnp.zeros(1) for h in range(graph.size)}
    for h, j in graph.edges:
        if moves[h, j].uses_duration(x) and (h != start or graph.origins(h)):
            entries[h] = jnp.concatenate([jnp.zeros(1), after[:1], middles])

    def passage(h: int, entry: Array, low: Array, high: Array) -> _Passage:
        targets = graph.destinations(h)
        return _passage({j: z * moves[h, j].spent(entry, low, high, x) for j in targets})

    def on_arrival(h: int) -> _Passage:
        if len(entries[h]) == 1:
            return passage(h, jnp.zeros_like(low), middles, high)
        durations = _PARTS[:, None] * (high - middles)[None]
        staying, leaving = passage(h, middles[None], durations[:-1], durations[1:])
        alive = jnp.cumprod(jnp.pad(staying, ((1, 0), (0, 0)), constant_values=1), axis=0)
        return _Passage(
            alive[-1], {j: (alive[:-1] * own).sum(axis=0) for j, own in leaving.items()}
        )

    arriving = {h: on_arrival(h) for h in graph.transient if graph.origins(h)}
    direct = {(h, j): own for h in arriving for j, own in arriving[h].leaving.items()}
    pooled = [h for h in graph.transient if len(entries[h]) == 1]
    passages = {h: passage(h, jnp.zeros((1, 1)), low[:, None], high[:, None]) for h in pooled}

    def cross(mass: list[Array], cell: tuple) -> tuple[list[Array], Array]:
        number, low, high, passages, arriving, onward = cell
        mass, arrivals = list(mass), [jnp.zeros(len(own)) for own in mass]
        for h in graph.transient:
            durations = (jnp.maximum(edge - entries[h], 0) for edge in (low, high))
            staying, leaving = passages[h] if h in pooled else passage(h, entries[h], *durations)
            for j, share in leaving.items():
                arrivals[j] += (mass[h] * share[None]).sum(axis=1)
            mass[h] *= staying[None]
        for j in filter(graph.origins, range(graph.size)):
            entered = arrivals[j] + sum(
                arrivals[h] * own for (h, k), own in onward.items() if k == j
            )
            entered *= arriving[j].staying if j in arriving else 1
            if len(entries[j]) == 1:
                mass[j] += entered[:, None]
            else:
                mass[j] += entered[:, None] * (jnp.arange(len(entries[j])) == number + 2)[None]
        return mass, jnp.stack([own.sum(axis=1) for own in mass], axis=1)

    def only(h: int, entry: int) -> Array:
        return (jnp.arange(len(entries[h])) == min(entry, len(entries[h]) - 1))[None] * 1.0

    inputs = cells, low, high, passages, arriving, _onward(direct, graph)
    mass = [only(h, 0) * (h == start) for h in range(graph.size)]
    mass, _ = lax.scan(cross, mass, jax.tree.map(lambda a: a[: first - 1], inputs))
    rows = np.array(graph.transient)[:, None]
    mass = [(own + _TRACE * only(h, 1)) * (rows == h) for h, own in enumerate(mass)]
    # The first of these cells is from s to s.
    return lax.scan(jax.checkpoint(cross), mass, jax.tree.map(lambda a: a[first - 1 :], inputs))[1]


def _grid(
    covariates: Mapping[str, Law | Array], frail: bool
) -> tuple[dict[str, Array], Float[Array, " node"]]:
    """Every combination of the covariates' nodes, and its weight. A given value is one node."""
    laws = [law for law in covariates.values() if isinstance(law, Law)]
    continuous = frail + sum(len(law.nodes(3)[0]) > 2 for law in laws)
    count = _NODES_EACH[min(continuous, len(_NODES_EACH) - 1)]
    each = [
        own.nodes(count) if isinstance(own, Law) else (own[None], jnp.ones(1))
        for own in covariates.values()
    ]
    sizes = [len(values) for values, _ in each]
    if math.prod(sizes) > _MOST_NODES:
        raise NotImplementedError(
            f"The truth would average over {math.prod(sizes):,} combinations of covariates, and "
            f"the limit is {_MOST_NODES:,}. Give the values of some of them."
        )
    grid, weights = {}, jnp.ones(math.prod(sizes))
    for name, (values, own), places in zip(covariates, each, np.indices(sizes), strict=True):
        grid[name], weights = values[places.ravel()], weights * own[places.ravel()]
    return grid, weights


def _in_groups(values: Array, most: int, **fill: object) -> Array:
    groups = -(-len(values) // most)
    return jnp.pad(values, (0, -len(values) % groups), **fill).reshape(groups, -1)


def renewal_truth(
    graph: Graph,
    start: int,
    moves: Moves,
    covariates: Mapping[str, Law | Array],
    frailty: Law | None,
    s: Float[Array, ""],
    times: Float[Array, " time"],
) -> TrueMatrices:
    """P(X(t) = j | X(s) = h), averaged over the frailty and the covariates that are laws."""
    if not len(times):
        return jnp.zeros((0, graph.size, graph.size))
    grid, weights = _grid(covariates, frailty is not None)
    z, shares = (jnp.ones(1), jnp.ones(1)) if frailty is None else frailty.nodes(_FRAILTY_NODES)
    nodes, most = len(weights) * len(z), max(_NODES_AT_ONCE // len(z), 1)
    cells = 128 if nodes <= 2 else 64 if nodes <= 32 else 40
    groups = {name: _in_groups(values, most, mode="edge") for name, values in grid.items()}
    # Functions share their named jumps, which are needed only once.
    each = zip(*(move.jumps() for move in moves.values()), strict=True)
    at, since = (jnp.concatenate(list({id(a): a for a in own}.values())) for own in each)
    jumps = jnp.concatenate([at, since, s + since])

    def scheme(before: Array, after: Array, places: Array) -> Float[Array, "time transient to"]:
        @jax.checkpoint
        def add(total: Array, group: tuple[Covariates, Array]) -> tuple[Array, None]:
            given = jax.vmap(partial(_joint, graph, start, moves, before, after), (None, 0))
            joint = jax.vmap(given, (0, None), axis_size=len(group[1]))(group[0], z)
            return total + jnp.einsum("x,z,xzthj->thj", group[1], shares, joint)[places], None

        nothing = jnp.zeros((len(places), len(graph.transient), graph.size))
        joint, _ = lax.scan(add, nothing, (groups, _in_groups(weights, most)))
        return joint / joint.sum(axis=-1, keepdims=True)

    def at_times(times: Array) -> Float[Array, "time transient to"]:
        last, earlier = times.max(), jnp.clip(jumps[: len(at) + len(since)], 0, s)
        before = jnp.sort(jnp.concatenate([s * _graded(cells * 3 // 4), earlier, s[None]]))
        after = jnp.concatenate([s + (last - s) * _graded(cells), jnp.clip(jumps, s, last), times])
        order = jnp.argsort(after)
        after, places = after[order], jnp.argsort(order)[-len(times) :]
        fine = scheme(_halved(before), _halved(after), 2 * places)
        return (4 * fine - scheme(before, after, places)) / 3

    rows = lax.map(at_times, _in_groups(jnp.maximum(times, s), _TIMES_AT_ONCE, mode="edge"))
    matrices = jnp.broadcast_to(jnp.eye(graph.size), (len(times), graph.size, graph.size))
    return matrices.at[:, np.array(graph.transient)].set(jnp.concatenate(rows)[: len(times)])
