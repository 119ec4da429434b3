"""The regressions that presmoothing fits, and their Kolmogorov-Smirnov check.

Dikta, Kvesic and Schmidt (2006), Journal of the American Statistical Association 101, 521-530.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.module import field
from msmjax._backend.primitives import rows, scan
from msmjax._backend.scans import running_sum
from msmjax._backend.sizes import padded, reserve
from msmjax._base import limits
from msmjax._base.errors import DataError, state_name
from msmjax._core.risk import PerStay
from msmjax._core.sample import Weights
from msmjax._core.statistic import Statistic, Status, Values
from msmjax._data.histories import CENSORED, Histories
from msmjax._data.people import people_of, watched_from
from msmjax._data.stays import closes, opens
from msmjax._estimators.presmoothing import Model, Presmoother, Regression


@dataclass(frozen=True)
class FlagModel:
    """Rows are sorted, so that a seed gives the same replicates for shuffled data."""

    name: str
    kind: Model
    # What is modelled, in words.
    subject: str
    regressor_names: tuple[str, ...]
    # The names of the endings other than censoring.
    outcomes: tuple[str, ...]
    regressors: Float[np.ndarray, "stay regressor"]
    ending: Int[np.ndarray, " stay"]

    def __len__(self) -> int:
        return len(self.ending)


def flag_models(data: Histories) -> list[FlagModel]:
    """m0, m1 and m2 for the illness-death model; on other graphs, one model per state."""
    sample, stays, states = data.ranked, data.stays, data.states
    graph, people = sample.graph, people_of(data).astype(np.int64)[stays.subject]
    if people.sum() > limits.MAX_ROWS:
        raise DataError(
            f"The counts stand for {people.sum():,} stays, and this check takes at most "
            f"{limits.MAX_ROWS:,}. Check a random part of the subjects."
        )
    watched = stays.exit > watched_from(data)[stays.subject]
    moved = stays.target != CENSORED

    def rows(members: np.ndarray, columns: list[np.ndarray], ending: np.ndarray) -> tuple:
        chosen = np.repeat(np.arange(len(people)), people * (members & watched))
        chosen = chosen[np.lexsort([x[chosen] for x in (ending, *columns[::-1])])]
        return np.column_stack(columns)[chosen], ending[chosen].astype(np.int32)

    both, one = [stays.entry, stays.exit], [stays.exit]
    if graph.illness_death and (len(graph.edges) == 3 or sample.sampling != "delayed"):
        healthy, ill, dead = graph.illness_death
        first, event = stays.source == healthy, ("event",)
        texts = [f"leaving {state_name(states[h])}" for h in (healthy, ill)]
        models = [
            FlagModel("m0", "m0", texts[0], ("Z",), event, *rows(first, one, moved)),
            FlagModel("m1", "m1", texts[1], ("Z", "T"), event, *rows(~first, both, moved)),
        ]
        if len(graph.edges) == 3 and sample.sampling == "complete":
            last = closes(opens(stays.subject))
            text = f"reaching {state_name(states[dead])} without {state_name(states[ill])}"
            table = rows(first & last, one, stays.target == dead)
            models.append(FlagModel("m2", "m2", text, ("T",), event, *table))
        return models

    def in_state(state: int) -> FlagModel:
        targets = graph.destinations(state)
        ending = sum((k * (stays.target == j) for k, j in enumerate(targets, 1)), 0 * moved)
        entry_varies = bool(graph.origins(state)) or sample.sampling == "delayed"
        name, about = f"state {states[state]}", f"leaving {state_name(states[state])}"
        regressors = ("entry", "exit") if entry_varies else ("exit",)
        table = rows(stays.source == state, both if entry_varies else one, ending)
        outcomes = tuple(f"to {states[j]}" for j in targets)
        return FlagModel(name, "stay", about, regressors, outcomes, *table)

    return [in_state(state) for state in graph.transient]


def _orthants(regressors: np.ndarray, capacity: int) -> Int[Array, "level 3 stay"]:
    """The rows at or below each row in every regressor, as one run in each of a few orderings.

    A level is an ordering, and where each run starts and stops. Rows are sorted by their first
    regressor.

    The rows up to any one split into blocks whose sizes are the bits of their number. Sorted by
    the second regressor, the wanted part of each block is a run: n log n indices in all.
    """
    size = len(regressors)
    up_to = np.searchsorted(regressors[:, 0], regressors[:, 0], side="right")
    levels = [(np.arange(size), 0 * up_to, up_to)]
    if regressors.shape[1] == 2:
        rank, levels = np.unique(regressors[:, 1], return_inverse=True)[1], []
        for bit in range(capacity.bit_length()):
            keys = (np.arange(size) >> bit) * size + rank
            order, block = np.argsort(keys, kind="stable"), (up_to >> bit) - 1
            stop = np.searchsorted(keys[order], block * size + rank, side="right")
            used = up_to >> bit & 1
            levels.append((order, used * (block << bit), used * stop))
    return padded(np.array(levels, np.int32).T, capacity).T


class Copies(NamedTuple):
    """A model's rows, once for each ending, of which the first is a censoring.

    Presmoothers take one response and many weights, so a replicate's weights pick the copy that
    it drew.
    """

    regressors: Float[Array, "stay regressor"]
    orthants: Int[Array, "level 3 stay"]
    # The usual weight of each copy; 0 for padding.
    share: Float[Array, "ending stay"]

    @staticmethod
    def of(model: FlagModel, fitted: Float[Array, "destination stay"]) -> "Copies":
        (capacity,) = reserve("flag model", [len(model)])
        share = padded(np.vstack([np.abs(1 - fitted.sum(axis=0)), fitted]).T, capacity).T
        orthants = _orthants(model.regressors, capacity)
        return Copies(padded(model.regressors, capacity), orthants, share)


class ModelCheck(Statistic[Copies]):
    """The largest cumulated residual of any destination, over the root of the number of rows."""

    presmoother: Presmoother
    model: Model = field(static=True)

    def fit(
        self, data: Copies, weights: Weights
    ) -> tuple[Float[Array, "destination stay replicate"], Status]:
        copies, size = data.share.shape
        response = xp.repeat(xp.arange(copies, dtype=xp.int32), size)
        regressors = xp.tile(data.regressors, (copies, 1))
        problem = Regression(regressors, response, weights, data.share.ravel(), self.model)
        fitted, status = self.presmoother.fit_endings(problem, copies - 1)
        drawn = xp.where(weights[None] > 0, xp.stack(fitted), 0)
        return drawn.reshape(copies - 1, copies, size, -1).sum(axis=1), status

    def values(self, data: Copies, weights: Weights) -> Values:
        (fitted, status), drawn = self.fit(data, weights), weights.reshape(*data.share.shape, -1)
        residuals = xp.moveaxis(drawn[1:] - fitted, 0, 1).reshape(drawn.shape[1], -1)

        def add(total: PerStay, level: Array) -> tuple[PerStay, None]:
            before = xp.pad(running_sum(rows(residuals, level[0])), ((1, 0), (0, 0)))
            return total + rows(before, level[2]) - rows(before, level[1]), None

        sums = scan(add, xp.zeros_like(residuals), data.orthants)[0]
        largest = xp.abs(sums).max(axis=0).reshape(len(fitted), -1).max(axis=0, keepdims=True)
        return Values([largest / xp.sqrt(data.share.any(axis=0).sum(dtype=float))], status)
