"""Columns of state labels, numbered against one shared list."""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Int

from msmjax._errors import DataError, DataWarning, warn
from msmjax._tables import cells
from msmjax._tables.options import spelled
from msmjax._tables.spellings import CENSORING, MAYBE_CENSORING, MISSING_NUMBER
from msmjax._tables.states import given_states, limit_states
from msmjax._tables.stays import CENSORED
from msmjax._tables.table import Table


class StateColumns:
    """`found` lists the states in the columns read so far."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.found: list[Hashable] = []
        self.declared = given_states(table.options) or []

    def occupied(self, role: str, censored: Hashable | None = None) -> Int[np.ndarray, "row"]:
        """A column in which every row names a state."""
        states = self.reached(role, censored)
        self.table.refuse_values(
            states == CENSORED, role, "is not a state", "Name the state, or remove the row."
        )
        return states

    def reached(self, role: str, censored: Hashable | None) -> Int[np.ndarray, "row"]:
        """A column in which an empty cell, a usual word or `censored` means no move."""
        codes, labels = cells.labels(self.table.take(role, labelled=True))
        mark = cells.label(censored)
        states = [x for x in labels if x != mark and not self._is_no_state(x)]
        limit_states(len({*self.found, *states}), f"Column {self.table.name(role)}")
        self.found += [state for state in states if state not in self.found]
        positions = [self.found.index(x) if x in states else CENSORED for x in labels]
        return np.array([*positions, CENSORED])[codes]

    def _is_no_state(self, label: Hashable) -> bool:
        word = str(label).lower()
        is_dash = word in MISSING_NUMBER and not word.isalpha()
        return (word.rstrip(".") in CENSORING or is_dash) and label not in self.declared

    def destinations(self, role: str) -> Int[np.ndarray, "row"]:
        """The `to` column, after `from`. A 0 or "none" that nobody leaves may mean censoring."""
        options, left = self.table.options, list(self.found)
        targets = self.reached(role, options.censored)
        settled = [*left, *self.declared, *map(cells.label, options.absorbing or ())]
        unsettled = [state for state in self.found if state not in settled]
        if not unsettled or (targets == CENSORED).any():
            return targets
        if options.censored is not None and str(options.censored).lower() not in CENSORING:
            warn(
                f"Column {self.table.name(role)} never holds {options.censored!r}, so "
                f"{spelled('censored', options.censored)} censors nobody. Check its spelling.",
                DataWarning,
            )
        elif options.censored is None:
            for state in unsettled:
                if str(state).lower() in MAYBE_CENSORING:
                    raise DataError(
                        f"In column {self.table.name(role)}, {state!r} could mean censoring or be "
                        f"a state. Use {spelled('censored', state)}, or "
                        f"{spelled('censored', 'cens')} if it is a state."
                    )
        return targets
