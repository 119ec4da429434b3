"""The bootstrap on accelerators: replicates are drawn, fitted and summarised on the devices."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from msmjax._backend import devices
from msmjax._backend.active import Array, xp
from msmjax._backend.programs import compiled
from msmjax._backend.sizes import Plan
from msmjax._base.choices import Scale
from msmjax._core.statistic import FitStatus, Status
from msmjax._inference.device_influence import contrast_moments, in_room
from msmjax._inference.intervals import COLUMNS, ROUNDING, Inference
from msmjax._inference.options import Options
from msmjax._inference.replicate_formulas import (
    bca_acceleration,
    bca_levels,
    both_infinite,
    sorted_quantiles,
    standard_deviation,
)
from msmjax._inference.replicate_summary import Summary, from_summaries
from msmjax._inference.task import ByCurve, Task
from msmjax._inference.wild import wild

# The estimate, and then its replicates.
WithReplicates = Float[Array, "curve point replicate"]
_COMBINATIONS = 2 ** len(FitStatus)


class Drawn(NamedTuple):
    """As `devices.stacked` leaves them."""

    values: Float[Array, "device turn curve point size"]
    status: Int[Array, "device turn size"]


def summarise_at_once(
    sides: list[WithReplicates], options: Options, moments: Float[Array, "2 curve point"] | None
) -> Summary:
    """What `summarise` gives, inside a program. BCa needs the `moments` of the influence."""
    sides, tail = [side.astype(float) for side in sides], (1 - options.level) / 2
    whole, anything = reduce(xp.subtract, sides), None
    estimate, values = whole[..., 0], whole[..., 1:]
    if sides[1:]:
        # Such a replicate counts against each limit.
        anything = both_infinite(*sides)[..., 1:]
        values = xp.where(anything, xp.inf, values)
    std_error, defined = standard_deviation(values), ~xp.isnan(estimate)[..., None]
    undefined = (xp.isnan(values) & defined).any(axis=1)
    gap = xp.abs(values - estimate[..., None]) / std_error[..., None]
    distance = xp.where((std_error[..., None] > ROUNDING) & ~xp.isnan(gap), gap, 0).max(axis=1)

    lower = upper = xp.full(estimate.shape, xp.nan)
    if options.ci in ("percentile", "basic", "bca"):
        levels = tails = xp.array([[[tail, 1 - tail]]])
        if moments is not None:
            levels = bca_levels(values, estimate, bca_acceleration(*moments), tail)
        lower, upper = xp.moveaxis(sorted_quantiles(values, levels), -1, 0)
        if anything is not None:
            lowest = sorted_quantiles(xp.where(anything, -xp.inf, values), tails)[..., 0]
            lower = xp.where(anything.any(axis=-1), lowest, lower)
    by_cell = (x.ravel() for x in (estimate, std_error, lower, upper))
    return Summary(*by_cell, undefined, distance)  # type: ignore[call-arg]


@compiled()
def replicate_chunk(task: Task, turn: devices.Turn, size: int, is_wild: bool) -> Drawn:
    """The next `size` replicates of each device. The very first is the sample itself."""

    def on_one(task: Task, turn: Array) -> Drawn:
        task = wild(task) if is_wild else task
        counts = task.resampler.draw(devices.own_numbers(turn, size) - 1)
        curves, status = task(counts.astype(task.resampler.count.dtype))
        return Drawn(xp.stack(curves), status)

    return devices.each(on_one, task, turn)


@compiled()
def _cropped(chunk: Drawn, room: int, n_points: Int[Array, ""]) -> Drawn:
    """With `room` for points, of which those after the first `n_points` are undefined."""
    wanted = xp.arange(room)[None, None, :, None] < n_points
    return chunk._replace(values=xp.where(wanted, in_room(chunk.values, room, axis=2), xp.nan))


def _room_for(n_points: int) -> int:
    """At most a quarter more, so that similar numbers of points share their programs."""
    step = 1 << max(n_points.bit_length() - 3, 0)
    return -(-n_points // step) * step


def drawn_on_devices(
    task: Task, n_points: int, n_boot: int, plan: Plan, is_wild: bool = False
) -> Drawn:
    """What `bootstrap` gives, left on the devices. Hold `devices.in_use` until it is summarised."""
    size, n_turns = devices.turns_for(1 + n_boot, plan.chunk_size)
    task, count = devices.shared((task, np.asarray(n_points)))

    def chunk(turn: devices.Turn) -> Drawn:
        return _cropped(replicate_chunk(task, turn, size, is_wild), _room_for(n_points), count)

    return devices.stacked(chunk, n_turns, "bootstrap")


@compiled()
def summarise_block(
    drawn: list[Drawn], moments: Float[Array, "2 curve point"] | None, options: Options
) -> tuple[Summary, Status]:
    total = 1 + (options.n_boot or 0)
    # Until now each device had some of the replicates, and now it takes some of the points.
    sides = [devices.spread(devices.in_order(x.values, total), axis=1) for x in drawn]
    status = reduce(xp.bitwise_or, (devices.in_order(x.status, total) for x in drawn))
    return summarise_at_once(sides, options, moments), status


@compiled()
def conclude(
    blocks: list[tuple[Summary, Status]], scale: Scale, options: Options
) -> tuple[dict[str, ByCurve], Int[Array, ""], Int[Array, " flags"], Int[Array, ""]]:
    """The columns; the sample's status; how many replicates have each; how many are undefined."""
    summaries, statuses = zip(*blocks, strict=True)
    status = reduce(xp.bitwise_or, statuses)
    tally = (status[1:, None] == xp.arange(_COMBINATIONS)[None]).sum(axis=0)
    undefined = xp.concatenate([x.undefined for x in summaries]).any(axis=0).sum()
    return from_summaries(summaries, scale, options), status[0], tally, undefined


def infer_on_devices(
    blocks: Iterable[tuple[list[Task], int]],
    n_curves: int,
    scale: Scale,
    options: Options,
    cost: float,
) -> Inference:
    """What `infer` gives for a bootstrap, from the tasks and the number of points of each block."""
    read, found, wanted = options.for_summaries(), [], list[bool]()
    n_boot, per_replicate = options.n_boot or 0, cost * (1 + options.is_wild)
    with devices.in_use:
        for tasks, n_points in blocks:
            room, moments = _room_for(n_points), None
            if options.ci == "bca":
                moments = contrast_moments(tasks, (n_curves, n_points), room, options, cost)
            drawn = [
                drawn_on_devices(x, n_points, n_boot, x.plan(options, per_replicate), read.is_wild)
                for x in tasks
            ]
            found.append(summarise_block(drawn, moments, read))
            wanted += [True] * n_points + [False] * (room - n_points)
            del drawn
        columns, own, tally, undefined = jax.device_get(conclude(found, scale, read))
    status = np.append(own, np.repeat(np.arange(_COMBINATIONS, dtype=own.dtype), tally))
    # A program returns its dictionaries sorted by key.
    names = sorted(columns, key=COLUMNS.index)
    return Inference({name: columns[name][:, wanted] for name in names}, status, int(undefined))
