"""The Aalen-Johansen estimator and its landmark form."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from jaxtyping import Bool

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import rows, sum_into
from msmjax._core.gradients import Mixture, through_product
from msmjax._core.graph import Edge, Graph
from msmjax._core.product_integral import Entries, greenwood, product_integral
from msmjax._core.risk import OnGrid, StateCounts, after, ratio, state_counts
from msmjax._core.sample import Query, Sample, Sampling, Weights
from msmjax._core.statistic import Gradient, Status, regular
from msmjax._estimators.base import AtTimes, Curves, anyone_among, at_times, only_if
from msmjax._estimators.presmoothing import Model, Presmoothable, PresmoothableEstimator, Regression


class Hazards(NamedTuple):
    """The increments of the Nelson-Aalen estimator, and the risk sets behind them."""

    increments: Entries
    at_risk: dict[int, OnGrid]
    status: Status


def paper_states(graph: Graph) -> tuple[int, int, int] | None:
    """The three states, if this is the model for which Moreira et al. define presmoothing."""
    return graph.illness_death if len(graph.edges) == 3 else None


def _presmoothed_moves(
    options: Presmoothable, sample: Sample, state: int, counts: StateCounts
) -> tuple[list[OnGrid], Status]:
    """The expected moves to each destination."""
    assert options.presmooth is not None
    stays, destinations = sample.stays[state], sample.graph.destinations(state)
    paper = paper_states(sample.graph)
    entry_varies = bool(sample.graph.origins(state)) or (sample.sampling == "delayed" and not paper)
    regressors = [stays.entry, stays.exit] if entry_varies else [stays.exit]
    model: Model = "stay" if not paper else "m1" if entry_varies else "m0"
    response, members = stays.ending > 0 if paper else stays.ending, counts.watched
    problem = Regression.on(sample, stays, model, regressors, response, members, counts.weights)
    fitted, status = options.presmooth.fit_endings(problem, 1 if paper else len(destinations))
    leaving = sum(fitted[1:], fitted[0])
    events = options.expected_events(stays.exit_slot, counts.weights, leaving, counts.at_risk)
    shares = [events * ratio(p, leaving) for p in fitted] if len(fitted) > 1 else [events]
    moves = [sum_into(sample.n_slots, stays.exit_slot, share) for share in shares]
    if paper and state == paper[0]:
        # Falling ill keeps its raw count, and direct death is what remains of the exits.
        falling_ill = counts.endings[1 + destinations.index(paper[1])]
        moves = [falling_ill if j == paper[1] else moves[0] - falling_ill for j in destinations]
    return moves, status


def nelson_aalen(
    options: Presmoothable, sample: Sample, weights: Weights, keep: dict[int, Array] | None = None
) -> Hazards:
    """The hazard of every move at every slot; with `keep`, in those states from those stays."""
    increments, at_risk, status = {}, {}, regular(weights)
    for state in sample.graph.transient if keep is None else keep:
        counts = state_counts(sample, state, weights, True if keep is None else keep[state])
        moves, at_risk[state] = counts.endings[1:], counts.at_risk
        if options.presmooth is not None:
            moves, fit_status = _presmoothed_moves(options, sample, state, counts)
            status |= fit_status
        for target, moved in zip(sample.graph.destinations(state), moves, strict=True):
            increments[state, target] = ratio(moved, counts.at_risk)
    return Hazards(increments, at_risk, status)


class AalenJohansen(PresmoothableEstimator):
    """The product of I + dA over (s, t], for a Markov process on any graph: `aj` and `paj`.

    Aalen and Johansen (1978), Scandinavian Journal of Statistics 5, 141-150. Presmoothed:
    Moreira, de Uña-Álvarez and Meira-Machado (2013), Electronic Journal of Statistics 7, 1491-1516.

    >>> import jax, msmjax as msm
    >>> sample = msm.read(msm.datasets.colon()).sample
    >>> with jax.enable_x64(True):
    ...     p = msm.AalenJohansen()(sample, 100.0, [800.0])  # [time, from, to]
    ...     print(f"{p[0, 0, 1]:.6f}")
    0.164636
    """

    def objection(self, graph: Graph, sampling: Sampling) -> str | None:
        if graph.edges or self.presmooth is None:
            return None
        return "needs at least one possible move between states"

    @property
    def takes_changing_weights(self) -> bool:
        # A subclass may read the stays itself, so it has to say so on its own.
        return self.presmooth is None and type(self) in (AalenJohansen, LandmarkAalenJohansen)

    @property
    def has_variance(self) -> bool:
        return self.presmooth is None

    @property
    def has_gradient(self) -> bool:
        return self.takes_changing_weights

    def gradient(
        self, sample: Sample, query: Query, weights: Weights, mixture: Mixture
    ) -> dict[Edge, Gradient]:
        counts = {h: state_counts(sample, h, weights) for h in sample.graph.transient}
        return through_product(sample, counts, query.start, mixture, sample.graph.transient)

    def curves(self, sample: Sample, query: Query, weights: Weights) -> Curves:
        hazards = nelson_aalen(self, sample, weights)
        return Curves(self._rows(sample, query, hazards, sample.graph.transient), hazards.status)

    def variance(self, sample: Sample, query: Query, counts: Weights) -> AtTimes:
        hazards = nelson_aalen(self, sample, counts)
        return self._variance_rows(sample, query, hazards, sample.graph.transient)

    def _rows(self, sample: Sample, query: Query, hazards: Hazards, starts: Sequence) -> AtTimes:
        if not hazards.increments:
            return at_times({(h, h): xp.ones_like(hazards.at_risk[h]) for h in starts}, query)
        steps = {edge: after(query.start, step) for edge, step in hazards.increments.items()}
        values = at_times(product_integral(sample.graph, steps, starts), query)
        paper = paper_states(sample.graph)
        if self.presmooth is not None and paper and paper[0] in starts:
            healthy, ill, dead = paper
            shortfall = xp.where(values[healthy, dead] < 0, values[healthy, dead], 0)
            values[healthy, ill] = values[healthy, ill] + shortfall
            values[healthy, dead] = values[healthy, dead] - shortfall
        return values

    def _variance_rows(
        self, sample: Sample, query: Query, hazards: Hazards, starts: Sequence[int]
    ) -> AtTimes:
        if not hazards.increments:
            return at_times({(h, h): xp.zeros_like(hazards.at_risk[h]) for h in starts}, query)
        steps = {edge: after(query.start, step) for edge, step in hazards.increments.items()}
        return at_times(greenwood(sample.graph, steps, hazards.at_risk, starts), query)


def seen_in(state: int, sample: Sample, query: Query) -> tuple[Array, dict[int, Array]]:
    """The subjects seen in `state` at s, and their later periods in each state."""
    members = sample.in_state(state, query.start)
    ahead = {h: sample.periods(h) for h in sample.stays if h in sample.graph.reachable(state)}
    keep = {h: rows(members, x.subject) & (x.exit_slot > query.start) for h, x in ahead.items()}
    return members, keep


class LandmarkAalenJohansen(AalenJohansen):
    """Row h is Aalen-Johansen on the subjects seen in state h at s: `lmaj` and `plmaj`.

    It needs no Markov property. Putter and Spitoni (2018), Statistical Methods in Medical
    Research 27, 2081-2092.
    """

    markov: ClassVar[bool] = False

    def _subsample(
        self, sample: Sample, query: Query, weights: Weights, state: int
    ) -> tuple[Hazards, Bool[Array, " replicate"]]:
        members, keep = seen_in(state, sample, query)
        hazards, defined = nelson_aalen(self, sample, weights, keep), anyone_among(members, weights)
        if sample.has_changing_weights:
            defined &= (hazards.at_risk[state] > 0).any(axis=0)
        return hazards, defined

    def gradient(
        self, sample: Sample, query: Query, weights: Weights, mixture: Mixture
    ) -> dict[Edge, Gradient]:
        found: dict[Edge, Gradient] = {}
        for state in sample.graph.transient:
            keep = seen_in(state, sample, query)[1]
            counts = {h: state_counts(sample, h, weights, own) for h, own in keep.items()}
            found |= through_product(sample, counts, query.start, mixture, [state])
        return found

    def curves(self, sample: Sample, query: Query, weights: Weights) -> Curves:
        values: AtTimes = {}
        status = regular(weights)
        for state in sample.graph.transient:
            hazards, defined = self._subsample(sample, query, weights, state)
            values |= only_if(defined, self._rows(sample, query, hazards, [state]))
            status |= xp.where(defined, hazards.status, 0)
        return Curves(values, status)

    def variance(self, sample: Sample, query: Query, counts: Weights) -> AtTimes:
        values: AtTimes = {}
        for state in sample.graph.transient:
            hazards, defined = self._subsample(sample, query, counts, state)
            values |= only_if(defined, self._variance_rows(sample, query, hazards, [state]))
        return values
