"""The distinct values of a column of flags or states."""

import re
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmjax._base.errors import listed
from msmjax._data import cells
from msmjax._data.spellings import CENSORING, EVENTS, FLAGS, MISSING_NUMBER
from msmjax._data.states import given_states
from msmjax._data.table import RowInts, RowMask, Table

_NUMBERED = re.compile(r"([01]) ?:.+")


def word(value: Hashable) -> str:
    return str(value).lower()


def flag_meaning(value: Hashable) -> bool | None:
    """What a value says as a flag, such as yes, 0 or cBioPortal's 1:DECEASED."""
    numbered = _NUMBERED.fullmatch(word(value))
    return FLAGS.get(numbered[1] if numbered else word(value))


def is_event_word(value: Hashable) -> bool:
    return flag_meaning(value) is True or word(value) in EVENTS


def is_censoring_word(value: Hashable) -> bool:
    return word(value).rstrip(".") in CENSORING


def shown(values: Iterable[Hashable]) -> str:
    return listed([repr(value) for value in values], 10)


@dataclass(frozen=True, eq=False)
class Column:
    role: str
    # As the user's table has it.
    name: Hashable
    # Each row's position in `values`; -1 where the cell is empty.
    codes: RowInts
    values: list[Hashable]
    # The number behind each value label of SPSS or Stata; otherwise the value itself.
    numbers: dict[Hashable, Hashable]

    @staticmethod
    def of(table: Table, role: str, *, is_flag: bool = False) -> "Column":
        """Among flags, words such as "unknown" are empty cells; among states, only dashes are."""
        series, declared = table.take(role, labelled=True), table.options.states or ()
        codes, found = cells.labels(series)
        named = {cells.label(x) for x in (*declared, *(table.options.censored or ()))}
        values = [
            x
            for x in found
            if word(x) not in MISSING_NUMBER or x in named or (word(x).isalpha() and not is_flag)
        ]
        if len(values) < len(found):
            position = {value: at for at, value in enumerate(values)}
            codes = np.array([*(position.get(x, -1) for x in found), -1])[codes]
        numbers = {value: value for value in values}
        if series.name in table.codes:
            behind = pd.Series(table.take(role).to_numpy()).groupby(codes).first()
            numbers = {value: cells.label(behind[at]) for at, value in enumerate(values)}
        return Column(role, series.name, codes, values, numbers)

    @property
    def empty(self) -> RowMask:
        return self.codes < 0

    def holds(self, values: Collection[Hashable]) -> RowMask:
        return np.array([*(value in values for value in self.values), False])[self.codes]

    def others(self, values: Collection[Hashable]) -> list[Hashable]:
        return [value for value in self.values if value not in values]

    def censoring_words(self, table: Table) -> list[Hashable]:
        """The usual words for censoring, other than those that `states=` lists."""
        declared = given_states(table.options) or []
        return [x for x in self.values if is_censoring_word(x) and x not in declared]

    def called(self, marks: Iterable[Hashable]) -> list[Hashable]:
        """The values that these marks name: exactly, or else in other case or by their number."""
        found: list[Hashable] = []
        for mark in marks:
            alike = [x for x in self.values if word(mark) in (word(x), word(self.numbers[x]))]
            found += [mark] if mark in self.values else alike
        return [value for value in self.values if value in found]

    def describe(self) -> str:
        values = shown(sorted(self.values, key=str)) or "nothing"
        return f"Column {self.name!r} holds {values}{' and empty cells' * bool(self.empty.any())}"
