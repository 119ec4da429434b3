"""Reads and writes at one position of a table, for loops that carry the table along.

A position is never negative. XLA changes such a table in place, and so does NumPy here.
"""

from msmjax._backend.active import Array, on_numpy


def row_at(table: Array, index: Array | int) -> Array:
    """`table[index]`."""
    if on_numpy():
        return table[index]
    from jax import lax

    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def rows_from(table: Array, first: Array, count: int) -> Array:
    """`table[first : first + count]`, all of which must exist."""
    if on_numpy():
        return table[first : first + count]
    from jax import lax

    return lax.dynamic_slice_in_dim(table, first, count, allow_negative_indices=False)


def with_row(table: Array, index: Array | int, values: Array) -> Array:
    """The table with these values in one row. The old table must not be read again."""
    if on_numpy():
        table[index] = values
        return table
    from jax import lax

    return lax.dynamic_update_index_in_dim(table, values, index, 0, allow_negative_indices=False)
