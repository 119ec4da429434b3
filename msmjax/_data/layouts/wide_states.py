"""Which of the events that a table offers are states, in which order and under which names."""

from collections.abc import Collection, Hashable, Sequence

from msmjax._base.errors import DataError, listed
from msmjax._data.advice import Answer, Question
from msmjax._data.cells import label
from msmjax._data.header import folded
from msmjax._data.spellings import ENDPOINTS, OVERALL_SURVIVAL, PROGRESSION
from msmjax._data.states import given_states, limit_states, starting_state
from msmjax._data.table import Table


def chosen_states(
    table: Table, offered: Sequence[Hashable], required: Collection[Hashable] = ()
) -> tuple[tuple[Hashable, ...], list[int]]:
    """All the states, and for those after the first their positions in `offered`."""
    limit_states(len(offered) + 1, "The table")
    keys = [folded(state) for state in offered]
    given = given_states(table.options) or _from_transitions(table, keys)
    if given is None:
        if len({*keys} & {*ENDPOINTS} - {OVERALL_SURVIVAL}) > 1 or {"dss", "os"} <= {*keys}:
            raise ask_for_endpoints(table, offered)
        return (starting_state(offered, table.options), *offered), list(range(len(offered)))
    chosen = [keys.index(folded(state)) for state in given[1:] if folded(state) in keys]
    if not chosen and len(given) == len(offered) + 1 and (order := _natural_order(offered)):
        return tuple(given), order
    left_out = [x for at, x in enumerate(offered) if x in required and at not in chosen]
    if len(chosen) < max(len(given) - 1, 1) or folded(given[0]) in keys or left_out:
        start = "start" if not given or folded(given[0]) in keys else given[0]
        kept = [offered[at] for at in chosen] + left_out
        complete = len(chosen) == len(given) - 1 and chosen
        if len(chosen) == len(given) - 1 and given and folded(given[0]) in keys:
            kept = list(dict.fromkeys([offered[keys.index(folded(given[0]))], *kept]))
        raise Question(
            "states= (--states) lists a name for the starting state, and then states that the "
            f"table has times for: {listed([repr(state) for state in offered], 20)}.",
            Answer("if those are the states", states=[start, *(kept if complete else offered)]),
        )
    return tuple(given), chosen


def _from_transitions(table: Table, keys: list[str]) -> list[Hashable] | None:
    if table.options.transitions is None:
        return None
    ends = [label(end) for move in table.options.moves for end in move]
    named = list({folded(end): end for end in reversed(ends)}.values())[::-1]
    without_times = [state for state in named if folded(state) not in keys]
    if len(without_times) != 1:
        raise DataError(
            "transitions= (--transitions) must name one starting state, and otherwise states that "
            f"the table has times for: {listed(keys, 20)}. It names "
            f"{listed([repr(state) for state in without_times]) or 'no state'} without times."
        )
    others = sorted({*named} - {*without_times}, key=lambda state: keys.index(folded(state)))
    return [*without_times, *others]


def _natural_order(offered: Sequence[Hashable]) -> list[int] | None:
    """An order that leaves no doubt which new name belongs to which event."""
    keys = [folded(state) for state in offered]
    if all(isinstance(state, int) for state in offered):
        return sorted(range(len(offered)), key=lambda at: int(keys[at]))
    if len(keys) == 1 or (len(keys) == 2 and is_illness_death(keys)):
        return sorted(range(len(keys)), key=lambda at: keys[at] == OVERALL_SURVIVAL)
    return None


def is_illness_death(keys: Collection[str]) -> bool:
    """One endpoint of progression, and overall survival."""
    return len(keys) == 2 and OVERALL_SURVIVAL in keys and bool({*keys} & {*PROGRESSION})


def ask_for_endpoints(table: Table, offered: Sequence[Hashable]) -> Question:
    by_key = {folded(state): state for state in offered}
    likely = [by_key[key] for key in PROGRESSION if key in by_key][:1]
    likely += [by_key[OVERALL_SURVIVAL]] if OVERALL_SURVIVAL in by_key else []
    likely = likely or list(offered[:1])
    return Question(
        f"The table has the endpoints {listed([repr(state) for state in offered], 20)}, which may "
        "overlap, so they cannot all be taken for states. List those to use.",
        Answer(f"for {' and '.join(map(str, likely))}", states=["start", *likely]),
    )
