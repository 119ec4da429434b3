"""Estimators for the illness-death model that reweight for censoring: `kmw`, `kmpw` and `lin`."""

from typing import ClassVar, get_args

from jaxtyping import Bool, Float

from msmjax._backend.active import Array, xp
from msmjax._backend.module import Module, field, tree_map
from msmjax._backend.primitives import rows, sum_into
from msmjax._backend.scans import carry_forward, lagged, next_slot, running_product, running_sum
from msmjax._base.checks import check_choice
from msmjax._base.choices import Denominator
from msmjax._core.graph import Graph
from msmjax._core.risk import OnGrid, PerStay, after, exceeds_rounding, ratio, stay_weights
from msmjax._core.sample import Query, Sample, Sampling, StateStays, Weights
from msmjax._core.statistic import Status, regular
from msmjax._estimators.base import Curves, Estimator, anyone_among, only_if
from msmjax._estimators.presmoothing import Model, PresmoothableEstimator, Regression


def _objection(graph: Graph, sampling: Sampling) -> str | None:
    if graph.illness_death is None:
        return "is defined for the illness-death model only"
    return None if sampling == "complete" else "cannot correct for delayed entry or truncation"


class SojournAndTotal(Module):
    """The sojourn time Z in the first state and the total time T, as stays that end them."""

    states: tuple[int, int, int] = field(static=True)
    healthy: StateStays
    ill: StateStays
    # Which healthy stays end in death.
    direct_death: Bool[Array, " stay"]

    @staticmethod
    def of(sample: Sample) -> "SojournAndTotal":
        assert sample.graph.illness_death is not None
        healthy, ill, dead = states = sample.graph.illness_death
        endings = (None, *sample.graph.destinations(healthy))
        direct = sample.stays[healthy].ending == (endings.index(dead) if dead in endings else -1)
        return SojournAndTotal(states, sample.stays[healthy], sample.stays[ill], direct)

    def weigh(self, weights: Weights) -> tuple[PerStay, PerStay, PerStay]:
        """The weights of the healthy stays, of those with no illness after them, and of the ill."""
        healthy, ill = self.healthy, self.ill
        first = stay_weights(weights, healthy.subject, healthy.present)
        never_ill = stay_weights(weights, healthy.subject, healthy.present & healthy.last)
        return first, never_ill, stay_weights(weights, ill.subject, ill.present)


def _flagged(weights: PerStay, flags: Bool[Array, " stay"]) -> PerStay:
    return weights * flags.astype(weights.dtype)[:, None]


def _assemble(
    times: SojournAndTotal,
    query: Query,
    weights: Weights,
    row_1: tuple,
    p22: Array,
    row_2_exists: Array,
) -> dict:
    healthy, ill, dead = times.states
    healthy_weights, _, ill_weights = times.weigh(weights)
    anyone_healthy = anyone_among(times.healthy.covers(query.start), healthy_weights)
    anyone_ill = anyone_among(times.ill.covers(query.start), ill_weights)
    first = {(healthy, j): p for j, p in zip(times.states, row_1, strict=True)}
    second = {(ill, ill): p22, (ill, dead): 1 - p22}
    return only_if(anyone_healthy, first) | only_if(anyone_ill & row_2_exists, second)


class KaplanMeierWeights(PresmoothableEstimator):
    """Markov-free estimates from the Kaplan-Meier weights of the total time: `kmw` and `kmpw`.

    `denominator` estimates P(Z <= s < T) from the two "margins", or from the "weights".

    Meira-Machado, de Uña-Álvarez and Cadarso-Suárez (2006), Lifetime Data Analysis 12, 325-344.
    Presmoothed: Amorim, de Uña-Álvarez and Meira-Machado (2011), Statistics and Probability
    Letters 81, 797.
    """

    markov: ClassVar[bool] = False
    denominator: Denominator = field(default="margins", kw_only=True, static=True)

    def __check_init__(self) -> None:
        check_choice("denominator", self.denominator, get_args(Denominator))

    def objection(self, graph: Graph, sampling: Sampling) -> str | None:
        return _objection(graph, sampling)

    def _flags(
        self, sample: Sample, stays: StateStays, model: Model, event: Array, weights: PerStay
    ) -> tuple[Float[Array, "stay _"], Status]:
        """The event flags, or their fitted values."""
        if self.presmooth is None:
            return event.astype(weights.dtype)[:, None], regular(weights)
        regressors = [stays.entry, stays.exit] if model == "m1" else [stays.exit]
        members = stays.present & stays.last if model == "m2" else stays.present
        problem = Regression.on(sample, stays, model, regressors, event, members, weights)
        return self.presmooth.fit(problem)

    def curves(self, sample: Sample, query: Query, weights: Weights) -> Curves:
        times, size, start = SojournAndTotal.of(sample), sample.n_slots, query.start
        healthy, ill = times.healthy, times.ill
        first, never_ill, ever_ill = times.weigh(weights)
        m0, status_0 = self._flags(sample, healthy, "m0", healthy.ending > 0, first)
        m1, status_1 = self._flags(sample, ill, "m1", ill.ending > 0, ever_ill)
        m2, status_2 = self._flags(sample, healthy, "m2", times.direct_death, never_ill)

        total_slot = xp.concatenate([healthy.exit_slot, ill.exit_slot])
        total = xp.concatenate([never_ill, ever_ill])
        exits = (sum_into(size, healthy.exit_slot, first), sum_into(size, total_slot, total))
        at_risk_z, at_risk_t = running_sum(exits, reverse=True)
        left = self.expected_events(healthy.exit_slot, first, m0, at_risk_z)
        died = self.expected_events(total_slot, total, xp.concatenate([m2, m1]), at_risk_t)
        # Deaths go to two tables: of those still healthy at s, and of the rest.
        left_by_s = xp.concatenate([healthy.exit_slot, ill.entry_slot]) <= start
        deaths = sum_into(2 * size, total_slot + size * left_by_s, died)
        hazard_z = ratio(sum_into(size, healthy.exit_slot, left), at_risk_z)
        hazards_t = ratio(deaths[:size], at_risk_t), ratio(deaths[size:], at_risk_t)
        survival_z, survival_t = running_product((1 - hazard_z, 1 - hazards_t[0] - hazards_t[1]))
        weight_so_far = running_sum([after(start, lagged(survival_t, 1) * h) for h in hazards_t])

        healthy_at_s = rows(survival_z, start)[None]
        ill_at_s = rows(survival_t, start)[None] - healthy_at_s
        ill_at_s = ill_at_s if self.denominator == "margins" else weight_so_far[1][-1:]
        p11 = ratio(rows(survival_z, query.slots), healthy_at_s)
        p13 = _capped(ratio(rows(weight_so_far[0], query.slots), healthy_at_s), 1 - p11)
        p23 = _capped(ratio(rows(weight_so_far[1], query.slots), ill_at_s), 1)
        exists = exceeds_rounding(ill_at_s[0], weights.dtype)
        values = _assemble(times, query, weights, (p11, 1 - p11 - p13, p13), 1 - p23, exists)
        return Curves(values, status_0 | status_1 | status_2)


def _capped(values: Array, cap: Array | int) -> Array:
    return xp.where(values > cap, cap, values)


class Lin(Estimator):
    """Markov-free estimates by inverse probability of censoring at t: `lin`.

    The curves need not be monotone. Lin, Sun and Ying (1999), Biometrika 86, 59-70.
    """

    markov: ClassVar[bool] = False

    def objection(self, graph: Graph, sampling: Sampling) -> str | None:
        return _objection(graph, sampling)

    def curves(self, sample: Sample, query: Query, weights: Weights) -> Curves:
        # With tied events removed first, 1/G(t) is the Kaplan-Meier curve over the share left.
        times, size, start = SojournAndTotal.of(sample), sample.n_slots, query.start
        healthy, ill = times.healthy, times.ill
        first, never_ill, ever_ill = times.weigh(weights)

        def on_grid(stays: StateStays, values: PerStay) -> OnGrid:
            return sum_into(size, stays.exit_slot, values)

        later = _flagged(ever_ill, ill.entry_slot > start)
        exits = {
            "z": on_grid(healthy, first),
            "t": on_grid(healthy, never_ill) + on_grid(ill, ever_ill),
            "ill later": on_grid(ill, later) - sum_into(size, ill.entry_slot, later),
            "ill by s": on_grid(ill, ever_ill - later),
        }
        at_risk = running_sum(exits, reverse=True)
        remaining = tree_map(next_slot, at_risk)
        left = on_grid(healthy, _flagged(first, healthy.ending > 0))
        died = on_grid(healthy, _flagged(first, times.direct_death))
        died += on_grid(ill, _flagged(ever_ill, ill.ending > 0))
        survival_z, survival_t = running_product(
            (1 - ratio(left, at_risk["z"]), 1 - ratio(died, at_risk["t"]))
        )

        def mass(name: str) -> OnGrid:
            share = ratio(remaining[name], remaining["t"])
            return survival_t * carry_forward(share, remaining["t"] != 0)

        healthy_at_s, ill_by_s = rows(survival_z, start)[None], mass("ill by s")
        p11 = ratio(rows(survival_z, query.slots), healthy_at_s)
        p12 = ratio(rows(mass("ill later"), query.slots), healthy_at_s)
        p22 = ratio(rows(ill_by_s, query.slots), rows(ill_by_s, start)[None])
        exists = rows(ill_by_s, start) > 0
        values = _assemble(times, query, weights, (p11, p12, 1 - p11 - p12), p22, exists)
        return Curves(values, regular(weights))
