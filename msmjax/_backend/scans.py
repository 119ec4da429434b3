"""Recurrences along the first axis: a loop on the CPU, a parallel form on accelerators."""

import re
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import subjaxprs
from jaxtyping import Array, Bool, Float

Tree = TypeVar("Tree")


# Set this to trace only one platform's form, where the caller knows what will run the program.
known_platform = jax.make_user_context(None)
# XLA hands these to emitters of their own, which cannot be part of a larger kernel.
_STAND_ALONE = re.compile(r"(reduce_(sum|prod|max|min)|dot_general|scatter|sort|cum[a-z]+)")


def by_platform(*operands: Any, cpu: Callable[..., Tree], parallel: Callable[..., Tree]) -> Tree:
    """Choose at lowering, so that a program exported for a GPU has the parallel form."""
    if known_platform.value is not None:
        return (cpu if known_platform.value == "cpu" else parallel)(*operands)
    return lax.platform_dependent(
        *operands, default=cpu, cuda=parallel, rocm=parallel, tpu=parallel
    )


def _fits_one_kernel(jaxpr: Any) -> bool:
    own = any(_STAND_ALONE.match(equation.primitive.name) for equation in jaxpr.eqns)
    return not own and all(map(_fits_one_kernel, subjaxprs(jaxpr)))


def one_kernel(function: Callable[..., Tree], *operands: Any) -> Tree:
    """`function(*operands)`, compiled as one kernel.

    It must use every operand, or XLA aborts, and must not close over tracers.

    XLA's CPU runtime otherwise dispatches every operation of every step of a loop on its own,
    which costs up to forty times the arithmetic. Only speed depends on the hint.
    """

    @jax.custom_jvp
    def hinted(*operands: Any) -> Tree:
        call = jax.jit(function)
        if not _fits_one_kernel(call.trace(*operands).jaxpr.jaxpr):
            return call(*operands)
        return set_xla_metadata(call(*operands), xla_cpu_small_call="true", inlineable="false")

    # Differentiation splits the call, and would leave the hint on whatever came last.
    hinted.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return hinted(*operands)


def loop(
    step: Callable[[Any, Any], tuple[Any, Tree]], start: Any, inputs: Any, *, reverse: bool = False
) -> Tree:
    """The outputs of `lax.scan`, as `one_kernel`."""
    return one_kernel(lambda x, xs: lax.scan(step, x, xs, reverse=reverse)[1], start, inputs)


def row_at(table: Array, index: Array) -> Array:
    """`table[index]` for one index that is not negative."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def summed(values: Array, axis: int) -> Array:
    """A sum over a short axis, written out so that it can be part of `one_kernel`."""
    slices = [lax.index_in_dim(values, k, axis, keepdims=False) for k in range(values.shape[axis])]
    return reduce(lax.add, slices)


def _accumulate(
    values: Tree, combine: Callable, identity: float, cumulative: Callable, reverse: bool
) -> Tree:
    def step(carry: Tree, value: Tree) -> tuple[Tree, Tree]:
        carry = jax.tree.map(combine, carry, value)
        return carry, carry

    def cpu(values: Tree) -> Tree:
        start = jax.tree.map(lambda x: jnp.full(x.shape[1:], identity, x.dtype), values)
        return loop(step, start, values, reverse=reverse)

    def parallel(values: Tree) -> Tree:
        return jax.tree.map(lambda x: cumulative(x, axis=0, reverse=reverse), values)

    return by_platform(values, cpu=cpu, parallel=parallel)


def running_sum(values: Tree, *, reverse: bool = False) -> Tree:
    """Cumulative sums of every array in a tree, in one pass."""
    return _accumulate(values, lax.add, 0, lax.cumsum, reverse)


def running_product(values: Tree) -> Tree:
    """Cumulative products of every array in a tree, in one pass."""
    return _accumulate(values, lax.mul, 1, lax.cumprod, False)


def carry_forward(
    values: Float[Array, "slot replicate"], known: Bool[Array, "slot replicate"]
) -> Float[Array, "slot replicate"]:
    """Each unknown value replaced by the last known one, or by the first row if there is none."""
    slots = jnp.arange(values.shape[0], dtype=jnp.int32)[:, None]
    latest = _accumulate(jnp.where(known, slots, 0), lax.max, 0, lax.cummax, False)
    return jnp.take_along_axis(values, latest, axis=0)


def lagged(values: Float[Array, "slot ..."], first: float) -> Float[Array, "slot ..."]:
    """The value of the slot before: a curve's left limit."""
    padding = [(1, -1, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return lax.pad(values, jnp.asarray(first, values.dtype), padding)
