"""What `censored=` and `event_codes=` say about the values of a table's outcome columns."""

import difflib
from collections.abc import Collection, Hashable, Mapping, Sequence

import pandas as pd

from msmjax._base.errors import DataError, listed
from msmjax._data import cells
from msmjax._data.advice import Answer, Question
from msmjax._data.column_names import is_two_faced, suggests_censoring
from msmjax._data.header import folded
from msmjax._data.options import spelled
from msmjax._data.outcomes.column import (
    Column,
    flag_meaning,
    is_censoring_word,
    is_event_word,
    shown,
    word,
)
from msmjax._data.spellings import DEATH, MAYBE_CENSORING
from msmjax._data.table import Table

NOBODY = "cens"
# Whatever their column is called, these mean what they say.
_SPEAKING = DEATH | {"alive", "living", "event"}


class Coding:
    """Made for all the outcome columns of a table at once, since a mark need only occur in one.

    `states` are the values that are known to be states, and so cannot be a mistyped mark.
    """

    def __init__(
        self,
        table: Table,
        columns: Sequence[Column],
        states: Collection[Hashable] = (),
        *,
        has_events: bool = True,
    ) -> None:
        self.table, self.columns = table, columns
        censored = table.option("censored")
        self._codes = table.option("event_codes") if has_events else None
        marks = [cells.label(x) for mark in censored or () for x in self._parts(mark)]
        self.marks = [mark for mark in marks if not pd.isna(mark)]
        self.has_marks = censored is not None
        self.empty_is_mark = len(self.marks) < len(marks)
        # The user has said that every value but the usual words for censoring is a state.
        self.all_are_states = self.has_marks and all(map(is_censoring_word, self.marks))
        self._check_marks(states)
        self._check_codes()

    def _parts(self, mark: Hashable) -> list[Hashable]:
        """The command line gives "alive,lost", but one label may hold a comma too."""
        whole = any(column.called([cells.label(mark)]) for column in self.columns)
        return [*cells.split_list(mark)] if isinstance(mark, str) and not whole else [mark]

    def codes(self, column: Column) -> list[Hashable] | None:
        """The values of `event_codes` that apply to a column."""
        codes = self._codes
        if isinstance(codes, Mapping):
            names = (folded(column.name), folded(column.role))
            codes = next((x for name, x in codes.items() if folded(name) in names), None)
        return None if codes is None else [cells.label(code) for code in codes]

    def events(self, column: Column) -> list[Hashable] | None:
        """The values that `event_codes` makes the column's only events; None if it is silent."""
        if (codes := self.codes(column)) is None:
            return None
        events, marked = column.called(codes), column.called(self.marks)
        if both := [value for value in events if value in marked]:
            raise DataError(
                f"censored= (--censored) and event_codes= (--event-codes) both name {shown(both)} "
                f"in column {column.name!r}. Leave it out of one."
            )
        if not events and len(self.columns) > 1 and _is_ordinary_flag(column, codes):
            return None
        others = column.others(events)
        unnamed = [x for x in others if x not in marked and not is_censoring_word(x)]
        if unnamed and marked:
            raise Question(
                f"{column.describe()}, and neither censored= nor event_codes= names "
                f"{shown(unnamed)}.",
                Answer("if that is censoring", censored=[*self.marks, *unnamed]),
                self.answer(column, "if it is an event", [*events, *unnamed]),
                kind="judgement",
            )
        plain = suggests_censoring(column.name) or all(flag_meaning(x) is False for x in unnamed)
        if len(others) > 1 and not plain:
            self.table.warn(
                f"{column.describe()}. All but the event codes were read as censoring; "
                f"{self.table.call(censored=others)} confirms it."
            )
        return events

    def answer(self, column: Column, when: str, events: Sequence[Hashable]) -> Answer:
        """Sets the codes of one column, without changing what any other means."""
        same = [x for x in self.columns if {*x.values} <= {*column.values} and _alike(x, column)]
        if len(self.columns) == 1 or (len(same) == len(self.columns) and self._codes is None):
            return Answer(when, event_codes=list(events))
        codes = {x.name: own for x in self.columns if x.called(own := self.codes(x) or ())}
        return Answer(when, event_codes=codes | {column.name: list(events)})

    def ask_about_name(self, column: Column) -> None:
        """In CDISC's CNSR 0 is the event, and in the `cens` of many textbooks 1 is."""
        meanings = {x: flag_meaning(x) or flag_meaning(column.numbers[x]) for x in column.values}
        speaks = any(word(x) in _SPEAKING or is_censoring_word(x) for x in column.values)
        told = any(meanings[x] is not None for x in column.called(self.marks))
        if speaks or told or all(meaning is None for meaning in meanings.values()):
            return
        no = [x for x, meaning in meanings.items() if meaning is False] or [0]
        yes = column.others(no) or [1]
        as_it_is = self.answer(column, f"if {listed(yes)} marks the event all the same", yes)
        if suggests_censoring(column.name):
            raise Question(
                f"Column {column.name!r} is named like a censoring flag, but is used as an event "
                "flag, which would swap events and censorings.",
                self.answer(column, f"if {listed(no)} marks the event, as the name suggests", no),
                as_it_is,
                kind="judgement" if is_two_faced(column.name) else "choice",
            )
        if is_two_faced(column.name):
            self.table.warn(
                f"Column {column.name!r} is named like a censoring flag, and {listed(yes)} was "
                f"read as the event. {self.table.call(**as_it_is.options)} confirms it."
            )

    def ask_about_one_and_two(self, column: Column, *others: Answer) -> Question:
        return Question(
            f"Column {column.name!r} is coded 1/2{', with empty cells' * bool(column.empty.any())}"
            ", and either could mean no event.",
            self.answer(column, "if 2 marks the event, as in R's survival package", [2]),
            self.answer(column, "if 1 is yes and 2 is no", [1]),
            *others,
        )

    def _values(self) -> list[Hashable]:
        return list(dict.fromkeys(x for column in self.columns for x in column.values))

    def _described(self) -> str:
        return "; ".join(column.describe() for column in self.columns).replace("; C", "; c")

    def _check_marks(self, states: Collection[Hashable]) -> None:
        found = [x for x in self.marks if any(column.called([x]) for column in self.columns)]
        absent = [x for x in self.marks if x not in found and not is_censoring_word(x)]
        if not absent:
            return
        marked = [x for column in self.columns for x in column.called(found)]
        free = [x for x in self._values() if x not in (*marked, *states)]
        free = [x for x in free if not is_censoring_word(x)]
        likely = _closest(absent, free)
        likely += [x for x in free if word(x) in MAYBE_CENSORING and not found]
        if not found and {*self._values()} == {1, 2}:
            likely += [x for x in free if x == 1]
        open_ = [x for x in free if not is_event_word(x)]
        # 0 is the usual mark, so a table of causes without it most likely has nobody censored.
        if not found and absent != [0]:
            likely += open_
        if likely:
            raise Question(
                f"censored= (--censored) names {shown(absent)}, which does not occur. "
                f"{self._described()}.",
                Answer(f"if {likely[0]!r} means no event", censored=[*found, likely[0]]),
                Answer(f"if {likely[0]!r} is an event", censored=found or NOBODY),
            )
        if not found and len(free) > 1:
            self.table.warn(
                f"{self._described()}, so {spelled('censored', absent)} censors nobody. "
                f"{self.table.call(censored=NOBODY)} confirms that."
            )

    def _check_codes(self) -> None:
        if isinstance(self._codes, Mapping):
            known = {folded(x) for column in self.columns for x in (column.name, column.role)}
            if unknown := [name for name in self._codes if folded(name) not in known]:
                raise DataError(
                    f"event_codes= (--event-codes) names the column {unknown[0]!r}, but the events "
                    f"are in {shown(column.name for column in self.columns)}. Name one of those."
                )
            groups = [[column] for column in self.columns]
        else:
            groups = [list(self.columns)]
        for group in groups:
            if group and (codes := self.codes(group[0])) is not None:
                self._require_codes(group, codes)

    def _require_codes(self, columns: Sequence[Column], codes: list[Hashable]) -> None:
        found = [x for x in codes if any(column.called([x]) for column in columns)]
        absent = [x for x in codes if x not in found]
        for column in columns if absent or not codes else ():
            free = column.others(column.called([*found, *self.marks]))
            likely = _closest(absent, free)
            if not (found and _is_ordinary_flag(column, codes)):
                likely += [x for x in free if is_event_word(x) and not _is_opposite(x, codes)]
            # CNSR has a code for each reason of censoring, so several need not include an event.
            is_reversed = codes == [0] and suggests_censoring(column.name)
            if not found and len(free) > 1 and not is_reversed:
                likely += sorted(free, key=str, reverse=True)
            if likely:
                raise Question(
                    f"event_codes= (--event-codes) names {shown(absent) or 'no value'}, which "
                    f"does not occur. {column.describe()}.",
                    self.answer(column, f"if {likely[0]!r} marks an event", [*found, likely[0]]),
                )


def _alike(first: Column, second: Column) -> bool:
    return suggests_censoring(first.name) == suggests_censoring(second.name)


def _closest(marks: Sequence[Hashable], values: Sequence[Hashable]) -> list[Hashable]:
    texts = {word(value): value for value in values if isinstance(value, str)}
    return [texts[x] for one in marks for x in difflib.get_close_matches(word(one), texts, 1, 0.7)]


def _is_opposite(value: Hashable, codes: Sequence[Hashable]) -> bool:
    """A 1 or a yes is no event where 0, 2 or no is the event."""
    numbers = isinstance(value, int) and all(isinstance(code, int) for code in codes)
    return numbers or any(flag_meaning(code) is False for code in codes)


def _is_ordinary_flag(column: Column, codes: Sequence[Hashable]) -> bool:
    """One file may mix codes of its own with ordinary flags."""
    if any(flag_meaning(value) is None for value in column.values):
        return False
    return len(column.values) != 1 or not _is_opposite(column.values[0], codes)
