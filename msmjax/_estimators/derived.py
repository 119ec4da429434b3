"""Cumulative hazards, state occupation and restricted mean times."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from msmjax._backend.scans import lagged, running_sum
from msmjax._core.graph import Edge
from msmjax._core.risk import OnGrid, after, ratio, rows, state_counts
from msmjax._core.sample import Query, Sample, Weights
from msmjax._estimators.aalen_johansen import AalenJohansen, nelson_aalen
from msmjax._estimators.base import Estimator, regular
from msmjax._estimators.statistic import Curve, Statistic, Values


class CumulativeHazards(Statistic):
    """The Nelson-Aalen estimator over (s, t], a curve for each of `edges`."""

    sample: Sample
    query: Query
    # A group's graph lacks a jump that only others make, by two moves at one instant.
    edges: tuple[Edge, ...] = eqx.field(static=True)

    def _summed(self, steps: dict[Edge, OnGrid]) -> list[Curve]:
        sums = running_sum({edge: after(self.query.start, step) for edge, step in steps.items()})
        zeros = jnp.zeros_like(next(iter(sums.values())))
        return [rows(sums.get(edge, zeros), self.query.slots) for edge in self.edges]

    def __call__(self, weights: Weights) -> Values:
        increments = nelson_aalen(AalenJohansen(), self.sample, weights).increments
        return Values(self._summed(increments), regular(weights))

    def variance(self, counts: Weights) -> list[Curve]:
        increments, at_risk, _ = nelson_aalen(AalenJohansen(), self.sample, counts)
        return self._summed({e: ratio(step, at_risk[e[0]]) for e, step in increments.items()})


def initial_shares(sample: Sample, weights: Weights) -> dict[int, Float[Array, "1 replicate"]]:
    """The shares of the states at risk at the first move, or the first exit if nobody moves."""
    counts = {h: state_counts(sample, h, weights) for h in sample.graph.transient}
    moves = sum(jnp.abs(moved) for state in counts.values() for moved in state.endings[1:])
    exits = sum(jnp.abs(state.endings[0]) for state in counts.values()) + moves
    moved, left = jnp.asarray(moves) > 0, jnp.asarray(exits) > 0
    first = jnp.where(moved.any(axis=0), moved.argmax(axis=0), left.argmax(axis=0))[None]
    sizes = {h: jnp.take_along_axis(state.at_risk, first, axis=0) for h, state in counts.items()}
    total = jnp.asarray(sum(sizes.values()))
    return {h: jnp.where(total == 0, jnp.nan, ratio(size, total)) for h, size in sizes.items()}


class Occupied(Statistic):
    """The probability of being in each of `states`. The query starts before time 0."""

    estimator: Estimator
    sample: Sample
    query: Query
    # The state in which everybody starts, or else the sample that gives the initial shares.
    origin: int | Sample
    states: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, weights: Weights) -> Values:
        values, status = self.estimator.curves(self.sample, self.query, weights)
        zeros = jnp.zeros((len(self.query.slots), weights.shape[1]), weights.dtype)

        def entry(h: int, j: int) -> Curve:
            return values.get((h, j), zeros + (h == j))

        if isinstance(self.origin, int):
            return Values([entry(self.origin, j) for j in self.states], status)
        shares = initial_shares(self.origin, weights)
        # The row of a state in which nobody starts may be undefined.
        curves = [
            sum((p * jnp.where(p == 0, 0, entry(h, j)) for h, p in shares.items()), zeros)
            for j in self.states
        ]
        return Values(curves, status)

    def variance(self, counts: Weights) -> list[Curve]:
        assert isinstance(self.origin, int)
        values = self.estimator.variance(self.sample, self.query, counts)
        zeros = jnp.zeros((len(self.query.slots), 1), counts.dtype)
        return [values.get((self.origin, j), zeros) for j in self.states]


class RestrictedMeans(Statistic):
    """The area under P(s, ·) up to each time of the query, for each of `Graph.pairs`.

    A query that starts before time 0 counts the moves at 0, and the area from there.
    """

    estimator: Estimator
    sample: Sample
    query: Query

    def __call__(self, weights: Weights) -> Values:
        sample, query = self.sample, self.query
        knots = jnp.clip(sample.grid, jnp.maximum(query.s, 0), query.times.max())
        slots = jnp.clip(jnp.arange(sample.n_slots), query.start, query.slots.max())
        at_knots = Query(query.s, knots, query.start, slots)
        values, status = self.estimator.curves(sample, at_knots, weights)
        curves = [values[pair] for pair in sample.graph.pairs]
        widths = (knots - lagged(knots, 0)).at[0].set(0).astype(weights.dtype)[:, None]
        areas = running_sum([widths * lagged(curve, 0) for curve in curves])
        rest = (query.times - rows(knots, query.slots)).astype(weights.dtype)[:, None]
        means = [
            rows(area, query.slots) + rest * rows(curve, query.slots)
            for area, curve in zip(areas, curves, strict=True)
        ]
        return Values(means, status)
