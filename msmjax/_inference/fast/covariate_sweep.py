"""The bootstrap at many values of a covariate at once, on shared resamples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from msmjax._backend.capacity import padded
from msmjax._backend.threads import in_threads, with_progress
from msmjax._base.choices import Scale, as_bytes
from msmjax._estimators.conditional import AlongCovariate
from msmjax._estimators.statistic import Statistic
from msmjax._inference.bootstrap import Replicates, bootstrap
from msmjax._inference.conditioning import Conditioner, value_of
from msmjax._inference.fast.covariate_scan import can_scan, scanner
from msmjax._inference.fast.pooling import can_pool, pool
from msmjax._inference.groups import Labels
from msmjax._inference.inference import Inference, Term
from msmjax._inference.intervals import normal_limits, within_range
from msmjax._inference.options import Options
from msmjax._inference.replicate_summary import Summary, summarise

# With fewer values, a program of its own costs more to compile than it saves.
_FEWEST_VALUES = 8
# Limits for one call, which keep it short and its output in the cache.
_MOST_VALUES, _MOST_POINTS, _MOST_WEIGHTS = 64, 1024, 2_000_000
_BYTES_PER_VALUE, _SHARE_OF_MEMORY = 10, 0.3


class Side(NamedTuple):
    """One group's unconditional statistic, and its sign in the estimate."""

    statistic: Statistic
    conditioner: Conditioner
    sign: float


def sweep(
    sides: Sequence[Side], givens: Sequence[Labels], n_points: int, scale: Scale, options: Options
) -> list[Inference]:
    """What `infer` gives at each value, or an empty list if this shortcut does not apply."""
    plain_bootstrap = options.se == "bootstrap" and options.ci != "bca" and not options.band
    poolable = all(can_pool(side.statistic) for side in sides)
    if not (plain_bootstrap and poolable and len(givens) >= _FEWEST_VALUES):
        return []
    if all(can_scan(x.statistic, x.conditioner.subjects.units, n_points, options) for x in sides):
        return _scanned(sides, givens, n_points, scale, options)
    first: Any = sides[0].statistic
    n_curves, n_boot = len(first.sample.graph.pairs), options.n_boot or 0
    stride = 1 << (n_points - 1).bit_length() if n_points < 32 else -(-n_points // 32) * 32
    per_value = _BYTES_PER_VALUE * n_boot * n_curves * stride * len(sides)
    at_once = min(
        _MOST_VALUES,
        max(_MOST_POINTS // stride, 1),
        max(_MOST_WEIGHTS // max(len(side.conditioner.covariate) for side in sides), 1),
        int(_SHARE_OF_MEMORY * as_bytes(options.max_memory) / per_value),
    )
    if not at_once:
        return []
    pooled = [side._replace(statistic=pool(side.statistic, stride)) for side in sides]
    values, results = np.array([value_of(given) for given in givens]), []
    for some in np.split(values, range(at_once, len(values), at_once)):
        drawn = [(side.sign, _replicates(side, some, at_once, stride, options)) for side in pooled]
        summary = summarise(drawn, n_curves * len(some), options, None)
        results += _by_value(summary, (n_curves, len(some), stride), n_points, scale, options)
    return results


def _scanned(
    sides: Sequence[Side], givens: Sequence[Labels], n_points: int, scale: Scale, options: Options
) -> list[Inference]:
    scans = [(x.sign, scanner(x.statistic, x.conditioner, n_points, options)) for x in sides]

    def one(given: Labels) -> Inference:
        drawn = [(sign, scan(value_of(given))) for sign, scan in scans]
        whole = summarise(drawn, 4, options, None).with_complement(sum(x.sign for x in sides))
        return _by_value(whole, (5, 1, n_points), n_points, scale, options)[0]

    return list(with_progress(in_threads(one, givens), len(givens), "bootstrap"))


def _replicates(
    side: Side, values: np.ndarray, room: int, stride: int, options: Options
) -> Replicates:
    conditioner, units = side.conditioner, side.conditioner.subjects.units
    arrays: list[Any] = [
        conditioner.covariate,
        padded(values, room),
        np.asarray(len(values)),
        np.asarray(conditioner.bandwidth),
    ]
    weighting: list[Any] = [options.kernel, options.local_linear]
    statistic = AlongCovariate(side.statistic, *arrays, *weighting)
    cost = max(1, room * stride / len(units.count))
    plan = Term(lambda _: statistic, units, cost=cost).plan(statistic, options)
    return bootstrap(statistic, units, len(values) * stride, options.n_boot or 0, plan)


def _by_value(
    summary: Summary, shape: tuple[int, int, int], n_points: int, scale: Scale, options: Options
) -> list[Inference]:
    estimate, std_error, lower, upper = (
        cells.reshape(shape)[:, :, :n_points]
        for cells in (summary.estimate, summary.std_error, summary.lower, summary.upper)
    )
    if options.ci == "basic":
        lower, upper = 2 * estimate - upper, 2 * estimate - lower
    if scale == "probability":
        rounding, clipped = 1e-12 if options.precision == "float64" else 1e-5, estimate.clip(0, 1)
        estimate = np.where(abs(estimate - clipped) < rounding, clipped, estimate)
    if options.ci not in ("percentile", "basic"):
        lower, upper = normal_limits(estimate, std_error, options.ci, options.level)
    lower, upper = (within_range(limit, estimate, scale) for limit in (lower, upper))
    columns = {"estimate": estimate, "std_error": std_error, "lower": lower, "upper": upper}
    undefined = summary.undefined.reshape(*shape[:2], -1)
    return [
        Inference(
            {name: table[:, value] for name, table in columns.items()},
            np.zeros(undefined.shape[2] + 1, np.int32),
            int(undefined[:, value].any(axis=0).sum()),
            undefined[:, value].sum(axis=1),
        )
        for value in range(shape[1])
    ]
