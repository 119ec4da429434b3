"""Constant intensities that are log-linear in covariates, by maximum likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, active_backend, computing, xp
from msmjax._backend.module import Module, Tree, field, tree_leaves, tree_map
from msmjax._backend.primitives import map_rows, rows, stop_gradient
from msmjax._backend.programs import Program
from msmjax._backend.sizes import padded, reserve
from msmjax._backend.threads import in_threads, on_host
from msmjax._core.newton import Evaluation, Maximum, Parameters, implicit_root, maximise
from msmjax._core.sample import Weights
from msmjax._core.statistic import FitStatus, Statistic, Status, Values, flag
from msmjax._models.intensities import Intervals
from msmjax._models.reporting import Square, Vector

# With standardised terms, a step this long in one direction is as far as the curvature is trusted.
_TRUSTED_STEP = 1.5
# The search ends within a ten-thousandth of a standard error, and then takes one more step.
_PRECISION = 1e4
_MOST_STEPS = 200
# Terms of one matrix product over the rows of one call, which bounds its time and memory.
_TERMS_IN_A_CALL = 40_000
# With standardised terms, information is about a number of events. This little is none.
_FLAT = 1e-4


class RateData(Module):
    intervals: Intervals
    # The standardised terms of one edge after another, each with its column of ones; 0 in the rows
    # that say nothing about the edge.
    terms: Float[Array, "term row"]
    subject: Int[Array, " row"]
    # Multiplies the subject's weight.
    weight: Float[Array, " row"]
    edge_of_term: tuple[int, ...] = field(static=True)


def rate_likelihood(
    parameters: Parameters, data: RateData, weights: Float[Array, " row"]
) -> tuple[Evaluation, Float[Array, "edge row"]]:
    """For one replicate. The second output is each row's own gradient in its log intensities."""
    data, edge = stop_gradient(data), np.array(data.edge_of_term)
    own = np.arange(len(data.intervals.graph.edges))[:, None] == edge[None]
    value, gradient, hessian = data.intervals.log_likelihood((own * parameters.T) @ data.terms)
    weighted = data.terms * weights[None]
    by_edge = zip(own, hessian, strict=True)
    blocks = [weighted[terms] @ (row[edge] * data.terms).T for terms, row in by_edge]
    totals = weights @ value, (weighted * gradient[edge]).sum(axis=1), -xp.concatenate(blocks)
    return Evaluation(*(total[..., None] for total in totals)), gradient


def _evaluate(parameters: Parameters, data: RateData, weights: Array) -> Evaluation:
    return rate_likelihood(parameters, data, weights)[0]


def maximise_rates(evaluate: Callable[[Parameters], Evaluation], start: Vector) -> Maximum:
    """A panel likelihood is not concave. Where it is flat or curves upwards, the information is
    replaced by one under which the step goes uphill, and no further than is trusted."""

    def guarded(parameters: Parameters) -> Evaluation:
        value, score, information = evaluate(parameters)
        usable = xp.isfinite(value + score.sum() + information.sum())
        sizes, directions = xp.linalg.eigh(xp.where(usable[None], information[..., 0], 0))
        sizes = xp.maximum(xp.abs(sizes), xp.abs(score[:, 0] @ directions) / _TRUSTED_STEP)
        safe = directions * (sizes + 1e-12 * sizes.max())[None] @ directions.T
        return Evaluation(xp.where(usable, value, xp.nan), score, safe[..., None])

    scale = xp.full(1, _PRECISION)
    return maximise(guarded, start[:, None], scale, max_steps=_MOST_STEPS, slack=1e-12)


class ConstantRates(Statistic[RateData]):
    """One curve, whose points are the coefficients of the standardised terms."""

    start: Vector

    def values(self, data: RateData, weights: Weights) -> Values:
        def fit(column: Float[Array, " subject"]) -> tuple[Vector, Status]:
            own = rows(column, data.subject) * data.weight
            fixed = partial(_evaluate, data=data, weights=stop_gradient(own))
            found = maximise_rates(fixed, self.start)
            root = implicit_root(_evaluate, found.coefficients, (data, own))
            status = flag(found.unbounded.any(axis=0), FitStatus.SEPARATION)
            status |= flag(~found.converged, FitStatus.NOT_CONVERGED)
            return xp.where(found.converged, root[:, 0], xp.nan), status[0]

        coefficients, status = map_rows(fit, weights.T)
        return Values([coefficients.T], status)


_block_likelihood = Program(rate_likelihood)


def row_blocks(rows: Tree, n_states: int) -> list[Tree]:
    """A tree of arrays whose last axis is the rows, in blocks of one size, padded with zeros."""
    size = tree_leaves(rows)[0].shape[-1]
    n_blocks = -(-size * n_states**3 // _TERMS_IN_A_CALL)
    (step,) = reserve(("intensities", n_states), [-(-size // n_blocks)], slack=500)

    def block(first: int) -> Tree:
        return tree_map(lambda x: padded(x[..., first : first + step].T, step).T.copy(), rows)

    return list(map(block, range(0, size, step)))


class Optimum(NamedTuple):
    parameters: Vector
    # Of the directions in which the likelihood is not flat.
    inverse_information: Square
    undetermined: Bool[np.ndarray, " term"]
    flat_directions: Float[np.ndarray, "term direction"]
    converged: bool
    log_likelihood: float
    # Each row's gradient in its log intensities.
    gradient: Float[np.ndarray, "edge row"]


def _distinct(data: RateData) -> tuple[RateData, Int[np.ndarray, " row"]]:
    """Equal rows as one, with their total weight; and where each row went."""
    seen = data.intervals
    if not seen.panel:
        return data, np.arange(len(data.weight))
    # Lengths are differences of times, so equal ones can differ in their last bits.
    length = seen.length.view(np.int64) >> 10
    keys = np.vstack([seen.source, seen.target, seen.timed, length, data.terms])
    _, example, place = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    weight = np.bincount(place.ravel(), data.weight)
    return replace(tree_map(lambda x: x[..., example], data), weight=weight), place.ravel()


def maximise_likelihood(data: RateData, start: Vector) -> Optimum:
    """The search runs on the host, so that it can be interrupted and only a block is compiled."""
    backend, (data, place) = active_backend(), _distinct(data)
    blocks = row_blocks(data, data.intervals.graph.size if data.intervals.panel else 1)

    def evaluate(parameters: Parameters) -> tuple[Evaluation, Sequence[Array]]:
        with computing(backend):
            each = in_threads(lambda x: on_host(_block_likelihood(parameters, x, x.weight)), blocks)
            totals, gradients = zip(*each, strict=True)
        return tree_map(lambda *parts: sum(parts), *totals), gradients

    with computing("numpy"):
        found = maximise_rates(lambda parameters: evaluate(parameters)[0], start)
    (value, _, information), gradients = evaluate(found.coefficients)
    sizes, directions = np.linalg.eigh(np.nan_to_num(information[..., 0], posinf=0, neginf=0))
    flat = sizes < _FLAT
    inverse = (directions[:, ~flat] / sizes[~flat]) @ directions[:, ~flat].T
    undetermined = np.linalg.norm(directions[:, flat], axis=1) > 0.01
    converged = bool(found.converged[0] and np.isfinite(value[0]) and sizes[0] > -_FLAT)
    outcome = converged, float(value[0]), np.hstack(gradients)[:, place]
    return Optimum(found.coefficients[:, 0], inverse, undetermined, directions[:, flat], *outcome)
