"""`kmw` under kernel weights, in one pass back over the ends of the stays and one pass forward.

Kernel weights span many orders of magnitude, so a risk set cannot be kept by subtracting those
who leave: it is summed from the end. Tied events come one by one and before tied censorings,
which multiplies out to one factor for all of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from msmjax._backend.scans import row_at
from msmjax._core.risk import ratio

Lanes = Float[Array, " replicate"]


class Ends(NamedTuple):
    """Each subject's sojourn time Z and total time T, in order. Past the last time asked for, the
    order is free, and one end may stand for both."""

    subject: Int[Array, " end"]
    is_sojourn: Bool[Array, " end"]
    is_total: Bool[Array, " end"]
    event: Float[Array, " end"]
    # The subject had left the first state by s.
    left_by_s: Float[Array, " end"]
    # The rows of the table that take p11, p12, p13 and p22 after this end.
    cells: Int[Array, "end 4"]


def _put(table: Array, row: Int[Array, ""], values: Lanes) -> Array:
    return lax.dynamic_update_index_in_dim(table, values, row, 0, allow_negative_indices=False)


def scan_weighted(
    ends: Ends,
    bounds: Int[Array, " 4"],
    counts: Int[Array, "subject replicate"],
    weights: Float[Array, " subject"],
    *,
    n_hazards: int,
    n_cells: int,
) -> Float[Array, "cell replicate"]:
    """`bounds` are 0, the first end after s, the first after the last time, and their number."""
    zero = jnp.zeros(counts.shape[1], weights.dtype)

    def at(number: Array) -> Ends:
        return jax.tree.map(lambda column: row_at(column, number), ends)

    def join(number: Array, sizes: tuple) -> tuple[tuple, Lanes]:
        end, (healthy, alive, ill_at_s) = at(number), sizes
        w = row_at(counts, end.subject).astype(zero.dtype) * row_at(weights, end.subject)
        z, t = jnp.where(end.is_sojourn, w, 0), jnp.where(end.is_total, w, 0)
        return (healthy + z, alive + t, ill_at_s + end.left_by_s * t), w

    def back(step: Array, carry: tuple) -> tuple:
        number = bounds[2] - 1 - step
        end, (sizes, w) = at(number), join(number, carry[0])
        hazard = ratio(end.event * w, jnp.where(end.is_total, sizes[1], sizes[0]))
        return sizes, _put(carry[1], number, hazard)

    sizes = lax.fori_loop(bounds[2], bounds[3], lambda *both: join(*both)[0], (zero,) * 3)
    room, after_s = jnp.zeros((n_hazards, len(zero)), zero.dtype), bounds[2] - bounds[1]
    sizes, hazards = lax.fori_loop(bounds[0], after_s, back, (sizes, room))
    healthy_at_s, _, ill_at_s = sizes
    _, hazards = lax.fori_loop(after_s, bounds[2], back, (sizes, hazards))

    def move(number: Array, survivals: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        (sojourn, total), stays = survivals, 1 - row_at(hazards, number)
        is_total = row_at(ends.is_total, number)
        return sojourn * jnp.where(is_total, 1, stays), total * jnp.where(is_total, stays, 1)

    sojourn, total = lax.fori_loop(bounds[0], bounds[1], move, (zero + 1, zero + 1))
    exists = (ill_at_s > 0) & (total - sojourn > 64 * jnp.finfo(zero.dtype).eps)
    first_row = jnp.where(healthy_at_s > 0, ratio(zero + 1, sojourn), jnp.nan)
    second_row = jnp.where(exists, 1 / (total - sojourn), jnp.nan)

    def forward(number: Array, carry: tuple) -> tuple:
        survivals, from_healthy, from_ill, table = carry
        end = at(number)
        died = jnp.where(end.is_total, survivals[1] * row_at(hazards, number), 0)
        from_healthy += (1 - end.left_by_s) * died
        from_ill += end.left_by_s * died
        survivals = move(number, survivals)
        p11 = survivals[0]
        p13 = jnp.minimum(from_healthy * first_row, 1 - p11)
        shown = p11, 1 - p11 - p13, p13, 1 - jnp.minimum(from_ill * second_row, 1)
        for k, values in enumerate(shown):
            table = _put(table, end.cells[k], values)
        return survivals, from_healthy, from_ill, table

    p11 = jnp.where(healthy_at_s > 0, zero + 1, jnp.nan)
    start = (p11, total), zero, zero, jnp.zeros((n_cells, len(zero)), zero.dtype)
    return lax.fori_loop(bounds[1], bounds[2], forward, start)[3]
