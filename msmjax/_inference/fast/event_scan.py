"""Illness-death curves under many vectors of counts, in one pass over the ends of the stays.

The general estimators fill a table per kind of event and pass over each several times. Here the
risk sets and the probabilities travel together, which is exact because counts are whole.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import lax
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.module import tree_map
from msmjax._backend.primitives import fori_loop
from msmjax._core.risk import exceeds_rounding
from msmjax._inference.fast.refit import Anchors, Counts, refit, row_at, sigmoid

Lanes = Float[Array, " replicate"]


class Events(NamedTuple):
    """Exits from two risk sets, in time order. Masks are floats, to multiply by."""

    subject: Int[Array, " event"]
    # Which risk set is left: the healthy, or the second, which the estimator defines.
    first: Float[Array, " event"]
    second: Float[Array, " event"]
    # Aalen-Johansen: the subject falls ill. Kaplan-Meier weights: was no longer healthy at s.
    marked: Float[Array, " event"]
    # Aalen-Johansen: the subject goes on to the second risk set.
    joins: Float[Array, " event"] | None
    # No earlier event has the same time.
    opens: Bool[Array, " event"]
    # The event flag, or else the model that presmooths it and its regressors.
    flag: Float[Array, " event"] | None
    model: Int[Array, " event"] | None
    regressors: Float[Array, "event 2"] | None
    # The rows of the table that take p11, p12, p13 and p22 after this event.
    cells: Int[Array, "event 4"]


class _State(NamedTuple):
    sizes: tuple[Lanes, Lanes]
    curves: tuple[Lanes, ...]
    # Mass per subject at risk. It is fixed at the first of tied events, so their order is free.
    shares: tuple[Lanes, ...]
    scales: tuple[Lanes, ...]


def _shares(event: Events, state: _State, risk_sets: tuple[int, ...]) -> tuple[Lanes, ...]:
    inverse = [1 / xp.maximum(size, 1) for size in state.sizes]
    each = zip(risk_sets, state.curves, state.shares, strict=False)
    return tuple(xp.where(event.opens, curve * inverse[k], share) for k, curve, share in each)


def _start_products(state: _State) -> _State:
    one = xp.ones_like(state.sizes[0])
    return state._replace(curves=(one, 0 * one, one, 0 * one), shares=(one,) * 3, scales=())


def _step_products(event: Events, state: _State, w: Lanes, expected: Lanes) -> tuple[_State, tuple]:
    p11, p12, p22, p13 = state.curves
    q11, q12, q22 = shares = _shares(event, state, (0, 1, 1))
    left, died, fell_ill = event.first * expected, event.second * expected, event.marked * w
    p11, p22 = p11 - q11 * left, p22 - q22 * died
    p12, p13 = p12 + q11 * fell_ill - q12 * died, p13 + q11 * (left - fell_ill) + q12 * died
    # Presmoothing can leave a negative remainder for p13, which p12 then gives up.
    shown = p11, p12 + xp.minimum(p13, 0), xp.maximum(p13, 0), p22
    return state._replace(curves=(p11, p12, p22, p13), shares=shares), shown


def _start_weights(state: _State) -> _State:
    (healthy, alive), (sojourn, total, *_) = state.sizes, state.curves
    ill_at_s, zero = total - sojourn, xp.zeros_like(total)
    exists = (alive > healthy) & exceeds_rounding(ill_at_s, total.dtype)
    scales = xp.where(healthy > 0, 1 / sojourn, xp.nan), xp.where(exists, 1 / ill_at_s, xp.nan)
    return state._replace(curves=(sojourn, total, zero, zero), shares=(zero,) * 2, scales=scales)


def _step_weights(event: Events, state: _State, w: Lanes, expected: Lanes) -> tuple[_State, tuple]:
    sojourn, total, from_healthy, from_ill = state.curves
    shares = _shares(event, state, (0, 1))
    sojourn = sojourn - shares[0] * event.first * expected
    jump = shares[1] * event.second * expected
    from_healthy = from_healthy + (1 - event.marked) * jump
    from_ill = from_ill + event.marked * jump
    p11 = sojourn * state.scales[0]
    p13 = xp.minimum(from_healthy * state.scales[0], 1 - p11)
    shown = p11, 1 - p11 - p13, p13, 1 - xp.minimum(from_ill * state.scales[1], 1)
    curves = sojourn, total - jump, from_healthy, from_ill
    return state._replace(curves=curves, shares=shares), shown


_RULES: dict[bool, tuple[Callable, Callable]] = {
    True: (_start_products, _step_products),
    False: (_start_weights, _step_weights),
}


def scan_events(
    events: Events,
    bounds: Int[Array, " 3"],
    anchors: Anchors | None,
    counts: Counts,
    n_people: Int[Array, ""],
    *,
    markov: bool,
    n_cells: int,
) -> tuple[Float[Array, "cell replicate"], Bool[Array, " replicate"]]:
    """Aalen-Johansen if `markov`, else Kaplan-Meier weights; and the replicates that are valid.

    `bounds` are 0, the first event after s, and the end.
    """
    dtype, size, (start, step) = events.first.dtype, counts.shape[1], _RULES[markov]
    fits, regular = (None, xp.ones(size, bool)) if anchors is None else refit(anchors, counts)

    def advance(number: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
        (state, table), event = carry, tree_map(lambda x: row_at(x, number), events)
        w, flag = row_at(counts, event.subject).astype(dtype), event.flag
        if fits is not None and event.model is not None and event.regressors is not None:
            point, x = row_at(fits, event.model), event.regressors
            flag = sigmoid(point[0] + x[0] * point[1] + x[1] * point[2])
        state, shown = step(event, state, w, w * flag)
        for k, values in enumerate(shown):
            table = lax.dynamic_update_index_in_dim(
                table, values, event.cells[k], 0, allow_negative_indices=False
            )
        net = event.second if event.joins is None else event.second - event.joins
        sizes = state.sizes[0] - event.first * w, state.sizes[1] - net * w
        return state._replace(sizes=sizes), table

    def period(number: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
        begin, end = row_at(bounds, number), row_at(bounds, number + 1)
        return fori_loop(begin, end, advance, (start(carry[0]), carry[1]))

    everyone, one = xp.full(size, n_people, dtype), xp.ones(size, dtype)
    state = start(_State((everyone, 0 * one if markov else everyone), (one, one), (), ()))
    return fori_loop(0, 2, period, (state, xp.zeros((n_cells, size), dtype)))[1], regular
