"""Columns that say whether an event happened."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from msmjax._base.errors import DataError
from msmjax._data import cells
from msmjax._data.advice import Answer, Question
from msmjax._data.column_names import is_two_faced, suggests_censoring
from msmjax._data.outcomes.coding import Coding
from msmjax._data.outcomes.column import Column, flag_meaning, is_event_word, shown, word
from msmjax._data.spellings import MAYBE_CENSORING, MISSING_NUMBER
from msmjax._data.table import RowFloats, RowMask, Table

_MOST_CODES = 10


def flags(
    table: Table, roles: Sequence[str], *, may_be_empty: Mapping[str, RowMask] | None = None
) -> list[RowMask]:
    """Whether each event was seen, for all of a table's flags. An allowed empty cell is False."""
    if not roles:
        return []
    if (plain := _ones_and_zeros(table, roles)) is not None:
        return plain
    columns = [Column.of(table, role, is_flag=True) for role in roles]
    coding, found = Coding(table, columns), []
    for column in columns:
        events = coding.events(column)
        events = _by_convention(coding, column) if events is None else events
        empty = column.empty & ~(may_be_empty or {}).get(column.role, np.False_)
        if not coding.empty_is_mark:
            cells.require_filled(table, column.role, empty)
        _record(table, column.role, events, column.others(events))
        found.append(column.holds(events))
    return found


def _record(table: Table, role: str, events: list[Hashable], others: list[Hashable]) -> None:
    parts = {"event": events, "no event": others}
    meanings = (f"{meaning}: {shown(sorted(x, key=str))}" for meaning, x in parts.items() if x)
    table.meanings[table.position(role)] = "; ".join(meanings)


def _ones_and_zeros(table: Table, roles: Sequence[str]) -> list[RowMask] | None:
    """The usual case, which needs no look at distinct values."""
    if table.option("censored") is not None or table.option("event_codes") is not None:
        return None
    found = []
    for role in roles:
        column = table.peek(role)
        doubtful = suggests_censoring(column.name) or is_two_faced(column.name)
        if doubtful or not cells.is_numeric(column):
            return None
        values = column.values if isinstance(column.dtype, np.dtype) else cells.floats(column)
        if not ((seen := values == 1) | (values == 0)).all():
            return None
        table.take(role)
        _record(table, role, [1] * bool(seen.any()), [0] * (not seen.all()))
        found.append(seen)
    return found


def _by_convention(coding: Coding, column: Column) -> list[Hashable]:
    """The events of a column for which there are no event codes."""
    # Value labels count where they say which code is the event, and otherwise the codes do.
    labelled = all(flag_meaning(value) is not None for value in column.values)
    key = {value: value for value in column.values} if labelled else column.numbers
    coding.ask_about_name(column)
    if marked := column.called(coding.marks):
        rest = column.others(marked)
        # With censored="lost", "alive" is still no event; with censored=1, 0 is the event.
        if not any(flag_meaning(key[value]) for value in marked):
            rest = [value for value in rest if flag_meaning(key[value]) is not False]
        if len(rest) > 1 and not all(map(is_event_word, rest)):
            confirmed = coding.answer(column, "", rest).options
            coding.table.warn(
                f"{column.describe()}. Each of {shown(rest)} was read as the event; "
                f"{coding.table.call(**confirmed)} confirms it."
            )
        return rest
    if {*key.values()} in ({1, 2}, {2}):
        raise coding.ask_about_one_and_two(column)
    if unknown := [value for value in column.values if flag_meaning(key[value]) is None]:
        raise _not_a_flag(coding, column, unknown)
    return [value for value in column.values if flag_meaning(key[value])]


def _not_a_flag(coding: Coding, column: Column, unknown: list[Hashable]) -> DataError:
    fault = coding.table.fault_in_values(column.holds(unknown), column.role, "is not a flag")
    problem = f"{fault} Use 1/0, TRUE/FALSE or yes/no there, or say what the codes mean."
    if len(column.values) > _MOST_CODES:
        return DataError(problem)
    sure = [value for value in column.values if is_event_word(value)]
    open_ = [x for x in unknown if x not in sure and word(x) not in MAYBE_CENSORING]
    choices = [sure, [*sure, *open_]] if sure else [[value] for value in open_]
    answers: list[Answer] = [
        coding.answer(column, f"if {shown(events)} and nothing else marks the event", events)
        for at, events in enumerate(choices)
        if events not in choices[:at]
    ]
    return Question(problem, *answers, kind="judgement" if len(answers) == 2 else "choice")


def as_flag(column: pd.Series) -> RowFloats | None:
    """For guesses: 1, 0 or NaN in each row, if the column could be a flag. 1/2 gives 0/1."""
    if column.dtype.kind in "Mm" or len(cells.factorize(column.iloc[:200])[1]) > _MOST_CODES:
        return None
    codes, found = cells.labels(column)
    values = [value for value in found if word(value) not in MISSING_NUMBER]
    if {*values} == {1, 2}:
        meanings: dict[Hashable, bool | None] = {1: False, 2: True}
    else:
        meanings = {value: flag_meaning(value) for value in values}
    if not values or None in meanings.values():
        return None
    return np.array([*(meanings.get(value, np.nan) for value in found), np.nan], float)[codes]
