"""Estimates with standard errors and limits, for any statistic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from msmjax._backend.chunking import Plan, largest_axis, plan_chunks, plan_scan
from msmjax._backend.programs import HASTY, UNSPLIT, Packed, Program
from msmjax._backend.threads import computing
from msmjax._base.choices import Scale, as_bytes
from msmjax._estimators.statistic import Statistic, Values
from msmjax._inference.bootstrap import Replicates, bootstrap
from msmjax._inference.fast.events import can_scan, lay_out
from msmjax._inference.fast.scanned_bootstrap import scanned_bootstrap
from msmjax._inference.influence import influence_moments
from msmjax._inference.intervals import normal_limits, within_range
from msmjax._inference.options import Options
from msmjax._inference.quantiles import quantiles
from msmjax._inference.replicate_summary import Summary, summarise
from msmjax._inference.resampler import Units

Points = Float[np.ndarray, " point"]
Table = Float[np.ndarray, "curve point"]
# Shares of `max_memory`. The rest is for the libraries, the data and the result.
_FOR_CHUNKS, _FOR_REPLICATES = 0.4, 0.3
_AUTODIFF_COST = 4
# Rows up to which one evaluation takes milliseconds, however hastily it was compiled.
_SMALL = 4096


@dataclass(frozen=True)
class Term:
    """One group's statistic. An estimate is one term, or the difference of two."""

    # The statistic at some points; it may append points of its own as padding.
    statistic: Callable[[Points], Statistic]
    units: Units
    sign: float = 1
    # Its temporaries per row of data, relative to the illness-death estimators.
    cost: float = 1

    def plan(self, statistic: Statistic, options: Options, *, autodiff: bool = False) -> Plan:
        return plan_chunks(
            largest_axis((statistic, self.units)),
            _FOR_CHUNKS * as_bytes(options.max_memory),
            cost=self.cost * (_AUTODIFF_COST if autodiff else 1),
            chunk_size=options.chunk_size,
        )

    def scanned(self, statistic: Statistic, layout: Any, options: Options) -> Replicates:
        memory = _FOR_CHUNKS * as_bytes(options.max_memory)
        rows = largest_axis(self.units)
        plans = plan_scan(rows, memory, options.chunk_size), self.plan(statistic, options)
        return scanned_bootstrap(layout, statistic, self.units, options.n_boot or 0, *plans)


@dataclass
class Inference:
    # estimate, std_error, lower, upper, and with a band band_lower and band_upper.
    columns: dict[str, Table]
    # `FitStatus` flags of the sample, then of each replicate.
    status: Int[np.ndarray, " replicate"]
    undefined_replicates: int = 0
    undefined_by_curve: Int[np.ndarray, " curve"] = field(default_factory=lambda: np.zeros(0, int))


def _on_the_sample(work: Packed[tuple[Statistic, Any, bool]]) -> tuple[Values, list[Array]]:
    statistic, units, plug_in = work.tree
    weights = units.weigh(units.count[:, None])
    return statistic(weights), statistic.variance(weights) if plug_in else []


_on_a_small_sample = Program(_on_the_sample, HASTY)
_on_a_large_sample = Program(_on_the_sample, UNSPLIT)


def evaluate(
    statistic: Statistic, units: Units, n_points: int, *, plug_in: bool = False
) -> tuple[Table, Table, Int[np.ndarray, " 1"]]:
    """The statistic on the sample itself, its plug-in variance if asked for, and its status."""
    program = _on_a_small_sample if largest_axis(statistic) <= _SMALL else _on_a_large_sample
    with computing():
        (curves, status), variances = program(Packed.of((statistic, units, plug_in)))
    estimate, variance = (
        np.array([np.asarray(curve)[:n_points, 0] for curve in table], float)
        for table in (curves, variances)
    )
    return estimate, variance, np.asarray(status)


def _moments(term: Term, statistic: Statistic, shape: tuple[int, int], options: Options) -> Table:
    plan = term.plan(statistic, options, autodiff=True)
    return influence_moments(statistic, term.units, shape, plan) * [[1], [term.sign]]


def _without_replicates(terms: Sequence[Term], points: Points, options: Options) -> Inference:
    estimates, variances, statuses = [], [], []
    for term in terms:
        statistic = term.statistic(points)
        plug_in = options.se == "plug-in"
        estimate, variance, status = evaluate(statistic, term.units, len(points), plug_in=plug_in)
        if options.se == "influence":
            variance = _moments(term, statistic, estimate.shape, options)[0].reshape(estimate.shape)
        estimates.append(term.sign * estimate)
        variances.append(np.nan * estimate if options.se is None else variance)
        statuses.append(status)
    estimate = np.sum(estimates, axis=0)
    std_error = np.where(np.isnan(estimate), np.nan, np.sqrt(np.sum(variances, axis=0)))
    return Inference({"estimate": estimate, "std_error": std_error}, np.bitwise_or.reduce(statuses))


def _layout(term: Term, statistic: Statistic, n_points: int) -> Any:
    """The term laid out for the CPU's fast path, if that applies."""
    applies = jax.default_backend() == "cpu" and can_scan(statistic, term.units)
    return lay_out(statistic, term.units, n_points) if applies else None


def _with_replicates(
    terms: Sequence[Term], points: Points, n_curves: int, options: Options
) -> Inference:
    """Where the replicates would not fit in memory, they are drawn again for each block of
    points. They are the same replicates, so the limits are exact."""
    n_boot = options.n_boot or 0
    status = np.zeros(n_boot + 1, np.int32)

    def block_summary(block: Points) -> Summary:
        pairs = [(term, term.statistic(block)) for term in terms]
        layouts = [_layout(term, statistic, len(block)) for term, statistic in pairs]
        shape = (n_curves - all(layouts), len(block))
        drawn, moments = [], np.zeros((2, shape[0] * shape[1]))
        for (term, statistic), layout in zip(pairs, layouts, strict=True):
            if all(layouts):
                replicates = term.scanned(statistic, layout, options)
            else:
                plan = term.plan(statistic, options)
                replicates = bootstrap(statistic, term.units, len(block), n_boot, plan)
            drawn.append((term.sign, replicates))
            status[:] |= replicates.status
            if options.ci == "bca":
                moments += _moments(term, statistic, shape, options)
        acceleration = None
        if options.ci == "bca":
            acceleration = moments[1] / (
                6 * np.where(moments[0] > 1e-24, moments[0], np.inf) ** 1.5
            )
        summary = summarise(drawn, shape[0], options, acceleration)
        total = sum(term.sign for term in terms)
        return summary.with_complement(total) if all(layouts) else summary

    # Eight bytes for a value, and up to five more for its share of a small chunk's index.
    per_point = 10 * n_boot * n_curves * len(terms)
    n_blocks = -(-len(points) * per_point // int(_FOR_REPLICATES * as_bytes(options.max_memory)))
    blocks = [block_summary(block) for block in np.array_split(points, min(n_blocks, len(points)))]
    columns = {
        name: np.hstack([getattr(block, name).reshape(n_curves, -1) for block in blocks])
        for name in ("estimate", "std_error", "lower", "upper")
    }
    estimate = columns["estimate"]
    if options.ci == "basic":
        columns["lower"], columns["upper"] = (2 * estimate - columns[k] for k in ("upper", "lower"))
    undefined = np.logical_or.reduce([block.undefined for block in blocks])
    if options.band:
        distance = np.where(undefined, np.nan, np.max([block.distance for block in blocks], axis=0))
        margin = quantiles(distance, np.array([[options.level]])) * columns["std_error"]
        columns |= {"band_lower": estimate - margin, "band_upper": estimate + margin}
    return Inference(columns, status, int(undefined.any(axis=0).sum()), undefined.sum(axis=1))


def infer(
    terms: Sequence[Term], points: Points, n_curves: int, scale: Scale, options: Options
) -> Inference:
    """The signed sum of independent terms, with the errors and limits of resolved `options`."""
    if options.se == "bootstrap":
        inference = _with_replicates(terms, points, n_curves, options)
    else:
        inference = _without_replicates(terms, points, options)
    columns = inference.columns
    estimate = columns["estimate"]
    if scale == "probability":
        rounding = 1e-12 if options.precision == "float64" else 1e-5
        clipped = np.clip(estimate, 0, 1)
        estimate = columns["estimate"] = np.where(
            abs(estimate - clipped) < rounding, clipped, estimate
        )
    if options.ci not in ("percentile", "basic", "bca"):
        limits = normal_limits(estimate, columns["std_error"], options.ci, options.level)
        columns["lower"], columns["upper"] = limits
    for name in list(columns)[2:]:
        columns[name] = within_range(columns[name], estimate, scale)
    return inference
