"""Patients' transition probabilities under Cox models, as a statistic of the subject weights."""

from functools import reduce
from typing import NamedTuple

from jaxtyping import Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.module import field
from msmjax._backend.primitives import rows
from msmjax._backend.streams import Seed
from msmjax._base.tolerances import TIME_TOLERANCE, WITHIN_ROUNDING
from msmjax._core.graph import Graph
from msmjax._core.product_integral import Entries, product_integral
from msmjax._core.risk import ratio
from msmjax._core.sample import Weights
from msmjax._core.statistic import FitStatus, Statistic, Values
from msmjax._models.cox_regression import CoxData, CoxHazards, CoxRegression
from msmjax._models.intensities import transition_matrices
from msmjax._models.semi_markov import simulate_occupation

# Hazard ratios stop at e to this power, far beyond certainty and short of overflow.
LARGEST_PREDICTOR = 300
# A state's increments are scaled to sum to no more than this.
_LARGEST_TOTAL = {"product": 1, "exponential": 1e7}


def _exponential_steps(graph: Graph, hazards: Entries) -> Entries:
    """exp(dA) without its diagonal. One step can lead to any state that can be reached."""
    increments = xp.stack([hazards[edge] for edge in graph.edges])
    log_rates = xp.log(increments).reshape(len(increments), -1)
    (steps,) = transition_matrices(graph, log_rates, xp.ones_like(log_rates[0]))
    return {(h, j): steps[h, j].reshape(increments.shape[1:]) for h, j in graph.pairs if h != j}


def _exponential_exits(hazards: Entries) -> Entries:
    """A stay outlasts a step with chance exp(−dA), and its exits share the rest."""
    exits = {}
    for edge, hazard in hazards.items():
        total = reduce(xp.add, (other for (h, _), other in hazards.items() if h == edge[0]))
        exits[edge] = -xp.expm1(-total) * ratio(hazard, total)
    return exits


class Baselines(NamedTuple):
    # `CoxHazards` stand for the fit itself, whatever the weights.
    models: CoxData | CoxHazards
    # -inf, then the times of the events, or under a reset clock their durations; +inf pads.
    grid: Float[Array, " slot"]
    # Each slot of that grid, as a slot of the transition's own; 0 if it has no event there.
    own_slot: Int[Array, "edge slot"]


class Prediction(Statistic[Baselines]):
    """A curve for each of `Graph.pairs`, through the patients at one time after another."""

    regression: CoxRegression
    graph: Graph = field(static=True)
    patients: Float[Array, "edge patient term"]
    s: Float[Array, ""]
    times: Float[Array, " time"]
    # Under a reset clock, paths are simulated: see `simulate_occupation`.
    entered: Float[Array, " state"] | None
    seed: Seed
    n_paths: int | None = field(static=True)

    def _hazards(self, fit: CoxHazards, own_slot: Array) -> Entries:
        predictor = self.patients @ fit.coefficients - fit.offset[:, None]
        risk = xp.exp(xp.minimum(predictor, LARGEST_PREDICTOR))
        hazards: Entries = {}
        for state in self.graph.transient:
            exits = {
                edge: rows(fit.baseline[k], own_slot[k])[:, None] * risk[k][None]
                for k, edge in enumerate(self.graph.edges)
                if edge[0] == state
            }
            # Nobody can be more than certain to leave.
            total = xp.maximum(sum(exits.values()) / _LARGEST_TOTAL[self.regression.form], 1)
            # Patients join the replicates on the last axis.
            hazards |= {edge: (x / total).reshape(len(total), -1) for edge, x in exits.items()}
        return hazards

    def _clock_forward(self, fit: CoxHazards, data: Baselines) -> Entries:
        ends = xp.append(self.s, self.times) * WITHIN_ROUNDING
        graph, window = self.graph, (data.grid > ends[0]) & (data.grid <= ends[-1])
        hazards = self._hazards(fit, data.own_slot * window[None])
        if self.regression.form == "exponential":
            hazards = _exponential_steps(graph, hazards)
            graph = Graph(graph.size, tuple(hazards))
        slots = xp.searchsorted(data.grid, ends[1:], side="right") - 1
        product = product_integral(graph, hazards, graph.transient)
        return {pair: rows(curve, slots) for pair, curve in product.items()}

    def _clock_reset(self, fit: CoxHazards, data: Baselines, entered: Array) -> Entries:
        durations = xp.maximum(data.grid, 0)
        window = durations <= (self.times[-1] - entered.min()) * (1 + TIME_TOLERANCE)
        hazards = self._hazards(fit, data.own_slot * window[None])
        hazards = _exponential_exits(hazards) if self.regression.form == "exponential" else hazards
        paths = self.s, entered, self.times, self.seed, self.n_paths or 0
        return simulate_occupation(self.graph, hazards, durations, *paths)

    def values(self, data: Baselines, weights: Weights) -> Values:
        fit = data.models
        fit = self.regression.hazards(fit, weights) if isinstance(fit, CoxData) else fit
        status = xp.bitwise_or.reduce(fit.status, axis=0)
        found = (
            self._clock_forward(fit, data)
            if self.entered is None
            else self._clock_reset(fit, data, self.entered)
        )
        failed = (status & FitStatus.NOT_CONVERGED.value)[None] > 0
        curves = (found[pair].reshape(-1, len(status)) for pair in self.graph.pairs)
        return Values([xp.where(failed, xp.nan, curve) for curve in curves], status)
