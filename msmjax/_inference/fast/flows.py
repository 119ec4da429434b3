"""Product-limit estimators, described as probability mass that flows when subjects move.

At each time, a flow takes the share moves / risk set of one mass, and carries it to another.
Who is in which risk set, and who moves, does not depend on the replicate. So one loop can follow
any such description under many vectors of counts, whatever the estimator and the graph.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array
from msmjax._core.graph import Edge
from msmjax._core.sample import Query, Sample, StateStays
from msmjax._estimators.aalen_johansen import (
    AalenJohansen,
    LandmarkAalenJohansen,
    paper_states,
    seen_in,
)
from msmjax._estimators.base import Estimator
from msmjax._estimators.km_weights import KaplanMeierWeights, SojournAndTotal
from msmjax._estimators.landmark import Landmark, nested_sets
from msmjax._estimators.logistic import Logistic
from msmjax._estimators.presmoothing import PresmoothableEstimator
from msmjax._estimators.set_exits import exits_from

# Masses that every description has: two that never change, and one that is never read.
NOTHING, WHOLE, DISCARDED = range(3)
# A sum of weights that is 1 in every replicate.
SOMEBODY = 0
Mask = Bool[np.ndarray, " stay"]
Slots = Int[np.ndarray, " stay"]


class RiskSet(NamedTuple):
    """Subjects who are at risk after slot `since`, up to and including slot `exit`."""

    number: int
    subject: Slots
    since: Slots
    exit: Slots


class Moves(NamedTuple):
    """Subjects who move at these slots. With a `model`, they count by their fitted values."""

    number: int
    slot: Slots
    # The subjects, or else rows of the model.
    who: Slots
    model: int | None


class Model(NamedTuple):
    """A logistic regression of the event flag."""

    subject: Slots
    regressors: list[Float[np.ndarray, " stay"]]
    flag: Mask


class Flow(NamedTuple):
    """The share moves / risk_set of `source` is taken from `debit` and given to `credit`."""

    moves: int
    risk_set: int
    source: int
    debit: int
    credit: int
    # With -1 it is taken from both.
    sign: int = 1


class Reading(NamedTuple):
    """A curve: (mass + sign * the smaller of `first` and `second`) / what `total` was at s.

    It is undefined if that is no more than rounding, or if `witness` was then empty.
    """

    mass: int
    sign: int = 0
    first: int = NOTHING
    second: int = NOTHING
    total: int = WHOLE
    witness: int = SOMEBODY


class Exits(NamedTuple):
    """The ends of some stays, with their event flags or the model that presmooths these."""

    subject: Slots
    slot: Slots
    flag: Mask
    # The stays that the model covers, and its number.
    members: Mask
    model: int | None = None


@dataclass
class Flows:
    """One estimate. Risk sets and moves are sums of weights, and are numbered together."""

    presmoothed: bool
    masses: list[float] = field(default_factory=lambda: [0, 1, 0])
    n_sums: int = 1
    risk_sets: list[RiskSet] = field(default_factory=list)
    moves: list[Moves] = field(default_factory=list)
    models: list[Model] = field(default_factory=list)
    flows: list[Flow] = field(default_factory=list)
    curves: dict[Edge, Reading] = field(default_factory=dict)
    # What these would be at most for any s: the rows of all risk sets, and of each sum of moves.
    most_at_risk: int = 0
    most_fitted: int = 0
    most_moves: dict[int, int] = field(default_factory=dict)

    def mass(self, start: float = 0) -> int:
        self.masses.append(start)
        return len(self.masses) - 1

    def risk_set(self, *parts: tuple[Slots, Slots | int, Slots, Mask]) -> int:
        """Of the subjects, their first and last slots, and the rows of these that count."""
        self.n_sums += 1
        for subject, since, until, members in parts:
            rows = np.flatnonzero(members)
            since = np.broadcast_to(since, subject.shape)
            self.risk_sets.append(RiskSet(self.n_sums - 1, subject[rows], since[rows], until[rows]))
            self.most_at_risk += len(subject)
        return self.n_sums - 1

    def fitted(self, exits: Exits, *regressors: Array) -> Exits:
        """The same exits, presmoothed on these times if the estimator presmooths."""
        if not self.presmoothed:
            return exits
        rows = np.flatnonzero(exits.members)
        self.most_fitted += len(exits.subject)
        self.models.append(
            Model(exits.subject[rows], [x[rows] for x in regressors], exits.flag[rows])
        )
        return exits._replace(model=len(self.models) - 1)

    def count(self, *parts: tuple[Exits, Mask]) -> int:
        """The moves among the chosen exits."""
        number, self.n_sums = self.n_sums, self.n_sums + 1
        self.most_moves[number] = 0
        for (subject, slot, flag, members, model), chosen in parts:
            if model is None:
                rows = np.flatnonzero(members & chosen & flag)
                self.moves.append(Moves(number, slot[rows], subject[rows], None))
            else:
                rows = np.flatnonzero(chosen[members])
                self.moves.append(Moves(number, slot[members][rows], rows, model))
            self.most_moves[number] += len(subject)
        return number

    def flow(self, moves: int, risk_set: int, source: int, credit: int) -> None:
        self.flows.append(Flow(moves, risk_set, source, source, credit))


def _exits(stays: StateStays, flag: Mask, members: Mask) -> Exits:
    return Exits(stays.subject, stays.exit_slot, flag, members)


def _product_integral(
    flows: Flows, sample: Sample, start: Array, rows: list[int], keep: dict[int, Mask] | None = None
) -> dict[int, int]:
    """Adds these rows of Aalen-Johansen, as `nelson_aalen` takes `keep`. Gives the risk sets."""
    graph, paper = sample.graph, paper_states(sample.graph) if flows.presmoothed else None
    masses = {(h, j): flows.mass(h == j) for h in rows for j in graph.reachable(h)}
    flows.curves |= {pair: Reading(mass) for pair, mass in masses.items()}
    risk_sets, is_defined = {}, keep is None or keep[rows[0]].any()
    for state in graph.transient if keep is None else keep:
        stays, since = sample.stays[state], sample.watched_from(state)
        watched = (since < stays.exit_slot) & (True if keep is None else keep[state])
        later, destinations = stays.exit_slot > start, graph.destinations(state)
        at_risk = flows.risk_set((stays.subject, since, stays.exit_slot, watched & later))
        risk_sets[state] = at_risk
        for ending, target in enumerate(destinations, start=1):
            exits, origin = _exits(stays, stays.ending == ending, watched), state
            if paper and target == paper[2]:
                times = [stays.entry, stays.exit] if graph.origins(state) else [stays.exit]
                exits = exits._replace(flag=stays.ending > 0)
                exits = flows.fitted(exits, *times) if is_defined else exits
            elif paper:
                # Falling ill keeps its raw count, and direct death is what remains of the exits.
                origin = paper[2]
            moves = flows.count((exits, later))
            for h in rows:
                if (h, state) in masses:
                    ends = masses[h, origin], masses[h, target]
                    flows.flows.append(Flow(moves, at_risk, masses[h, state], *ends))
    if paper and paper[0] in rows:
        # That remainder can be negative, and the ill then give up as much.
        (healthy, ill, dead), shortfall = paper, masses[paper[0], paper[2]]
        flows.curves[healthy, ill] = Reading(masses[healthy, ill], 1, shortfall)
        flows.curves[healthy, dead] = Reading(shortfall, -1, shortfall)
    return risk_sets


def _aalen_johansen(flows: Flows, sample: Sample, query: Query) -> None:
    _product_integral(flows, sample, query.start, list(sample.graph.transient))


def _landmark_aalen_johansen(flows: Flows, sample: Sample, query: Query) -> None:
    for h in sample.graph.transient:
        keep = seen_in(h, sample, query)[1]
        witness = _product_integral(flows, sample, query.start, [h], keep)[h]
        for j in sample.graph.reachable(h):
            flows.curves[h, j] = flows.curves[h, j]._replace(witness=witness)


def _landmark(flows: Flows, sample: Sample, query: Query) -> None:
    graph, subject = sample.graph, np.arange(len(sample.weight))
    for h in graph.transient:
        members, nested = sample.in_state(h, query.start), nested_sets(graph, h)
        ends = {j: flows.mass() for j in graph.reachable(h) if j in graph.absorbing}
        sets = {states for pair in nested.values() for states in pair if states}
        survival = {frozenset[int](): NOTHING}
        for states in sorted(sets | {frozenset(nested)}, key=sorted):
            slot, target = exits_from(sample, states, members)
            at_risk = flows.risk_set((subject, 0, slot, members))
            survival[states] = flows.mass(1)
            targets = ends if states == frozenset(nested) else {}
            for j, credit in targets.items() or [(None, DISCARDED)]:
                exits = Exits(subject, slot, target >= 0 if j is None else target == j, members)
                exits = flows.fitted(exits, sample.grid[slot]) if members.any() else exits
                flows.flow(flows.count((exits, members)), at_risk, survival[states], credit)
        for j, (before, up_to) in nested.items():
            less = survival[before]
            flows.curves[h, j] = Reading(survival[up_to], -1, less, less, witness=at_risk)
        flows.curves |= {(h, j): Reading(mass, witness=at_risk) for j, mass in ends.items()}


def _km_weights(flows: Flows, sample: Sample, query: Query) -> None:
    times, start = SojournAndTotal.of(sample), query.start
    z, ill = times.healthy, times.ill
    left = flows.fitted(_exits(z, z.ending > 0, z.present), z.exit)
    died_ill = flows.fitted(_exits(ill, ill.ending > 0, ill.present), ill.entry, ill.exit)
    died_healthy = flows.fitted(_exits(z, times.direct_death, z.present & z.last), z.exit)
    healthy = flows.risk_set((z.subject, 0, z.exit_slot, z.present))
    alive = flows.risk_set(*((x.subject, 0, x.slot, x.members) for x in (died_healthy, died_ill)))
    seen_ill = flows.risk_set((ill.subject, start, ill.exit_slot, ill.covers(start)))

    sojourn, total = flows.mass(1), flows.mass(1)
    ill_by_s, left_later, died_later = flows.mass(), flows.mass(), flows.mass()
    z_later, entered_later = z.exit_slot > start, ill.entry_slot > start
    flows.flow(flows.count((left, ~z_later)), healthy, sojourn, ill_by_s)
    flows.flow(flows.count((left, z_later)), healthy, sojourn, left_later)
    early = flows.count((died_healthy, ~z_later), (died_ill, ~entered_later))
    flows.flows.append(Flow(early, alive, total, total, ill_by_s, -1))
    late = flows.count((died_healthy, z_later), (died_ill, entered_later))
    flows.flow(late, alive, total, died_later)

    (h, i, d), first_row = times.states, (sojourn, healthy)
    flows.curves[h, h] = Reading(sojourn, 0, NOTHING, NOTHING, *first_row)
    flows.curves[h, i] = Reading(left_later, -1, left_later, died_later, *first_row)
    flows.curves[h, d] = Reading(NOTHING, 1, left_later, died_later, *first_row)
    flows.curves[i, i] = Reading(ill_by_s, -1, ill_by_s, NOTHING, ill_by_s, seen_ill)


# By exact type: a subclass may estimate something else.
_DESCRIPTIONS: dict[type, Callable[[Flows, Sample, Query], None]] = {
    AalenJohansen: _aalen_johansen,
    LandmarkAalenJohansen: _landmark_aalen_johansen,
    Landmark: _landmark,
    KaplanMeierWeights: _km_weights,
}


def has_flows(estimator: Estimator, sample: Sample) -> bool:
    """Whether `flows_of` describes it: presmoothing must be by plain logistic regressions."""
    if (
        type(estimator) not in _DESCRIPTIONS
        or sample.has_changing_weights
        or not sample.graph.edges
    ):
        return False
    assert isinstance(estimator, PresmoothableEstimator)
    if isinstance(estimator, KaplanMeierWeights) and (
        estimator.denominator != "margins" or sample.graph.illness_death != (0, 1, 2)
    ):
        return False
    if (presmooth := estimator.presmooth) is None:
        return True
    is_binary = not isinstance(estimator, AalenJohansen) or paper_states(sample.graph) is not None
    is_plain = type(presmooth) is Logistic and presmooth.features is None
    return is_binary and is_plain and not estimator.needs_counts


def flows_of(estimator: Estimator, sample: Sample, query: Query) -> Flows:
    """On the host, for an estimator that `has_flows`."""
    assert isinstance(estimator, PresmoothableEstimator)
    flows = Flows(estimator.presmooth is not None)
    _DESCRIPTIONS[type(estimator)](flows, sample, query)
    return flows
