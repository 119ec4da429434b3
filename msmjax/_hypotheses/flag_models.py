"""The regressions that presmoothing fits, as plain tables with a row per person."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from msmjax._base import limits
from msmjax._base.errors import DataError, state_name
from msmjax._data.histories import CENSORED, Histories
from msmjax._data.people import people_of
from msmjax._estimators.presmoothing import Model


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
    sample, stays, states = data.sample, data.stays, data.states
    graph, people = sample.graph, people_of(data).astype(np.int64)[stays.subject]
    if people.sum() > limits.MAX_ROWS:
        raise DataError(
            f"The counts stand for {people.sum():,} stays, and this check takes at most "
            f"{limits.MAX_ROWS:,}. Check a random part of the subjects."
        )
    recruited = np.asarray(sample.grid)[np.asarray(sample.recruited_slot)]
    watched = stays.exit > recruited[stays.subject]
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
            last = np.diff(stays.subject, append=-1) != 0
            text = f"reaching {state_name(states[dead])} without {state_name(states[ill])}"
            table = rows(first & last, one, stays.target == dead)
            models.append(FlagModel("m2", "m2", text, ("T",), event, *table))
        return models

    def in_state(state: int) -> FlagModel:
        targets = graph.destinations(state)
        ending = sum((k * (stays.target == j) for k, j in enumerate(targets, 1)), 0 * moved)
        entry_varies = bool(graph.origins(state)) or sample.sampling == "delayed"
        return FlagModel(
            f"state {states[state]}",
            "stay",
            f"leaving {state_name(states[state])}",
            ("entry", "exit") if entry_varies else ("exit",),
            tuple(f"to {states[j]}" for j in targets),
            *rows(stays.source == state, both if entry_varies else one, ending),
        )

    return [in_state(state) for state in graph.transient]
