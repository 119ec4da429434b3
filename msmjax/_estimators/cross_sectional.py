"""Estimators for prevalent cohorts whose history before recruitment is known."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

from jaxtyping import Int

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import rows, sum_into
from msmjax._backend.scans import carry_forward, lagged, next_slot
from msmjax._core.graph import Graph
from msmjax._core.risk import OnGrid, open_risk_set, product_limit, ratio, stay_weights
from msmjax._core.sample import Query, Sample, Sampling, Weights
from msmjax._core.statistic import regular
from msmjax._estimators.base import AtTimes, Curves, Estimator, anyone_among, at_times, only_if
from msmjax._estimators.set_exits import SetExits, absorption_curves, exits_from


class _TotalTime(NamedTuple):
    """The product limit of the time to absorption in one landmark subsample."""

    exits: SetExits
    weights: Weights
    at_risk: OnGrid
    survival: OnGrid


def _occupants(sample: Sample, state: int, since: Int[Array, " stay"], weights: Weights) -> OnGrid:
    """The weight in `state` once each slot's moves are made, counting a stay from `since`."""
    stays, size = sample.stays[state], sample.n_slots
    per_stay = stay_weights(weights, stays.subject, since < stays.exit_slot)
    exits = sum_into(size, stays.exit_slot, per_stay)
    return next_slot(open_risk_set(exits, sum_into(size, since, per_stay)))


class _CrossSectionalBase(Estimator):
    markov: ClassVar[bool] = False

    def objection(self, graph: Graph, sampling: Sampling) -> str | None:
        if not graph.progressive or not graph.edges:
            return "needs a progressive graph, in which no state can be visited twice"
        if sampling == "delayed":
            return (
                "needs each history from time 0, with the time of recruitment in a `truncation` "
                "column, and some histories start later"
            )
        return None

    @property
    def uses_history_before_recruitment(self) -> bool:
        return True

    @abstractmethod
    def _transient(
        self, sample: Sample, query: Query, total: _TotalTime, start: int, ahead: list[int]
    ) -> list[OnGrid]:
        """The probability of being in each of the transient states `ahead`."""

    def curves(self, sample: Sample, query: Query, weights: Weights) -> Curves:
        graph, size = sample.graph, sample.n_slots
        values: AtTimes = {}
        for h in graph.transient:
            ahead = [j for j in graph.reachable(h) if j in graph.transient]
            ends = [j for j in graph.reachable(h) if j in graph.absorbing]
            members = sample.in_state(h, query.start, observed=False)
            exits = exits_from(sample, ahead, members)
            kept = xp.where(members[:, None], weights, 0)
            # The risk set is L <= t <= T, so a subject joins it one slot before recruitment.
            joins = xp.where(members, xp.maximum(sample.recruited_slot - 1, 0), 0)
            at_risk = open_risk_set(sum_into(size, exits.slot, kept), sum_into(size, joins, kept))
            absorbed = sum_into(size, exits.slot, xp.where((exits.target >= 0)[:, None], kept, 0))
            total = _TotalTime(exits, kept, at_risk, product_limit(absorbed, at_risk))
            row = self._transient(sample, query, total, h, ahead)
            row += absorption_curves(exits, kept, at_risk, total.survival, ends)
            entries = {(h, j): curve for j, curve in zip(ahead + ends, row, strict=True)}
            found = at_times(entries, query)
            at_s = (query.times == query.s)[:, None]
            found = {(i, j): xp.where(at_s, i == j, p) for (i, j), p in found.items()}
            values |= only_if(anyone_among(members, weights), found)
        return Curves(values, regular(weights))


class CrossSectional(_CrossSectionalBase):
    """The survival curve times the share in each state of those then under observation: `cs`.

    de Uña-Álvarez and Mandel, "Nonparametric Estimation of Transition Probabilities for a General
    Progressive Multi-State Model Under Cross-Sectional Sampling", equations 9 to 11.
    """

    def _transient(
        self, sample: Sample, query: Query, total: _TotalTime, start: int, ahead: list[int]
    ) -> list[OnGrid]:
        inside = [_occupants(sample, j, sample.watched_from(j), total.weights) for j in ahead]
        everyone = sum(inside[1:], inside[0])
        seen = (everyone != 0) & (xp.arange(sample.n_slots) >= query.start)[:, None]
        ever_seen = carry_forward(seen.astype(everyone.dtype), seen) > 0
        shares = [carry_forward(ratio(count, everyone), seen) for count in inside]
        return [xp.where(ever_seen, total.survival * share, xp.nan) for share in shares]


class CrossSectionalProductLimit(_CrossSectionalBase):
    """Complete histories, weighted by the jumps of the survival curve: `cs-pl`.

    Biased when follow-up ends before the longest lifetimes. de Uña-Álvarez and Mandel,
    equations 4 to 7 and 11.
    """

    def _transient(
        self, sample: Sample, query: Query, total: _TotalTime, start: int, ahead: list[int]
    ) -> list[OnGrid]:
        jump = rows(ratio(lagged(total.survival, 1), total.at_risk), total.exits.slot)
        mass = xp.where((total.exits.target >= 0)[:, None], total.weights * jump, 0)
        # The mass that no absorption takes never leaves the starting state.
        unplaced = total.survival[-1:]
        inside = {j: _occupants(sample, j, sample.stays[j].entry_slot, mass) for j in ahead}
        return [inside[j] + unplaced * (j == start) for j in ahead]
