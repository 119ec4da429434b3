"""Landmark estimates as differences of Kaplan-Meier curves: `lm` and `plm`."""

from functools import partial
from typing import ClassVar, NamedTuple

from jaxtyping import Bool, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import rows, sum_into
from msmjax._backend.scans import running_sum
from msmjax._core.graph import Graph
from msmjax._core.risk import OnGrid, product_limit, ratio, without_rounding
from msmjax._core.sample import Query, Sample, Sampling, Weights
from msmjax._core.statistic import Status, regular
from msmjax._estimators.base import AtTimes, Curves, anyone_among, at_times, only_if
from msmjax._estimators.presmoothing import PresmoothableEstimator, Regression
from msmjax._estimators.set_exits import (
    SetExits,
    absorption_curves,
    exits_from,
    incidence_variances,
    martingale_residuals,
)

States = frozenset[int]


class _Survival(NamedTuple):
    """The Kaplan-Meier curve of the time until a set of states is left."""

    exits: SetExits
    weights: Weights
    events: OnGrid
    at_risk: OnGrid
    curve: OnGrid
    status: Status

    @property
    def absorption(self) -> tuple[SetExits, Weights, OnGrid, OnGrid]:
        return self.exits, self.weights, self.at_risk, self.curve


def nested_sets(graph: Graph, start: int) -> dict[int, tuple[States, States]]:
    """For each transient j, the states on the way from `start` to j: without j, and with it."""
    ahead = [h for h in graph.reachable(start) if h in graph.transient]
    up_to = {j: frozenset(h for h in ahead if j in graph.reachable(h)) for j in ahead}
    return {j: (states - {j}, states) for j, states in up_to.items()}


class Landmark(PresmoothableEstimator):
    """Markov-free estimates from the subjects seen in each state at s, on a progressive graph.

    Balboa and de Uña-Álvarez, "Estimation of Transition Probabilities for the Illness-Death
    Model: Package TP.idm", section 2.1; for other graphs, de Uña-Álvarez and Mandel,
    equations 2 and 3.
    """

    markov: ClassVar[bool] = False

    def objection(self, graph: Graph, sampling: Sampling) -> str | None:
        if not graph.progressive or not graph.edges:
            return "needs a progressive graph, in which no state can be visited twice"
        if self.presmooth is not None and len(graph.absorbing) > 1:
            return "presmooths survival curves, and so needs a single absorbing state"
        return None

    @property
    def has_variance(self) -> bool:
        return self.presmooth is None

    def _survival(
        self, sample: Sample, weights: Weights, members: Bool[Array, " subject"], states: States
    ) -> _Survival:
        exits, size = exits_from(sample, states, members), sample.n_slots
        weights = weights * members.astype(weights.dtype)[:, None]
        at_risk = running_sum(sum_into(size, exits.slot, weights), reverse=True)
        left = exits.target >= 0
        fitted, status = left.astype(weights.dtype)[:, None], regular(weights)
        if self.presmooth is not None:
            time = rows(sample.grid, xp.maximum(exits.slot, 1))[:, None]
            baseline = xp.where(members, sample.weight, 0)
            problem = Regression(time, left.astype(xp.int32), weights, baseline, "landmark")
            fitted, status = self.presmooth.fit(problem)
        expected = self.expected_events(exits.slot, weights, fitted, at_risk)
        events = sum_into(size, exits.slot, expected)
        return _Survival(exits, weights, events, at_risk, product_limit(events, at_risk), status)

    def _survivals(
        self, sample: Sample, slot: Int[Array, ""], weights: Weights, start: int
    ) -> tuple[dict[States, _Survival], _Survival, Bool[Array, " replicate"]]:
        """The curves that row `start` needs, that of the total time, and whether the row exists."""
        members, nested = sample.in_state(start, slot), nested_sets(sample.graph, start)
        sets = {states for pair in nested.values() for states in pair if states}
        needed = sorted(sets | {frozenset(nested)}, key=sorted)
        curves = {states: self._survival(sample, weights, members, states) for states in needed}
        return curves, curves[frozenset(nested)], anyone_among(members, weights)

    def curves(self, sample: Sample, query: Query, weights: Weights) -> Curves:
        graph, status = sample.graph, regular(weights)
        values: AtTimes = {}
        for h in graph.transient:
            survivals, total, defined = self._survivals(sample, query.start, weights, h)
            row = {
                (h, j): survivals[up_to].curve - (survivals[before].curve if before else 0)
                for j, (before, up_to) in nested_sets(graph, h).items()
            }
            ends = [j for j in graph.reachable(h) if j in graph.absorbing]
            incidences = [1 - total.curve]
            if len(ends) > 1:
                incidences = absorption_curves(*total.absorption, ends)
            row |= {(h, j): curve for j, curve in zip(ends, incidences, strict=True)}
            values |= only_if(defined, at_times(row, query))
            for survival in survivals.values():
                status |= xp.where(defined, survival.status, 0)
        return Curves(values, status)

    def variance(self, sample: Sample, query: Query, counts: Weights) -> AtTimes:
        """Balboa and de Uña-Álvarez, equations 14 to 18."""
        graph = sample.graph
        values: AtTimes = {}
        for h in graph.transient:
            survivals, total, defined = self._survivals(sample, query.start, counts, h)
            row = {
                (h, j): _difference_variance(survivals[before], survivals[up_to])
                if before
                else _curve_variance(survivals[up_to])
                for j, (before, up_to) in nested_sets(graph, h).items()
            }
            ends = [j for j in graph.reachable(h) if j in graph.absorbing]
            spreads = incidence_variances(*total.absorption, ends)
            row |= {(h, j): spread for j, spread in zip(ends, spreads, strict=True)}
            values |= only_if(defined, at_times(row, query))
        return values


def _curve_variance(survival: _Survival) -> OnGrid:
    return survival.curve**2 * running_sum(ratio(survival.events, survival.at_risk**2))


def _difference_variance(inner: _Survival, outer: _Survival) -> OnGrid:
    """The summed squares of each subject's influence on `outer.curve - inner.curve`."""

    def summed_products(first: _Survival, second: _Survival) -> OnGrid:
        # Whoever leaves `first` has left it by the time they leave `second`. A residual is
        # final once its subject has left, and minus the running compensator until then.
        size, weights = first.at_risk.shape[0], first.weights
        final_1, running_1 = martingale_residuals(first.exits, first.events, first.at_risk)
        final_2, running_2 = martingale_residuals(second.exits, second.events, second.at_risk)
        leaving_1, leaving_2 = (partial(sum_into, size, x.exits.slot) for x in (first, second))
        settled = weights * final_1
        still_in = leaving_1(settled) - leaving_2(settled)
        sums = leaving_1(weights), leaving_2(settled * final_2), still_in
        left_first, both_left, between = running_sum(sums)
        neither_left = left_first[-1:] - left_first
        products = both_left - running_2 * between + running_1 * running_2 * neither_left
        return first.curve * second.curve * products

    variance = summed_products(inner, inner) + summed_products(outer, outer)
    return without_rounding(variance - 2 * summed_products(inner, outer), variance.max())
