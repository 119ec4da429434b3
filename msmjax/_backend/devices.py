"""One program on all local devices at once, with its arrays left there from call to call.

An array is shared, and then every device has a copy, or it is divided: its first axis runs over
the devices. The host only queues the calls, and every transfer to or from it is explicit.
"""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from operator import itemgetter

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

from msmjax._backend.active import Array, on_accelerator, xp
from msmjax._backend.module import Tree
from msmjax._backend.primitives import Output
from msmjax._backend.threads import with_progress

_AXIS = "device"
# Hold it while queueing calls. Devices that exchange values must all get them in the same order,
# and the work of one thread is planned to fill their memory.
in_use = threading.RLock()
# How many calls came before this one. It is divided, and the same on every device.
Turn = Int[Array, " device"]


def planning() -> AbstractContextManager:
    """For the work that comes once before any replicate, such as a scenario's true values. Its
    transfers are meant, though they are implicit."""
    return jax.transfer_guard("allow") if on_accelerator() else nullcontext()


def count() -> int:
    return jax.local_device_count()


@cache
def _mesh() -> Mesh:
    return Mesh(jax.local_devices(), (_AXIS,), axis_types=(AxisType.Auto,))


def _layout(*axes: str | None) -> NamedSharding:
    return NamedSharding(_mesh(), PartitionSpec(*axes))


def _put(tree: Tree, layout: NamedSharding) -> Tree:
    def put(leaf: object) -> object:
        is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
        return jax.device_put(leaf, layout) if is_array else leaf

    return jax.tree.map(put, tree)


def shared(tree: Tree) -> Tree:
    return _put(tree, _layout())


def divided(tree: Tree) -> Tree:
    return _put(tree, _layout(_AXIS))


def turns_for(total: int, most: int) -> tuple[int, int]:
    """How many of `total` items each device takes at a turn, and the number of turns."""
    share = -(-total // count())
    size = min(most, 1 << (share - 1).bit_length())
    return size, -(-share // size)


def first_turn() -> Turn:
    return divided(np.zeros(count(), np.int32))


def each(function: Callable[..., Output], common: object, *own: object) -> Output:
    """Inside a program: `function(common, *own)`, where each device takes the shared `common` and
    its part of the divided others. The result is divided. The function must close over no array."""
    leaves, structure = jax.tree.flatten(common)
    arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

    def on_one(arrays: dict[int, Array], own: tuple) -> Output:
        whole = structure.unflatten(arrays.get(k, leaf) for k, leaf in enumerate(leaves))
        found = function(whole, *jax.tree.map(itemgetter(0), own))
        return jax.tree.map(lambda x: xp.asarray(x)[None], found)

    split = PartitionSpec(_AXIS)
    specs = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    return jax.shard_map(on_one, mesh=_mesh(), check_vma=False, **specs)(arrays, own)


def own_numbers(turn: Int[Array, ""], size: int) -> Int[Array, " size"]:
    """Inside `each`: this device's next numbers, when each takes `size` of them at a turn."""
    return (turn * count() + lax.axis_index(_AXIS)) * size + xp.arange(size, dtype=turn.dtype)


def spread(values: Array, axis: int) -> Array:
    """Inside a program: the devices share the work on `values` along this axis."""
    return lax.with_sharding_constraint(values, _layout(*[None] * axis, _AXIS))


@partial(jax.jit, static_argnums=1)
def _room(like: Tree, n_turns: int) -> Tree:
    def zeros(_: None, like: Tree) -> Tree:
        return jax.tree.map(lambda x: xp.zeros((n_turns, *x.shape), x.dtype), like)

    return each(zeros, None, like)


@partial(jax.jit, donate_argnums=0)
def _stored(table: Tree, part: Tree, turn: Turn) -> tuple[Tree, Turn]:
    def store(_: None, table: Tree, part: Tree, turn: Array) -> tuple[Tree, Array]:
        insert = partial(lax.dynamic_update_index_in_dim, index=turn, axis=0)
        return jax.tree.map(insert, table, part), turn + 1

    return each(store, None, table, part, turn)


def stacked(call: Callable[[Turn], Tree], n_turns: int, label: str | None = None) -> Tree:
    """The divided results of so many calls, whose turns make the second axis.

    With a `label` there is a progress bar.
    """
    turn, table, turns = first_turn(), None, range(n_turns)
    for number in with_progress(turns, n_turns, label) if label else turns:
        part = call(turn)
        table, turn = _stored(table if number else _room(part, n_turns), part, turn)
    assert table is not None
    return table


def in_order(table: Array, total: int) -> Array:
    """Inside a program: the first results of `stacked` calls, each of which had its `own_numbers`
    on the last axis. They are on that axis again, by number."""
    return xp.moveaxis(table, (1, 0), (-3, -2)).reshape(*table.shape[2:-1], -1)[..., :total]
