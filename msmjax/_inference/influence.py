"""Derivatives of a statistic in each person's weight, a block at a time."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from msmjax._backend.chunking import Plan
from msmjax._backend.threads import in_threads, on_each_device, with_progress
from msmjax._estimators.statistic import Statistic
from msmjax._inference.resampler import Units


def _tiled(units: Units, columns: int) -> Float[Array, "subject column"]:
    return jnp.repeat(jnp.asarray(units.count)[:, None], columns, axis=1)


@eqx.filter_jit
def _backward(
    statistic: Statistic, units: Units, curve: Int[Array, " cell"], point: Int[Array, " cell"]
) -> Float[Array, "subject cell"]:
    """Columns are independent, so each can take the gradient of a cell of its own."""

    def chosen(counts: Array) -> Array:
        total = jnp.zeros((), counts.dtype)
        for index, values in enumerate(statistic(units.weigh(counts)).curves):
            total += jnp.where(curve == index, values[point, jnp.arange(len(point))], 0).sum()
        return total

    return jax.grad(chosen)(_tiled(units, len(point)))


@eqx.filter_jit
def _forward_moments(
    statistic: Statistic, units: Units, subjects: Int[Array, " column"]
) -> Float[Array, "2 curve point"]:
    counts = _tiled(units, len(subjects))
    direction = (jnp.arange(len(counts))[:, None] == subjects[None]).astype(counts.dtype)
    _, changes = jax.jvp(lambda c: statistic(units.weigh(c)).curves, (counts,), (direction,))
    people = (counts * direction).sum(axis=0)
    return jnp.stack([jnp.stack([change**p @ people for change in changes]) for p in (2, 3)])


def derivative_blocks(
    statistic: Statistic, units: Units, shape: tuple[int, int], plan: Plan
) -> Iterator[Float[np.ndarray, "subject cell"]]:
    """The gradient of every cell of the first `shape` = (curves, points), in order."""
    copies, n_cells = on_each_device((statistic, units)), shape[0] * shape[1]
    starts = range(0, n_cells, plan.chunk_size)

    def block(index: int) -> Float[np.ndarray, "subject cell"]:
        cells = np.minimum(starts[index] + np.arange(plan.chunk_size), n_cells - 1)
        curve, point = np.divmod(cells, shape[1])
        gradients = _backward(*copies[index % len(copies)], curve, point)  # type: ignore[call-arg]
        return np.asarray(gradients, float)[:, : n_cells - starts[index]]

    blocks = in_threads(block, range(len(starts)), workers=plan.workers)
    yield from with_progress(blocks, len(starts), "influence")


def influence_moments(
    statistic: Statistic, units: Units, shape: tuple[int, int], plan: Plan
) -> Float[np.ndarray, "2 cell"]:
    """The squared and the cubed derivatives, summed over people.

    One pass gives all subjects for a cell, or all cells for a subject: the fewer passes win.
    """
    n_subjects = int(np.flatnonzero(units.count)[-1]) + 1
    if shape[0] * shape[1] <= n_subjects:
        people = units.count.astype(float)
        blocks = derivative_blocks(statistic, units, shape, plan)
        return np.hstack([[people @ (d * d), people @ (d * d * d)] for d in blocks])
    copies, starts = on_each_device((statistic, units)), range(0, n_subjects, plan.chunk_size)

    def moments(index: int) -> Float[np.ndarray, "2 cell"]:
        subjects = starts[index] + np.arange(plan.chunk_size)
        sums = _forward_moments(*copies[index % len(copies)], subjects)  # type: ignore[call-arg]
        return np.asarray(sums, float)[:, :, : shape[1]].reshape(2, -1)

    parts = in_threads(moments, range(len(starts)), workers=plan.workers)
    return np.asarray(sum(with_progress(parts, len(starts), "influence")))
