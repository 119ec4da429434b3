"""Columns of state labels, numbered against one shared list."""

from collections.abc import Hashable, Sequence

import numpy as np

from msmjax._data import outcomes
from msmjax._data.outcomes.column import Column
from msmjax._data.states import limit_states
from msmjax._data.stays import CENSORED
from msmjax._data.table import RowInts, RowMask, Table


class StateColumns:
    """`found` lists the states in the columns read so far."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.found: list[Hashable] = []

    def occupied(self, role: str) -> RowInts:
        """A column in which every row names a state."""
        column = Column.of(self.table, role)
        marks = column.censoring_words(self.table)
        self.table.refuse_values(column.holds(marks), role, "is not a state", "Name the state.")
        problem = f"Column {column.name!r} is not a state"
        self.table.refuse_missing(column.empty, problem, "Fill in the empty cell if you can.")
        return self._numbered(column, column.values)

    def entered(self, role: str, last: RowMask, *, zero_is_mark: bool) -> RowInts:
        """A column of destinations, read after any column of the states that rows start in."""
        left = list(self.found) or None
        found = outcomes.destinations(self.table, role, left, last, zero_is_mark=zero_is_mark)
        return self._numbered(*found)

    def seen(self, role: str, last: RowMask) -> RowInts:
        """A column of the states that subjects were seen in; CENSORED where it is empty."""
        column = outcomes.seen_states(self.table, role, last)
        return self._numbered(column, column.values)

    def _numbered(self, column: Column, states: Sequence[Hashable]) -> RowInts:
        limit_states(len({*self.found, *states}), f"Column {column.name!r}")
        self.found += [state for state in states if state not in self.found]
        positions = [self.found.index(x) if x in states else CENSORED for x in column.values]
        return np.array([*positions, CENSORED])[column.codes]
