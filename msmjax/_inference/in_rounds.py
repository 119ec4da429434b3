"""The bootstrap of long curves whose every replicate refits a model.

Where the replicates do not fit in memory, `infer` takes the points in blocks, and would refit for
each. But a standard error needs only sums, and a percentile only the most extreme values. So here
the replicates come in rounds, and those are all that is kept of them.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, computing, on_accelerator, xp
from msmjax._backend.module import field
from msmjax._backend.threads import in_threads, with_progress
from msmjax._base.checks import as_bytes
from msmjax._base.choices import Scale
from msmjax._core.statistic import Status
from msmjax._inference.bootstrap import Replicates, bootstrap
from msmjax._inference.inference import Contrast, Points, in_blocks
from msmjax._inference.intervals import Inference
from msmjax._inference.options import Options
from msmjax._inference.replicate_formulas import blend
from msmjax._inference.replicate_summary import Summary, from_summaries
from msmjax._inference.task import FOR_REPLICATES, Resampler, Task

# With the sample itself, a round has a multiple of so many replicates, and fills whole chunks.
_LEAST_ROUND = 64
# For a value, and for its share of a chunk's index.
_BYTES = 10
_CELLS_IN_CACHE = 2000
# From so many cells on, rounds also serve where all replicates would fit.
_MANY_CELLS = 100_000
# A refit passes over its rows so often, and its cells weigh that much less beside them.
_PASSES = 5


class _Later(Resampler):
    """The same replicates, counted from the one that is `first`."""

    first: Int[Array, ""] = field(kw_only=True)

    def draw(self, numbers: Int[Array, " replicate"]) -> Int[Array, "subject replicate"]:
        return super().draw(xp.where(numbers < 0, numbers, numbers + self.first))


def _tail_size(options: Options) -> int:
    return int((1 - options.level) / 2 * ((options.n_boot or 0) - 1)) + 2


class _Kept:
    """Each cell's sums over its defined replicates, and its least values and least negatives."""

    def __init__(self, estimate: Float[np.ndarray, " cell"], tail_size: int) -> None:
        self.estimate = estimate
        self.count, self.total, self.squares = np.zeros((3, len(estimate)))
        self.tails = np.full((2, len(estimate), tail_size), np.nan)

    def add(self, drawn: Replicates, cells: Int[np.ndarray, " cell"]) -> Bool[np.ndarray, " _"]:
        """Returns the replicates that are undefined somewhere that the estimate is not."""
        values, estimate = drawn.at(cells), self.estimate[cells]
        missing = np.isnan(values)
        # Distances from the estimate keep their digits, however small the spread is.
        gap = np.where(missing, 0, values - np.nan_to_num(estimate)[:, None])
        self.count[cells] += (~missing).sum(axis=1)
        self.total[cells] += gap.sum(axis=1)
        self.squares[cells] += np.vecdot(gap, gap)
        for tail, new in zip(self.tails, (values, -values), strict=True):
            tail[cells] = np.sort(np.hstack([tail[cells], new]))[:, : tail.shape[1]]
        return missing[~np.isnan(estimate)].any(axis=0)

    @computing("numpy")
    def columns(self, level: float) -> list[Float[np.ndarray, " cell"]]:
        """The estimate, its standard error and its percentile limits."""
        centred = np.maximum(self.squares - self.total**2 / self.count, 0)
        std_error = np.sqrt(centred / np.where(self.count > 1, self.count - 1, np.nan))
        position = (1 - level) / 2 * np.maximum(self.count - 1, 0)
        below, cells = position.astype(int), np.arange(len(position))
        ends = blend(self.tails[:, cells, below], self.tails[:, cells, below + 1], position - below)
        return [self.estimate, std_error, ends[0], 0 - ends[1]]


def _summarised(
    task: Task, shape: tuple[int, int], options: Options, cost: float, per_round: int
) -> tuple[Summary, Status]:
    n_boot, cells = options.n_boot or 0, np.arange(shape[0] * shape[1])
    undefined, status = np.zeros(n_boot, bool), np.zeros(1 + n_boot, np.int32)
    blocks = np.split(cells, range(_CELLS_IN_CACHE, len(cells), _CELLS_IN_CACHE))
    plan = task.plan_in_parts(options, cost, len(cells) // _PASSES, min(per_round, n_boot))
    firsts = range(0, n_boot, per_round)
    rounds = zip(firsts, [*firsts[1:], n_boot], strict=True)
    for first, stop in with_progress(rounds, len(firsts), "bootstrap"):
        later = _Later(**vars(task.resampler), first=np.asarray(first, np.int32))
        drawn = bootstrap(replace(task, resampler=later), shape[1], stop - first, plan)
        if first == 0:
            kept, status[0] = _Kept(drawn.estimate, _tail_size(options)), drawn.status[0]
        status[1 + first : 1 + stop] = drawn.status[1:]
        undefined[first:stop] = np.any(list(in_threads(partial(kept.add, drawn), blocks)), axis=0)
        del drawn
    estimate, std_error, lower, upper = kept.columns(options.level)
    # Only a band needs the distances, and to know on which curve a replicate is undefined.
    unused = np.zeros((shape[0], 0))
    return Summary(estimate, std_error, lower, upper, undefined[None], unused), status


def infer_in_rounds(
    contrast: Contrast,
    points: Points,
    n_curves: int,
    scale: Scale,
    options: Options,
    cost: float,
    most_points: int | None,
) -> Inference | None:
    """What `infer` gives; None where the replicates are few, or where all must be kept."""
    n_boot, tails = options.n_boot or 0, 2 * _tail_size(options)
    # For so many values of each curve.
    room = int(FOR_REPLICATES * as_bytes(options.max_memory)) // (_BYTES * n_curves)
    at_once = min(len(points), most_points or len(points))
    needs_all = options.band or options.ci == "bca" or options.versus is not None
    if needs_all or options.is_wild or on_accelerator() or 2 * tails > n_boot:
        return None
    if at_once * n_boot <= room and at_once * n_curves < _MANY_CELLS:
        return None
    size = _LEAST_ROUND * max((room // (2 * at_once) - tails) // _LEAST_ROUND, 1)
    size = min(size, n_boot + 1)
    if tails + size >= n_boot and at_once * (tails + size) > room:
        return None
    summaries, statuses = [], []
    for block in in_blocks(points, most_points):
        for part in in_blocks(block, max(room // (tails + size), 1)):
            (task,), shape = contrast(part), (n_curves, len(part))
            summary, status = _summarised(task, shape, options, cost, size - 1)
            summaries.append(summary)
            statuses.append(status)
    undefined = np.any([summary.undefined for summary in summaries], axis=0)
    with computing("numpy"):
        columns = from_summaries(summaries, scale, options)
    return Inference(columns, np.bitwise_or.reduce(statuses), int(undefined.sum()))
