"""Patients' transition probabilities under Cox models, as a statistic of the subject weights."""

from enum import IntFlag
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from msmjax._backend.philox import key_of
from msmjax._base.choices import Form
from msmjax._core.graph import Graph
from msmjax._core.product_integral import Entries, product_integral
from msmjax._core.risk import ratio, rows
from msmjax._core.sample import Weights
from msmjax._estimators.statistic import Statistic, Values
from msmjax._models.cox import CoxRows, fit_cox
from msmjax._models.intensities import transition_matrices
from msmjax._models.semi_markov import simulate_occupation

# Hazard ratios stop at e to this power, far beyond certainty and short of overflow.
LARGEST_PREDICTOR = 300
# A state's increments are scaled to sum to no more than this.
_LARGEST_TOTAL = {"product": 1, "exponential": 1e7}


class CoxStatus(IntFlag):
    INFINITE = 1
    ALIASED = 2
    NOT_CONVERGED = 4


def _flag(condition: Bool[Array, " replicate"], status: CoxStatus) -> Int[Array, " replicate"]:
    return condition * jnp.int32(status.value)


class Hazards(NamedTuple):
    """The models of all transitions, in the order of `Graph.edges`. See `CoxFit`."""

    coefficients: Float[Array, "edge term replicate"]
    baseline: Float[Array, "edge slot replicate"]
    offset: Float[Array, "edge replicate"]
    status: Int[Array, "edge replicate"]


class Refits(eqx.Module):
    """The rows of all transitions, padded alike and stacked, so that one fit is compiled."""

    data: CoxRows
    subject: Int[Array, "edge stay"]
    start: Float[Array, "edge term"]
    # False for columns of zeros: those that pad a shorter formula, and terms without an estimate.
    is_term: Bool[Array, "edge term"]
    # Multiplies the subject's weight, where weights change along a history.
    own_weight: Float[Array, "edge stay"] | None

    def __call__(self, weights: Weights, form: Form) -> Hazards:
        def refit(one: Refits) -> Hazards:
            own = 1 if one.own_weight is None else one.own_weight[:, None]
            fit = fit_cox(one.data, rows(weights, one.subject) * own, one.start)
            aliased = (fit.aliased & one.is_term[:, None]).any(axis=0) & fit.hazard.any(axis=0)
            status = _flag(fit.unbounded.any(axis=0), CoxStatus.INFINITE)
            status |= _flag(aliased, CoxStatus.ALIASED)
            status |= _flag(~fit.converged, CoxStatus.NOT_CONVERGED)
            baseline = fit.chance if form == "product" else fit.hazard
            return Hazards(fit.coefficients, baseline, fit.offset, status)

        return lax.map(refit, self)


def _exponential_steps(graph: Graph, hazards: Entries) -> Entries:
    """exp(dA) without its diagonal. One step can lead to any state that can be reached."""
    increments = jnp.stack([hazards[edge] for edge in graph.edges])
    log_rates = jnp.log(increments).reshape(len(increments), -1)
    steps = transition_matrices(graph, log_rates, jnp.ones_like(log_rates[0]))
    return {(h, j): steps[h, j].reshape(increments.shape[1:]) for h, j in graph.pairs if h != j}


def _exponential_exits(hazards: Entries) -> Entries:
    """A stay outlasts a step with chance exp(−dA), and its exits share the rest."""
    exits = {}
    for edge, hazard in hazards.items():
        total: Array = sum(other for (h, _), other in hazards.items() if h == edge[0])  # type: ignore[assignment]
        exits[edge] = -jnp.expm1(-total) * ratio(hazard, total)
    return exits


class ClockForward(eqx.Module):
    """The product integral over the slots after `start`, up to each of `slots`."""

    start: Int[Array, ""]
    slots: Int[Array, " time"]

    def window(self, n_slots: int) -> Bool[Array, " slot"]:
        return (jnp.arange(n_slots) > self.start) & (jnp.arange(n_slots) <= self.slots[-1])

    def __call__(self, graph: Graph, hazards: Entries, form: Form) -> Entries:
        if form == "exponential":
            hazards = _exponential_steps(graph, hazards)
            graph = Graph(graph.size, tuple(hazards))
        products = product_integral(graph, hazards, graph.transient)
        return {pair: rows(values, self.slots) for pair, values in products.items()}


class ClockReset(eqx.Module):
    """Simulated paths; the slots are durations of a stay. See `simulate_occupation`."""

    durations: Float[Array, " slot"]
    s: Float[Array, ""]
    entered: Float[Array, " state"]
    times: Float[Array, " time"]
    seed: UInt32[Array, " 2"]
    n_paths: int = eqx.field(static=True)

    def window(self, n_slots: int) -> Bool[Array, " slot"]:
        return self.durations <= (self.times[-1] - self.entered.min()) * (1 + 1e-9)

    def __call__(self, graph: Graph, hazards: Entries, form: Form) -> Entries:
        hazards = _exponential_exits(hazards) if form == "exponential" else hazards
        key = key_of(self.seed)
        return simulate_occupation(
            graph, hazards, self.durations, self.s, self.entered, self.times, key, self.n_paths
        )


class Prediction(Statistic):
    """A curve for each of `Graph.pairs`, whose points are pairs of a patient and a time."""

    # `Hazards` stand for the fit itself, whatever the weights.
    models: Refits | Hazards
    # Each slot of the common grid, as a slot of the transition's own; 0 if it has no event there.
    own_slot: Int[Array, "edge slot"]
    covariates: Float[Array, "edge patient term"]
    clock: ClockForward | ClockReset
    # For each point: the time's position times the number of patients, plus the patient's.
    cells: Int[Array, " point"]
    graph: Graph = eqx.field(static=True)
    form: Form = eqx.field(static=True)

    def __call__(self, weights: Weights) -> Values:
        fit = self.models(weights, self.form) if isinstance(self.models, Refits) else self.models
        status = jnp.bitwise_or.reduce(fit.status, axis=0)
        failed = (status & CoxStatus.NOT_CONVERGED.value) > 0
        predictor = self.covariates @ fit.coefficients - fit.offset[:, None]
        risk = jnp.exp(jnp.minimum(predictor, LARGEST_PREDICTOR))
        n_slots = self.own_slot.shape[1]
        own_slot = self.own_slot * self.clock.window(n_slots)[None]
        hazards: Entries = {}
        for state in self.graph.transient:
            exits = {
                edge: rows(fit.baseline[k], own_slot[k])[:, None] * risk[k][None]
                for k, edge in enumerate(self.graph.edges)
                if edge[0] == state
            }
            # Nobody can be more than certain to leave.
            total = jnp.maximum(sum(exits.values()) / _LARGEST_TOTAL[self.form], 1)
            # Patients join the replicates on the last axis.
            hazards |= {edge: (exit / total).reshape(n_slots, -1) for edge, exit in exits.items()}
        values = self.clock(self.graph, hazards, self.form)
        curves = [
            jnp.where(
                failed[None], jnp.nan, rows(values[pair].reshape(-1, len(status)), self.cells)
            )
            for pair in self.graph.pairs
        ]
        return Values(curves, status)
