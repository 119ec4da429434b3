"""For a table that fits no layout: which columns might have which roles.

A guess is never acted on. It is tried, and offered to the user if it works.
"""

import re
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property

from msmjax._base.errors import listed
from msmjax._data import cells, column_names
from msmjax._data.column_names import flag_stem, time_stem, words
from msmjax._data.dates import holds_dates
from msmjax._data.header import folded
from msmjax._data.outcomes import as_flag
from msmjax._data.subjects import id_candidates
from msmjax._data.table import Table

Name = Hashable
Columns = dict[str, Name | None]
# Each guess, after the clause that says when it is right.
Shapes = Iterator[tuple[str, Columns]]

_START = r"(?:t|time|date)? ?(?:start|begin|entry|in|admit|adm|admission) ?(?:time|date)?|t0|time0"
_STOP = r"(?:t|time|date)? ?(?:stop|end|exit|out|disch|discharge) ?(?:time|date)?"
_TIME = (
    r"(?:fu|follow ?up|surv|survival|visit|obs)? ?(?:time|date|days?|weeks?|months?|years?|t)"
    r"|duration|tte"
)
_STATE = r"(?:current )?(?:state|stage|grade|location|ward|(?:care ?)?unit)"
_OUTCOME = r"(?:fu|vital|final)? ?(?:status|stat|event|outcome|cause|failure|fail|d|e|delta)"
_MOST_OUTCOMES = 20


def guesses(table: Table) -> Shapes:
    """From the most particular shape to the least."""
    found = _Candidates(table)
    for shape in (_endpoints, _periods, _visits, _wide, _time_and_cause):
        for when, columns in shape(found):
            given: Columns = {
                role: name
                for role, name in columns.items()
                if name is not None and not (table.has(role) and table.peek(role).name == name)
            }
            if given:
                yield when, given


class _Candidates:
    def __init__(self, table: Table) -> None:
        self.table = table
        taken = table.positions(table.mapped)
        unique = [at for at, x in enumerate(table.names) if table.names.count(x) == 1]
        self.free = {table.names[at]: table.at(at) for at in unique if at not in taken}

    def find(
        self, roles: tuple[str, ...], pattern: str, suits: Callable[[Name], bool] = bool
    ) -> list[Name]:
        """The column that has one of the roles; else those whose names and values suit."""
        if own := [self.table.peek(role).name for role in roles if self.table.has(role)]:
            return own[:1]
        return [x for x in self.free if re.fullmatch(pattern, " ".join(words(x))) and suits(x)]

    def is_time(self, name: Name) -> bool:
        if cells.is_numeric(column := self.free[name]):
            values = cells.floats(column)
            is_calendar_year = words(name) == ["year"] and not (values < 1800).any()
            return not (values < 0).any() and not is_calendar_year
        return column.dtype.kind == "m" or holds_dates(column)

    def has_few_values(self, name: Name) -> bool:
        return len(cells.distinct(self.free[name])[1]) <= _MOST_OUTCOMES

    @cached_property
    def flags(self) -> list[Name]:
        timeless = (name for name in self.free if time_stem(name) is None)
        return [name for name in timeless if as_flag(self.free[name]) is not None]

    def ids(self, *, repeated: bool) -> list[Name]:
        table = self.table
        names = [table.peek("id").name] if table.has("id") else id_candidates(table)
        return [x for x in names if table.frame[x].duplicated().any() == repeated]

    @cached_property
    def times(self) -> list[Name]:
        """Plain names such as `time` first, then those such as `rfstime`."""
        plain = self.find(("tstop", "time"), _TIME, self.is_time)
        plain.sort(key=lambda name: "time" not in folded(name))
        named = [x for x in self.free if time_stem(x) is not None and self.is_time(x)]
        named += [x for x in self.free if column_names.suggests_last_seen(x) and self.is_time(x)]
        return list(dict.fromkeys([*plain, *named]))

    @cached_property
    def outcomes(self) -> list[Name]:
        plain = self.find(("event", "status"), _OUTCOME, self.has_few_values)
        fatal = [x for x in self.flags if column_names.suggests_death(x)]
        return list(dict.fromkeys([*plain, *fatal, *(x for x in self.flags if flag_stem(x) == "")]))


def _endpoints(found: _Candidates) -> Shapes:
    kinds = [name for name in found.free if column_names.suggests_endpoint(name)]
    for subject in found.ids(repeated=True) if kinds and found.times and found.outcomes else ():
        columns = {"endpoint": kinds[0], "time": found.times[0], "status": found.outcomes[0]}
        yield f"if each row is the endpoint that {kinds[0]!r} names", {"id": subject, **columns}


def _periods(found: _Candidates) -> Shapes:
    starts = found.find(("entry", "tstart"), _START, found.is_time)[:1]
    stops = found.find(("exit", "tstop"), _STOP, found.is_time)[:1]
    sources = found.find(("from",), "from ?(?:state)?|state from|source")
    targets = found.find(("to",), "to ?(?:state)?|state to|target|destination")
    for subject in [*found.ids(repeated=True), *found.ids(repeated=False), None]:
        if subject and sources and targets and (ends := stops or found.times):
            times = {"entry": starts[0], "exit": ends[0]} if starts else {"time": ends[0]}
            states = {"from": sources[0], "to": targets[0]}
            yield "if each row is a stay", {"id": subject, **times, **states}
        if not (starts and (ends := stops or found.find(("time",), _TIME, found.is_time))):
            continue
        for state in found.find(("state",), _STATE, found.has_few_values) if subject else ():
            if not found.outcomes:
                times = {"entry": starts[0], "exit": ends[0]}
                stay = {"id": subject, **times, "state": state}
                yield f"if each row is a stay in {state!r}", stay
        for event in found.outcomes[:1]:
            when = f"if each row is a period that ends with {event!r}"
            yield when, {"id": subject, "tstart": starts[0], "tstop": ends[0], "event": event}


def _visits(found: _Candidates) -> Shapes:
    states = found.find(("state",), _STATE, found.has_few_values)
    times = found.times or found.find((), "age", found.is_time)
    for subject in found.ids(repeated=True) if states and times else ():
        columns = {"id": subject, "time": times[0], "state": states[0]}
        yield "if each row is a visit at which the state was seen", columns


def _wide(found: _Candidates) -> Shapes:
    ends = [x for x in found.times if column_names.suggests_last_seen(x)]
    pairs = _pairs(found, [x for x in found.times if x not in ends])
    columns: Columns = {"id": next(iter(found.ids(repeated=False)), None)}
    for state, (time, flag) in pairs.items():
        if folded(time) not in (f"{folded(state)}{x}date" for x in "_. "):
            columns[f"{state}_time"] = time
        columns[f"{state}_status"] = flag
    if len(pairs) > 1 or (pairs and ends):
        if any(
            f"{state}_time" in columns and not found.table.has(f"{state}_time") for state in pairs
        ):
            columns |= {f"{state}_time": time for state, (time, _) in pairs.items()}
        when = f"if the events are {listed(list(pairs), 20)}"
        if len(pairs) > 3:
            when += " and any can follow another (otherwise list the moves in transitions=)"
        yield when, columns | {"follow_up": ends[0] if ends else None}


def _pairs(found: _Candidates, times: list[Name]) -> dict[str, tuple[Name, Name | None]]:
    """Each state's time and flag: prtime with prstat, rec with rec.s, rtime with recur."""
    pairs: dict[str, tuple[Name, Name | None]] = {}
    stems = {name: time_stem(name) or "" for name in times}
    flags = {name: flag_stem(name) for name in found.flags}
    for name in found.free:
        stem = " ".join(words(name))
        if stem in flags.values() and name not in (*flags, *stems) and found.is_time(name):
            stems[name] = stem
    tests: list[Callable[[str, Name], bool]] = [
        lambda stem, flag: bool(stem) and stem in (flags[flag], " ".join(words(flag))),
        lambda stem, flag: bool(stem) and column_names.suggests_flag_of(flag, stem),
        lambda stem, flag: len(stem) == 1 and column_names.names_event(flag, starting=stem),
        lambda stem, flag: (
            bool(re.fullmatch(_TIME, f"{stem} time".strip())) and flag in found.outcomes
        ),
    ]
    for test in tests:
        for time, stem in list(stems.items()):
            if (flag := next((x for x in flags if test(stem, x)), None)) is not None:
                own = flags.pop(flag)
                bare = " ".join(words(flag)) if own is None else own
                state = stem if len(stem) > 2 and test is not tests[-1] else bare or stem or "event"
                pairs[state.replace(" ", "_")] = time, flag
                del stems[time]
    for time, stem in stems.items():
        # A time with gaps and no flag is that of an event which only some had.
        column = found.free.get(time)
        if stem and column is not None and cells.has_time(column).mean() < 0.9:
            pairs[stem.replace(" ", "_")] = time, None
    order = list(found.table.names)
    ranks = {x: (column_names.suggests_death(x), order.index(pairs[x][0])) for x in pairs}
    return {state: pairs[state] for state in sorted(pairs, key=ranks.__getitem__)}


def _time_and_cause(found: _Candidates) -> Shapes:
    if found.ids(repeated=True) and not found.ids(repeated=False):
        return
    pairs = [pair for pair in _pairs(found, found.times).values() if pair[1] is not None]
    plain = [(time, event) for time in found.times[:1] for event in found.outcomes[:1]]
    for time, event in dict.fromkeys([*pairs[:1], *plain]):
        columns = {"id": next(iter(found.ids(repeated=False)), None), "tstop": time, "event": event}
        yield f"if {time!r} is each subject's time and {event!r} says how it ended", columns
