"""The time grids of many data sets at once, sorted on the device."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from msmjax._backend.scans import by_platform
from msmjax._core.risk import rows

Marks = Float[Array, "data mark"]
Order = Int[Array, "data mark"]


def _along_rows(table: Array, index: Order) -> Array:
    return jnp.take_along_axis(
        table, index, axis=1, mode="promise_in_bounds", wrap_negative_indices=False
    )


def _exact_sort(times: Marks) -> tuple[Marks, Order]:
    position = lax.broadcasted_iota(jnp.int32, times.shape, 1)
    return lax.sort_key_val(times, position, dimension=1, is_stable=False)


def _packed_sort(times: Marks) -> tuple[Marks, Order]:
    """XLA's CPU sort is six times faster on one integer key, so the position replaces the last
    bits of each time. Should those bits have mattered, the exact sort takes over."""
    low_bits = (1 << (times.shape[1] - 1).bit_length()) - 1
    position = lax.broadcasted_iota(jnp.int64, times.shape, 1)
    keys = lax.bitcast_convert_type(times, jnp.int64) & ~low_bits | position
    order = (lax.sort(keys, dimension=1, is_stable=False) & low_bits).astype(jnp.int32)
    ordered = _along_rows(times, order)
    in_order = (ordered[:, 1:] >= ordered[:, :-1]).all()
    return lax.cond(in_order, lambda: (ordered, order), lambda: _exact_sort(times))


def _first_of_ties(ordered: Marks) -> Order:
    """For each position, the first one that holds the same time."""
    position = lax.broadcasted_iota(jnp.int32, ordered.shape, 1)
    tied = (ordered == jnp.pad(ordered[:, :-1], ((0, 0), (1, 0)))) & jnp.isfinite(ordered)
    return lax.cond(
        tied.any(), lambda: lax.cummax(jnp.where(tied, 0, position), axis=1), lambda: position
    )


def rank_times(times: Marks) -> tuple[Float[Array, "data slot"], Order]:
    """Each data set's `Sample.grid`, and the slot of each time; 0 for padding, which is +inf."""
    ordered, order = by_platform(times, cpu=_packed_sort, parallel=_exact_sort)
    size = times.shape[1]
    flat = order + size * lax.broadcasted_iota(jnp.int32, times.shape, 0)
    slots = jnp.where(jnp.isfinite(ordered), _first_of_ties(ordered) + 1, 0)
    slots = (
        jnp.zeros(times.size, jnp.int32)
        .at[flat.ravel()]
        .set(
            slots.ravel(),
            mode="promise_in_bounds",
            unique_indices=True,
            wrap_negative_indices=False,
        )
    )
    grid = jnp.pad(ordered, ((0, 0), (1, 0)), constant_values=-jnp.inf)
    return grid, slots.reshape(times.shape)


def locate(
    grid: Float[Array, "data slot"], times: Float[Array, " time"]
) -> Int[Array, "data time"]:
    """`Sample.slot_of` in every grid: bisection in one flat array, which beats `searchsorted`."""
    size, flat = grid.shape[1], grid.ravel()
    first = size * lax.broadcasted_iota(jnp.int32, (len(grid), len(times)), 0)
    halves = []
    while size > 1:
        halves.append(size // 2)
        size -= halves[-1]

    # Written out, each halving would repeat the ones before it.
    def halve(slot: Order, half: Array) -> tuple[Order, None]:
        return jnp.where(rows(flat, slot + half) <= times[None], slot + half, slot), None

    slot = lax.scan(halve, first, jnp.array(halves, jnp.int32))[0]
    return slot - first
