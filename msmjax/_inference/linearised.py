"""The derivatives of a long product integral on a CPU: one pass forwards for all the cells.

Each cell then takes a pass backwards of its own, whose arrays stay near the cache.
"""

from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from msmjax._backend.active import Array, on_xla_cpu, xp
from msmjax._backend.programs import LEAN, compiled
from msmjax._backend.threads import in_threads, with_progress
from msmjax._core.statistic import Status
from msmjax._inference.task import Task

# With fewer slots it is faster to take many cells side by side.
_FEWEST_SLOTS = 8192
# Some cells, and their derivatives.
Block = tuple[Int[Array, " cell"], Float[Array, "subject cell"]]


def pays_to_linearise(task: Task) -> bool:
    """It does for long product integrals, which are the statistics that have `fixed_sums`."""
    if not (on_xla_cpu() and task.statistic.fixed_sums(task.data)):
        return False
    return task.data[0].n_slots >= _FEWEST_SLOTS


@compiled(LEAN)
def _forwards(task: Task) -> tuple[Float[Array, "curve point"], Callable, Status]:
    import jax

    def values(counts: Array) -> tuple[Array, Status]:
        curves, status = task(counts[:, None])
        return xp.stack(curves)[..., 0], status

    return jax.vjp(values, task.resampler.count, has_aux=True)


@compiled(LEAN)
def _backwards(values: Array, pull_back: Callable, cell: Int[Array, " 2"]) -> Array:
    curve, point = xp.indices(values.shape)
    return pull_back(((curve == cell[0]) & (point == cell[1])).astype(values.dtype))[0]


class ForwardPass(NamedTuple):
    task: Task
    values: Float[Array, "curve point"]
    pull_back: Callable
    status: Status

    @staticmethod
    def of(task: Task) -> "ForwardPass":
        return ForwardPass(task, *_forwards(task))

    def blocks(self, shape: tuple[int, int], workers: int) -> Iterable[Block]:
        """The cells of the first `shape` = (curves, points)."""
        (n_curves, n_points), task = shape, self.task
        sums = [x for x in task.statistic.fixed_sums(task.data) if max(x) < n_curves]
        alone = set(range(n_curves)).difference(*sums)

        def block(item: tuple[int, list[int]]) -> Block:
            point, curves = item
            slopes, follows = np.empty((len(curves), len(task.resampler.count))), curves in sums
            for row in range(follows, len(curves)):
                slopes[row] = _backwards(
                    self.values, self.pull_back, np.array([curves[row], point])
                )
            if follows:
                slopes[0] = 0 - slopes[1:].sum(axis=0)
            return n_points * np.array(curves) + point, slopes.T

        items = list(product(range(n_points), [*sums, *([curve] for curve in sorted(alone))]))
        return with_progress(in_threads(block, items, workers=workers), len(items), "influence")
