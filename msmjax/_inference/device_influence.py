"""The moments of the influence values, summed on the devices for a bootstrap that stays there."""

from functools import reduce

import numpy as np
from jaxtyping import Float

from msmjax._backend import devices
from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import sum_into
from msmjax._backend.programs import compiled
from msmjax._inference import influence
from msmjax._inference.options import Options
from msmjax._inference.task import Task

Moments = Float[Array, "2 curve point"]


def in_room(values: Array, room: int, axis: int) -> Array:
    """Cut or padded to this length."""
    kept = values[*[slice(None)] * axis, :room]
    return xp.pad(kept, [(0, (k == axis) * (room - kept.shape[k])) for k in range(kept.ndim)])


def _of_groups(each: list[Array]) -> Array:
    """The moments of a difference, from those of independent groups."""
    squares, cubes = zip(*each, strict=True)
    return xp.stack([reduce(xp.add, squares), reduce(xp.subtract, cubes)])


def _of_clusters(each: list[Array], axis: int) -> Array:
    """A cluster may have subjects in both groups, so the difference comes before the powers."""
    return xp.stack([(reduce(xp.subtract, each) ** power).sum(axis=axis) for power in (2, 3)])


@compiled()
def _by_cells(tasks: list[Task], room: int, turn: devices.Turn, size: int) -> Array:
    """The moments of each device's next cells, each from one pass backwards."""

    def on_one(tasks: list[Task], turn: Array) -> Float[Array, "2 size"]:
        cells = xp.divmod(devices.own_numbers(turn, size), room)
        slopes = [influence.backward(task, *cells).astype(float) for task in tasks]
        both = list(zip((task.resampler.count for task in tasks), slopes, strict=True))
        clusters = [x for task in tasks if (x := task.resampler.cluster) is not None]
        if not clusters:
            return _of_groups([xp.stack([people @ x**2, people @ x**3]) for people, x in both])
        each, most = zip(clusters, both, strict=True), max(map(len, clusters))
        sums = [sum_into(most, own[: len(x)], people[:, None] * x) for own, (people, x) in each]
        return _of_clusters(sums, axis=0)

    return devices.each(on_one, tasks, turn)


@compiled()
def _by_units(tasks: list[Task], room: int, turn: devices.Turn, size: int) -> Array:
    """The moments of each device's next subjects or clusters, each from one pass forwards."""

    def on_one(tasks: list[Task], turn: Array) -> Moments:
        units = devices.own_numbers(turn, size)
        if tasks[0].resampler.cluster is None:
            each = (influence.forward_moments(task, units) for task in tasks)
            return _of_groups([in_room(x, room, axis=2).astype(float) for x in each])
        each = (influence.along_clusters(task, units) for task in tasks)
        return _of_clusters([in_room(x, room, axis=1).astype(float) for x in each], axis=2)

    return devices.each(on_one, tasks, turn)


@compiled()
def _added(total: Array, more: Array, turn: devices.Turn) -> tuple[Array, devices.Turn]:
    return total + more, turn + 1


@compiled()
def _in_order(table: Array, n_curves: int, room: int) -> Moments:
    return devices.in_order(table, n_curves * room).reshape(2, n_curves, room)


@compiled()
def _summed(each: Array) -> Moments:
    return each.sum(axis=0)


def contrast_moments(
    tasks: list[Task], shape: tuple[int, int], room: int, options: Options, cost: float
) -> Moments:
    """As `influence.contrast_moments`, with `room` for the points of each curve.

    One pass gives all units for a cell, or all cells for a unit: the fewer passes win.
    """
    units = (x.resampler.n_clusters or np.flatnonzero(x.resampler.count)[-1] + 1 for x in tasks)
    n_units = max(map(int, units))
    most = min(task.plan(options, cost * influence.DERIVATIVE_COST).chunk_size for task in tasks)
    tasks = devices.shared(tasks)
    if shape[0] * shape[1] <= n_units:
        size, n_turns = devices.turns_for(shape[0] * room, most)
        table = devices.stacked(lambda turn: _by_cells(tasks, room, turn, size), n_turns)
        return _in_order(table, shape[0], room)
    size, n_turns = devices.turns_for(n_units, most)
    turn = devices.first_turn()
    moments = devices.divided(np.zeros((devices.count(), 2, shape[0], room)))
    for _ in range(n_turns):
        moments, turn = _added(moments, _by_units(tasks, room, turn, size), turn)
    return _summed(moments)
