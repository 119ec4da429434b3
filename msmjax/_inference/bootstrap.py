"""The bootstrap of any statistic: replicates as count vectors, in chunks, on all cores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.module import tree_map
from msmjax._backend.primitives import Output, map_rows
from msmjax._backend.programs import HASTY, UNSPLIT, Program
from msmjax._backend.sizes import Plan
from msmjax._backend.threads import in_threads, on_each_device, with_progress
from msmjax._core.statistic import Values
from msmjax._inference.task import Task


def _replicate_values(
    task: Task, numbers: Int[Array, " replicate"], parts: int = 1
) -> tuple[Values, Bool[Array, "curve point"]]:
    """The replicates with these numbers, and the points at which any of them changes."""

    def part(numbers: Array) -> Values:
        return task(task.resampler.draw(numbers).astype(task.resampler.count.dtype))

    def joined(each: Array) -> Array:
        return xp.moveaxis(each, 0, -2).reshape(*each.shape[1:-1], len(numbers))

    if parts == 1:
        values = part(numbers)
    else:
        values = tree_map(joined, map_rows(part, numbers.reshape(parts, -1)))
    return values, xp.stack([(curve[1:] != curve[:-1]).any(axis=1) for curve in values.curves])


bootstrap_chunk = Program(_replicate_values, UNSPLIT)
hasty_chunk = Program(_replicate_values, HASTY)


class Chunk(NamedTuple):
    """Step functions repeat themselves, so only the rows that differ from the last are kept."""

    distinct: Float[np.ndarray, "row replicate"]
    is_new: Bool[np.ndarray, " cell"]
    row_of_cell: Int[np.ndarray, " cell"]
    status: Int[np.ndarray, " replicate"]

    def at(self, cells: Int[np.ndarray, " cell"]) -> Float[np.ndarray, "cell replicate"]:
        return self.distinct.take(self.row_of_cell[cells], axis=0)


@dataclass(frozen=True)
class Replicates:
    """Bootstrap values. Cells run through the points of one curve after another."""

    chunks: list[Chunk]
    n_boot: int
    # There is one chunk, which `at` need not copy: whoever reads it last may reorder it.
    is_lent: bool = False
    # For each new cell, the standard error and the two percentiles, unless the first is NaN.
    known: Float[np.ndarray, "row 3"] | None = None

    @property
    def estimate(self) -> Float[np.ndarray, " cell"]:
        first = self.chunks[0]
        return first.distinct[:, 0][first.row_of_cell].astype(float)

    @property
    def status(self) -> Int[np.ndarray, " replicate"]:
        """The status of the sample itself, then that of each replicate."""
        return np.concatenate([chunk.status for chunk in self.chunks])[: self.n_boot + 1]

    @property
    def _share_rows(self) -> bool:
        return all(chunk.is_new is self.chunks[0].is_new for chunk in self.chunks)

    @property
    def is_new(self) -> Bool[np.ndarray, " cell"]:
        """False where every replicate has the value it had in the cell before."""
        if self._share_rows:
            return self.chunks[0].is_new
        return np.logical_or.reduce([chunk.is_new for chunk in self.chunks])

    def at(self, cells: Int[np.ndarray, " cell"]) -> Float[np.ndarray, "cell replicate"]:
        rows = self.chunks[0].row_of_cell[cells]
        if self._share_rows and (np.diff(rows) == 1).all():
            parts = [chunk.distinct[rows[0] : rows[-1] + 1] for chunk in self.chunks]
        else:
            parts = [chunk.at(cells) for chunk in self.chunks]
        joined = parts[0] if self.is_lent else np.concatenate(parts, axis=1, dtype=float)
        return joined[:, 1 : self.n_boot + 1].astype(float, copy=False)


def in_chunks(chunk: Callable[[int, np.ndarray], Output], n_boot: int, plan: Plan) -> list[Output]:
    """`chunk(index, numbers)` for consecutive replicate numbers, from -1 until `n_boot` is met."""
    size = plan.chunk_size
    numbers = np.arange(-1, -(-(n_boot + 1) // size) * size - 1, dtype=np.int32).reshape(-1, size)
    chunks = in_threads(lambda k: chunk(k, numbers[k]), range(len(numbers)), workers=plan.workers)
    return list(with_progress(chunks, len(numbers), "bootstrap"))


def bootstrap(
    task: Task, n_points: int, n_boot: int, plan: Plan, carry_on: Callable[[], None] | None = None
) -> Replicates:
    """Replicates at the first `n_points` points; the rest are padding.

    `carry_on` is called before each chunk, and raises to stop the work.
    """
    copies, size = on_each_device(task, spread=plan.workers > 1), plan.chunk_size
    program = hasty_chunk if plan.hasty else bootstrap_chunk

    def chunk(index: int, numbers: np.ndarray) -> Chunk:
        if carry_on:
            carry_on()
        values, changes = program(copies[index % len(copies)], numbers, plan.parts)
        is_new = np.ones((len(changes), n_points), bool)
        is_new[:, 1:] = np.asarray(changes)[:, : n_points - 1]
        row_of_cell = np.cumsum(is_new, dtype=np.int32) - 1
        distinct = np.empty((row_of_cell[-1] + 1, size), task.resampler.count.dtype)
        for flags, row, curve in zip(is_new, row_of_cell[::n_points], values.curves, strict=True):
            kept = np.flatnonzero(flags)
            np.asarray(curve).take(kept, axis=0, out=distinct[row : row + len(kept)], mode="clip")
        return Chunk(distinct, is_new.ravel(), row_of_cell, np.asarray(values.status))

    return Replicates(in_chunks(chunk, n_boot, plan), n_boot)
