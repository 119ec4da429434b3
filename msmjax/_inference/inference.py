"""Estimates with standard errors and confidence intervals, for any statistic."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from jaxtyping import Float

from msmjax._backend.active import on_xla_cpu
from msmjax._base.checks import as_bytes
from msmjax._base.choices import Scale
from msmjax._core.statistic import Status
from msmjax._inference.bootstrap import bootstrap
from msmjax._inference.influence import influence_moments
from msmjax._inference.intervals import Inference, with_intervals
from msmjax._inference.options import Options
from msmjax._inference.replicate_summary import Summary, quantiles, summarise
from msmjax._inference.task import FOR_REPLICATES, ByCurve, Task, evaluate

Points = Float[np.ndarray, " point"]
# One group's task at some points, or those of two groups whose difference is wanted. A task may
# append points of its own as padding.
Contrast = Callable[[Points], list[Task]]


def _without_replicates(
    tasks: list[Task], n_points: int, options: Options, cost: float
) -> tuple[ByCurve, ByCurve, Status]:
    found = []
    for task in tasks:
        estimate, variance, status = evaluate(task, n_points, plug_in=options.se == "plug-in")
        if options.se == "influence":
            squares, _ = influence_moments(task, estimate.shape, options, cost)
            variance = squares.reshape(estimate.shape)
        found.append((estimate, np.nan * estimate if options.se is None else variance, status))
    estimates, variances, statuses = zip(*found, strict=True)
    estimate = reduce(np.subtract, estimates)
    std_error = np.where(np.isnan(estimate), np.nan, np.sqrt(np.sum(variances, axis=0)))
    return estimate, std_error, np.bitwise_or.reduce(statuses)


def _with_replicates(
    tasks: list[Task], shape: tuple[int, int], options: Options, cost: float
) -> tuple[Summary, Status]:
    (n_curves, n_points), n_boot, acceleration = shape, options.n_boot or 0, None
    scanned = []
    if on_xla_cpu():
        from msmjax._inference.fast.scanned_bootstrap import scan_if_possible

        scanned = scan_if_possible(tasks, n_points, options, cost)
    drawn = scanned or [bootstrap(x, n_points, n_boot, x.plan(options, cost)) for x in tasks]
    # The fast path leaves out the last curve, which follows from the one before.
    n_curves -= bool(scanned)
    if options.ci == "bca":
        squares, cubes = zip(
            *(influence_moments(x, (n_curves, n_points), options, cost) for x in tasks), strict=True
        )
        spread = np.sum(squares, axis=0)
        spread = np.where(spread > 1e-24, spread, np.inf)
        acceleration = reduce(np.subtract, cubes) / (6 * spread**1.5)
    summary = summarise(drawn, n_curves, options, acceleration)
    status = np.bitwise_or.reduce([replicates.status for replicates in drawn])
    return summary.with_complement(len(tasks)) if scanned else summary, status


def infer(
    contrast: Contrast,
    points: Points,
    n_curves: int,
    scale: Scale,
    options: Options,
    cost: float = 1,
    most_points: int | None = None,
) -> Inference:
    """The estimates at these points, with the errors and intervals of resolved `options`.

    Points are taken in blocks where a task can have only `most_points`, and where their replicates
    would not fit in memory. Each block draws the same replicates again, so the result is exact.
    """
    step = most_points or len(points)
    blocks = np.split(points, range(step, len(points), step))
    if options.se != "bootstrap":
        found = [_without_replicates(contrast(x), len(x), options, cost) for x in blocks]
        estimates, errors, statuses = zip(*found, strict=True)
        columns = with_intervals(np.hstack(estimates), np.hstack(errors), scale, options)
        return Inference(columns, np.bitwise_or.reduce(statuses))

    # Eight bytes for a value, and up to five more for its share of a small chunk's index.
    per_point = 10 * (options.n_boot or 0) * n_curves * (1 if options.versus is None else 2)
    n_parts = -(-len(blocks[0]) * per_point // int(FOR_REPLICATES * as_bytes(options.max_memory)))
    parts = (part for block in blocks for part in np.array_split(block, min(n_parts, len(block))))
    each = (_with_replicates(contrast(x), (n_curves, len(x)), options, cost) for x in parts)
    summaries, statuses = zip(*each, strict=True)
    estimate, std_error, *ends = (
        np.hstack([x[k].reshape(n_curves, -1) for x in summaries]) for k in range(4)
    )
    undefined, band_width = np.logical_or.reduce([x.undefined for x in summaries]), None
    if options.band:
        distance = np.where(undefined, np.nan, np.max([x.distance for x in summaries], axis=0))
        band_width = quantiles(distance, np.array([[options.level]]))
    columns = with_intervals(estimate, std_error, scale, options, ends, band_width)
    return Inference(columns, np.bitwise_or.reduce(statuses), int(undefined.any(axis=0).sum()))
