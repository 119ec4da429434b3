"""Indexing, special functions, loops and derivatives, in a form for each back end.

Every index must be valid: XLA does not check them.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from importlib import import_module
from pkgutil import resolve_name
from typing import Any, Literal, TypeVar, cast

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from msmjax._backend.active import Array, on_numpy, xp
from msmjax._backend.module import Tree, tree_leaves, tree_map

_UNCHECKED: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
Carry = TypeVar("Carry")
Output = TypeVar("Output")
Function = TypeVar("Function", bound=Callable)
# The step of a five-point difference, at which its error is about 1e-12 for values near 1.
_STEP = 1e-3
_WORTH_SHARING = 50_000
# From this many columns on, NumPy sums them faster all at once than one by one.
_WIDE = 16


def shareable(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`. If it is large, it is so aligned that XLA reads it in place, without a copy."""
    if (size := math.prod(shape) * dtype.itemsize) < _WORTH_SHARING:
        return np.empty(shape, dtype)
    memory = np.empty(size + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % 64)


def rows(table: Array, index: Int[Array, "..."]) -> Array:
    """`table[index]`."""
    if on_numpy():
        return np.take(table, index, axis=0)
    return _indexed(table, index).get(**_UNCHECKED)


def along_rows(table: Array, index: Int[Array, "row column"]) -> Array:
    """Each row of `table` at its own indices."""
    return xp.take_along_axis(table, index, axis=1, **({} if on_numpy() else _UNCHECKED))


def sum_into(size: int, index: Int[Array, " row"], values: Array) -> Array:
    """The sum of the rows that have each index."""
    shape = (size, *values.shape[1:])
    if not on_numpy():
        return _indexed(xp.zeros(shape, values.dtype), index).add(values, **_UNCHECKED)
    width = math.prod(shape[1:])
    columns = values.reshape(len(values), width)
    if width < _WIDE:
        totals = [np.bincount(index, column, size) for column in columns.T]
        return np.array(totals, values.dtype).T.reshape(shape)
    cells = index[:, None].astype(np.intp) * width + np.arange(width)
    flat = np.bincount(cells.ravel(), columns.ravel(), size * width)
    return flat.astype(values.dtype, copy=False).reshape(shape)


def updated(
    table: Array, index: Any, how: Literal["set", "add", "max", "min"], values: ArrayLike
) -> Array:
    """A copy of `table`, changed at `index`. An index that is repeated counts each time."""
    if not on_numpy():
        return getattr(_indexed(table, index), how)(values)
    result = np.array(table)
    if how == "set":
        result[index] = values
    else:
        {"add": np.add, "max": np.maximum, "min": np.minimum}[how].at(result, index, values)
    return result


def _indexed(table: Array, index: object) -> Any:
    return xp.asarray(table).at[index]  # type: ignore[attr-defined]


def _special(name: str, x: Array) -> Array:
    return getattr(import_module("scipy.special" if on_numpy() else "jax.scipy.special"), name)(x)


ndtr, log_ndtr, ndtri = (partial(_special, name) for name in ("ndtr", "log_ndtr", "ndtri"))
gammaln = partial(_special, "gammaln")


def expit(x: Array) -> Array:
    # The default presmoother needs this one alone, and SciPy takes longer to import than it to fit.
    return 1 / (1 + np.exp(-x)) if on_numpy() else _special("expit", x)


def _or_jax(path: str) -> Callable[[Function], Function]:
    """The decorated function is NumPy's form of the JAX function at `path`."""

    def decorate(for_numpy: Function) -> Function:
        @wraps(for_numpy)
        def either(*arguments: object, **keywords: object) -> object:
            chosen = for_numpy if on_numpy() else resolve_name(path)
            return chosen(*arguments, **keywords)

        return cast(Function, either)

    return decorate


@_or_jax("jax.lax:scan")
def scan(
    step: Callable[..., tuple[Carry, Output]], carry: Carry, xs: object, *, reverse: bool = False
) -> tuple[Carry, Output]:
    order, outputs = -1 if reverse else 1, []
    for k in range(len(tree_leaves(xs)[0]))[::order]:
        carry, output = step(carry, tree_map(operator.itemgetter(k), xs))
        outputs.append(output)
    return carry, tree_map(lambda *each: np.stack(each[::order]), *outputs)


@_or_jax("jax.lax:map")
def map_rows(function: Callable[..., Output], inputs: object) -> Output:
    """`function` on each row of the inputs in turn, stacked."""
    return scan(lambda _, row: (None, function(row)), None, inputs)[1]


def map_at_once(function: Callable[..., Output], inputs: object) -> Output:
    """As `map_rows`, but under JAX what the rows share is computed once."""
    return map_rows(function, inputs) if on_numpy() else resolve_name("jax:vmap")(function)(inputs)


@_or_jax("jax.lax:while_loop")
def while_loop(goes_on: Callable, step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    while goes_on(carry):
        carry = step(carry)
    return carry


@_or_jax("jax.lax:fori_loop")
def fori_loop(first: Array | int, stop: Array | int, step: Callable, carry: Carry) -> Carry:
    for k in range(int(first), int(stop)):
        carry = step(k, carry)
    return carry


@_or_jax("jax.lax:associative_scan")
def associative_scan(combine: Callable, items: Tree, *, reverse: bool = False) -> Tree:
    """Running combinations of an array, or of a tuple of them, in a number of operations that grows
    as the logarithm of their length: neighbours are paired, and the pairs are scanned."""

    def joined(first: list[Array], second: list[Array]) -> Sequence[Array]:
        found = combine(*(tuple(x) if is_tuple else x[0] for x in (first, second)))
        return found if is_tuple else [found]

    def running(arrays: Sequence[Array]) -> Sequence[Array]:
        if (size := len(arrays[0])) < 2:
            return arrays
        odd = running(joined([x[:-1:2] for x in arrays], [x[1::2] for x in arrays]))
        even = joined([x[: (size - 1) // 2] for x in odd], [x[2::2] for x in arrays])
        results = [np.empty_like(x) for x in arrays]
        for result, *parts in zip(results, arrays, odd, even, strict=True):
            result[0], result[1::2], result[2::2] = parts[0][0], parts[1], parts[2]
        return results

    order, is_tuple = -1 if reverse else 1, isinstance(items, tuple)
    found = [x[::order] for x in running([x[::order] for x in tree_leaves(items)])]
    return cast(Tree, tuple(found) if is_tuple else found[0])


@_or_jax("jax.lax:stop_gradient")
def stop_gradient(tree: Tree) -> Tree:
    return tree


@_or_jax("jax:checkpoint")
def rematerialised(function: Function) -> Function:
    """A reverse derivative computes the function again, and so keeps none of its temporaries."""
    return function


def with_slope(f: Callable[[Array], tuple[Tree, Output]], at: Array) -> tuple[Tree, Tree, Output]:
    """A function's first output, its derivative in the number `at`, and its second output.

    NumPy has no automatic derivatives, and takes a five-point difference.
    """
    if not on_numpy():
        return resolve_name("jax:jvp")(f, (at,), (xp.ones_like(at),), has_aux=True)
    values, other = f(at)
    near = (f(at + k * _STEP)[0] for k in (-2, -1, 1, 2))
    return values, tree_map(lambda a, b, c, d: (a - d + 8 * (c - b)) / (12 * _STEP), *near), other


def with_derivative(rule: Callable[..., tuple[Array, Array]]) -> Callable[[Function], Function]:
    """`jax.custom_jvp` for a function whose first argument is not differentiated."""

    def decorate(function: Function) -> Function:
        @cache
        def for_jax() -> Callable:
            custom = resolve_name("jax:custom_jvp")(function, nondiff_argnums=(0,))
            custom.defjvp(rule)
            return custom

        return cast(Function, lambda *inputs: (function if on_numpy() else for_jax())(*inputs))

    return decorate


def differentiated_as(general: Function) -> Callable[[Function], Function]:
    """For a faster form of `general` that has no reverse derivative, such as a loop of unknown
    length. Only the last argument may be differentiated, and `general` then stands in."""

    def rule(_: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        return resolve_name("jax:jvp")(partial(general, *primals[:-1]), primals[-1:], tangents[-1:])

    called = with_derivative(rule)(lambda function, *inputs: function(*inputs))
    return lambda fast: cast(Function, partial(called, fast))
