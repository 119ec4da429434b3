"""The product of I + dA over the time grid, and its variance."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from jaxtyping import Float

from msmjax._backend.active import Array, on_numpy, xp
from msmjax._backend.primitives import associative_scan, fori_loop, map_rows, updated
from msmjax._backend.scans import by_platform, loop, summed
from msmjax._core.graph import Edge, Graph
from msmjax._core.risk import OnGrid, ratio, without_rounding

# Entries of a matrix over the states; those left out are 0.
Entries = dict[Edge, OnGrid]
ByState = dict[int, OnGrid]
Steps = Float[Array, "slot from to replicate"]

# Writing each entry out is faster to run, but its compile time grows with the terms.
_MOST_UNROLLED_TERMS = 40
# From here on, the variance gains by skipping the states that nobody leaves in a slot.
_MANY_STATES = 7
# NumPy multiplies matrices one by one, which is slow for many small ones.
_MOST_ENTRIES, _MATRICES_PER_ENTRY = 20, 1000


def product_integral(graph: Graph, hazards: Entries, starts: Sequence[int]) -> Entries:
    """Rows `starts` of the running product, given each move's hazard at each slot."""
    pairs = [(h, j) for h in starts for j in graph.reachable(h)]
    cpu = _unrolled if is_small(graph, pairs) else _dense
    n_entries, n_matrices = len(graph.pairs), next(iter(hazards.values())).size
    if on_numpy() and n_entries <= min(_MOST_ENTRIES, n_matrices / _MATRICES_PER_ENTRY):
        return _entrywise(graph, pairs, hazards)
    parallel = partial(_associative, graph, pairs)
    return by_platform(hazards, cpu=partial(cpu, graph, pairs), parallel=parallel)


def _n_terms(graph: Graph, pairs: Sequence[Edge]) -> int:
    return sum(1 + len(graph.origins(j)) for _, j in pairs)


def is_small(graph: Graph, pairs: Sequence[Edge]) -> bool:
    """Whether it pays to write out each of these entries."""
    return _n_terms(graph, pairs) <= _MOST_UNROLLED_TERMS


def _staying(hazards: Entries, state: int) -> OnGrid | int:
    return 1 - sum(hazard for (source, _), hazard in hazards.items() if source == state)


def stepped(graph: Graph, before: Entries, hazard: Entries) -> Entries:
    """A matrix times I + dA."""
    return {
        (h, j): before[h, j] * _staying(hazard, j)
        + sum(before[h, k] * hazard[k, j] for k in graph.origins(j) if (h, k) in before)
        for h, j in before
    }


def _unrolled(graph: Graph, pairs: list[Edge], hazards: Entries) -> Entries:
    def step(before: Entries, hazard: Entries) -> tuple[Entries, Entries]:
        now = stepped(graph, before, hazard)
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


def _entrywise(graph: Graph, pairs: list[Edge], hazards: Entries) -> Entries:
    """As `_associative`, on the entries that the graph does not fix."""
    ahead = {j for _, j in pairs}
    free = [(h, j) for h, j in graph.pairs if h in ahead]
    position = {pair: number for number, pair in enumerate(free)}
    through = [
        [(position[h, k], position[k, j]) for k in ahead if {(h, k), (k, j)} <= position.keys()]
        for h, j in free
    ]

    def product(left: tuple[OnGrid, ...], right: tuple[OnGrid, ...]) -> tuple[OnGrid, ...]:
        sums = (reduce(np.add, (left[a] * right[b] for a, b in terms)) for terms in through)
        # What an absorbing state holds, it keeps.
        each = zip(free, sums, left, strict=True)
        return tuple(
            total + held if j in graph.absorbing else total for (_, j), total, held in each
        )

    like = next(iter(hazards.values()))
    steps = (_staying(hazards, h) if h == j else hazards.get((h, j), 0) for h, j in free)
    filled = tuple(np.broadcast_to(np.asarray(x, like.dtype), like.shape) for x in steps)
    products = associative_scan(product, filled)
    return {pair: products[position[pair]] for pair in pairs}


def products_before(steps: Float[Array, "slot from to"]) -> Float[Array, "slot from to"]:
    """For one replicate, the product of the steps before each slot."""
    identity = xp.eye(steps.shape[1], dtype=steps.dtype)[None]
    return xp.concatenate([identity, associative_scan(xp.matmul, steps)[:-1]])


def greenwood(graph: Graph, hazards: Entries, at_risk: ByState, starts: Sequence[int]) -> Entries:
    """Variances of `product_integral` for one replicate (Andersen et al. 1993, equation 4.4.19).

    Each row of P has a recursion of its own, so the carry is cubic in the states, not quartic. At
    each step M the row's covariance C becomes M'CM, and state h adds that of a multinomial share,
    scaled by the square of p_h.
    """
    pairs = [(h, j) for h in starts for j in graph.reachable(h)]
    cpu = partial(_by_matrices, _step_by_step, graph, starts)
    if _n_terms(graph, pairs) <= _MOST_UNROLLED_TERMS // 2:
        cpu = partial(_unrolled_variances, graph, starts)
    parallel = partial(_by_matrices, _at_once, graph, starts)
    return by_platform(hazards, at_risk, cpu=cpu, parallel=parallel)


def _inverse_size(staying: Array | int, at_risk: Array) -> Array:
    # A state that nobody leaves adds nothing; saying so exactly keeps rounding out of the sum.
    return ratio(xp.asarray(staying != 1, at_risk.dtype), at_risk)


def _by_matrices(
    recursion: Callable, graph: Graph, starts: Sequence[int], hazards: Entries, at_risk: ByState
) -> Entries:
    steps = step_matrices(graph, hazards)[..., 0]
    nobody = xp.zeros(steps.shape[0], steps.dtype)
    sizes = [at_risk[h][:, 0] if h in at_risk else nobody for h in range(graph.size)]
    inverse_sizes = _inverse_size(xp.diagonal(steps, axis1=1, axis2=2), xp.stack(sizes, axis=1))
    origins = xp.eye(graph.size, dtype=steps.dtype)[list(starts), :]
    variances = recursion(steps, inverse_sizes, origins)
    variances = without_rounding(variances, variances.max(axis=(0, 2), keepdims=True))
    rows = dict(zip(starts, variances.swapaxes(0, 1), strict=True))
    return {(h, j): rows[h][:, j, None] for h in starts for j in graph.reachable(h)}


def _unrolled_variances(
    graph: Graph, starts: Sequence[int], hazards: Entries, at_risk: ByState
) -> Entries:
    """A row's carry is its probabilities, and the upper triangle of their covariance."""

    def step(carry: tuple[Entries, Entries], inputs: tuple[Entries, ByState]) -> tuple[tuple, dict]:
        (p, upper), (hazard, sizes) = carry, inputs
        inverse_size = {j: _inverse_size(_staying(hazard, j), size) for j, size in sizes.items()}
        spread = {(h, j): p[h, j] ** 2 * inverse_size.get(j, 0) for h, j in p}
        inner = upper | {(j, i): value for (i, j), value in upper.items()}
        inner |= {(j, j): upper[j, j] - value for (_, j), value in spread.items()}
        half = {(j, i): value for (i, j), value in stepped(graph, inner, hazard).items()}
        now = stepped(graph, half, hazard)
        diagonal = {j: now[j, j] + x for (_, j), x in stepped(graph, spread, hazard).items()}
        upper = {(i, j): diagonal[j] if i == j else now[i, j] for i, j in upper}
        return (stepped(graph, p, hazard), upper), diagonal

    like = next(iter(hazards.values()))[0]
    found: Entries = {}
    for h in starts:
        states = graph.reachable(h)
        p = {(h, j): xp.full_like(like, h == j) for j in states}
        upper = {(i, j): xp.zeros_like(like) for i in states for j in states if i <= j}
        own = {edge: hazard for edge, hazard in hazards.items() if edge[0] in states}
        sizes = {j: size for j, size in at_risk.items() if j in states}
        row = loop(step, (p, upper), (own, sizes))
        largest = reduce(xp.maximum, row.values()).max()
        found |= {(h, j): without_rounding(variance, largest) for j, variance in row.items()}
    return found


def _step_by_step(steps: Array, inverse_sizes: Array, origins: Array) -> Array:
    size = steps.shape[1]
    identity = np.eye(size, dtype=steps.dtype)

    def along(vector: Array, axis: int, values: Array) -> Array:
        return vector.reshape(size, *[1] * (values.ndim - 1 - axis))

    def by_all_rows(values: Array, axis: int, matrix: Array) -> Array:
        each = zip(xp.split(values, size, axis), matrix, strict=True)
        return reduce(xp.add, (part * along(row, axis, values) for part, row in each))

    def by_rows_left(values: Array, axis: int, matrix: Array, left: Array, n_left: Array) -> Array:
        def add(number: int, total: Array) -> Array:
            state = left[number]
            moves = matrix[state] - (xp.arange(size) == state)
            part = values[(slice(None),) * axis + (state, None)]
            return total + part * along(moves, axis, values)

        return fori_loop(0, n_left, add, values)

    def step(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple, Array]:
        (p, covariance), (inverse_size, *matrix) = carry, inputs
        spread = p**2 * inverse_size[None]
        inner = covariance - identity[None] * spread[:, :, None]
        covariance = times(times(inner, 2, *matrix), 1, *matrix)
        covariance += identity[None] * times(spread, 1, *matrix)[:, :, None]
        return (times(p, 1, *matrix), covariance), summed(covariance * identity[None], 2)

    times: Callable[..., Array] = by_all_rows
    inputs = [inverse_sizes, steps]
    if size >= _MANY_STATES:
        # Few states are left in one slot, and the rows of the others are those of the identity.
        so_far = xp.cumsum(inverse_sizes != 0, axis=1, dtype=xp.int32)
        left = summed((so_far[:, :, None] <= xp.arange(size)[None, None]).astype(xp.int32), 1)
        times, inputs = by_rows_left, [*inputs, left, so_far[:, -1]]
    no_variance = xp.zeros((len(origins), size, size), steps.dtype)
    return loop(step, (origins, no_variance), tuple(inputs))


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
