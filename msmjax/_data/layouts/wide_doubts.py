"""A time without a flag in a wide table: is it a state's, and is its flag under another name?"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from msmjax._base.errors import counted, listed
from msmjax._data import cells, column_names
from msmjax._data.advice import Answer, Question
from msmjax._data.dates import holds_dates
from msmjax._data.header import folded
from msmjax._data.layouts.entries import EntryTimes
from msmjax._data.layouts.wide_columns import StateRoles, follow_up_role
from msmjax._data.outcomes import as_flag
from msmjax._data.table import Table


def doubt_names(table: Table, states: Sequence[Hashable], columns: Sequence[StateRoles]) -> None:
    """What can be seen before the times are read, which might fail for a covariate."""
    for column in _flagless(table, columns):
        has_time = cells.has_time(table.peek(column.time))
        for name, flag in _spare_flags(table, columns, column.state):
            marks, known = flag == 1, ~np.isnan(flag)
            if not np.array_equal(marks, has_time) and not np.array_equal(known & ~marks, has_time):
                raise _ask_about_flag(table, column, name, "is named like its flag")
    unsure = _unconfirmed(table, columns)
    for column in unsure:
        name = table.peek(column.time).name
        if column_names.suggests_last_seen(name) and not follow_up_role(table):
            raise Question(
                f"Column {name!r} has no flag, and is named like the end of follow-up.",
                Answer(
                    f"if {name!r} is when each subject was last seen", columns={"follow_up": name}
                ),
                Answer(
                    "if it is the time of entry to a state", states=list(states), is_unlikely=True
                ),
            )
    reasons = {column: _reason(table, column, columns) for column in unsure}
    if doubtful := {column: reason for column, reason in reasons.items() if reason}:
        raise _ask_about_states(table, states, columns, doubtful)


def doubt_values(table: Table, entries: EntryTimes, columns: Sequence[StateRoles]) -> None:
    """What the times show."""
    if not (flagless := _flagless(table, columns)):
        return
    time, seen = entries.time, entries.seen
    fatal = np.array([*map(column_names.suggests_death, entries.kinds), False])
    last_alive = np.fmax.reduce(np.where(seen, np.nan, time))
    end = np.fmax.reduce(np.where(seen & ~fatal[:, None], np.nan, time))
    unsure = [x for x in _unconfirmed(table, columns) if not column_names.names_event(x.state)]
    for column in flagless:
        line = columns.index(column)
        if not fatal[line]:
            _doubt_times_at_the_end(table, columns, column, time[line], end, last_alive)
        late = time[line] > end
        if column in unsure and late.any() and table.options.short_follow_up is None:
            reason = f"lies beyond the end of follow-up in {table.rows(late)}"
            raise _ask_about_states(table, entries.states, columns, {column: reason})
    if unsure:
        table.warn(
            f"Column {listed([table.name(column.time) for column in unsure])} has no flag, and "
            f"was read as the time of entry to a state; {table.call(states=entries.states)} "
            "confirms it. If it is a covariate, use "
            f"{table.call(states=_without(entries.states, columns, unsure))}."
        )


def _doubt_times_at_the_end(
    table: Table,
    columns: Sequence[StateRoles],
    column: StateRoles,
    time: np.ndarray,
    end: np.ndarray,
    last_alive: np.ndarray,
) -> None:
    """Times that repeat the end of follow-up are those of subjects who had no event."""
    if (at_end := time == end).sum() < 2:
        return
    for name, flag in _spare_flags(table, columns):
        for event in (1, 0):
            no_event = (flag == 1 - event) & ~np.isnan(time)
            agrees = (flag[time < end] == event).all() and not np.isnan(time[flag == event]).any()
            if agrees and no_event.sum() > 1 and at_end[no_event].all() and (time < end).any():
                raise _ask_about_flag(table, column, name, "behaves like its flag")
    last_day = at_end & (time == last_alive)
    if last_day.sum() > max(1, (end == last_alive).sum() / 4):
        table.warn(
            f"Column {table.name(column.time)} has no flag, so each time in it was read as an "
            f"event, but for {counted(int(last_day.sum()), 'subject')} it is the end of follow-up. "
            "Add the flag, or empty the cells of those who had no event."
        )


def _flagless(table: Table, columns: Sequence[StateRoles]) -> list[StateRoles]:
    """Without those of which `columns=` says that they have no flag."""
    return [x for x in columns if not x.flag and f"{folded(x.state)}_status" not in table.mapped]


def _unconfirmed(table: Table, columns: Sequence[StateRoles]) -> list[StateRoles]:
    """The flagless times that no option calls a state's."""
    if table.options.states is not None or table.options.transitions is not None:
        return []
    return [column for column in columns if not column.flag and column.time not in table.mapped]


def _spare_flags(
    table: Table, columns: Sequence[StateRoles], named_after: Hashable | None = None
) -> Iterator[tuple[Hashable, np.ndarray]]:
    roles = [role for column in columns for role in column[1:] if role]
    taken = table.positions([*roles, *table.mapped, "id", "count", "weight"])
    for at, name in enumerate(table.names):
        named = named_after is None or column_names.suggests_flag_of(name, named_after)
        if at not in taken and named and (flag := as_flag(table.at(at))) is not None:
            yield name, flag


def _reason(table: Table, column: StateRoles, columns: Sequence[StateRoles]) -> str | None:
    """Why a column that is merely called ..._time or ..._date may well not be a state's."""
    values = table.peek(column.time)
    filled = cells.has_time(values)
    if filled.all():
        return "has no empty cell"
    if any(other.time in table.mapped for other in columns):
        return "is not in columns= (--columns) as other times are"
    if column_names.names_event(column.state):
        return None
    if holds_dates(values):
        is_birth = {"birth", "dob"} & {*column_names.words(values.name)}
        return "is a date of birth" if is_birth else None
    signs = {
        "is named like a duration": column_names.suggests_duration(column.state),
        "is filled for most subjects": filled.mean() > 2 / 3,
        "stands beside times that have flags": sum(bool(other.flag) for other in columns) > 1,
    }
    found = [sign for sign, holds in signs.items() if holds]
    return found[0] if len(found) > 1 else None


def _without(
    states: Sequence[Hashable], columns: Sequence[StateRoles], left_out: Sequence[StateRoles]
) -> list[Hashable]:
    return [states[0], *(x for x, c in zip(states[1:], columns, strict=True) if c not in left_out)]


def _ask_about_flag(table: Table, column: StateRoles, name: Hashable, why: str) -> Question:
    role = f"{column.state}_status"
    return Question(
        f"Column {table.name(column.time)} has no flag, so each time in it would count as an "
        f"event, but column {name!r} {why}.",
        Answer(f"if {name!r} is the flag of {column.state}", columns={role: name}),
        Answer(f"if {name!r} is a covariate", columns={role: None}),
    )


def _ask_about_states(
    table: Table,
    states: Sequence[Hashable],
    columns: Sequence[StateRoles],
    doubtful: dict[StateRoles, str],
) -> Question:
    first, reason = next(iter(doubtful.items()))
    covariates = [column for column in doubtful if not column_names.names_event(column.state)]
    each = "it" if len(doubtful) == 1 else "each"
    when = f"if {each} is the time of entry to a state"
    answers = [Answer(when, states=list(states), is_unlikely=0 < len(covariates) < len(columns))]
    left_out = covariates or list(doubtful)
    if len(left_out) < len(columns):
        names = listed([table.name(column.time) for column in left_out])
        when = f"if {names} {'is no state' if len(left_out) == 1 else 'are no states'}"
        answer = Answer(when, states=_without(states, columns, left_out))
        answers.insert(0 if covariates else 1, answer)
    return Question(
        f"Column {table.name(first.time)} has no flag and {reason}, so it could be a state or a "
        "covariate. List the states.",
        *answers,
    )
