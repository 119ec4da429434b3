"""The move-times layout: a row per subject, and a column j.01 for the time of the move 0 to 1."""

import re

import numpy as np

from msmjax._data.assemble import Draft
from msmjax._data.header import Header
from msmjax._data.layouts.long import in_sequence
from msmjax._data.states import positions, renumbered
from msmjax._data.stays import CENSORED, Stays, by_subject, closes, opens
from msmjax._data.table import Table
from msmjax._data.times import read_times

MOVE_ROLE = re.compile(r"j[._]([0-9])([0-9])")


def move_roles(header: Header) -> dict[str, tuple[int, int]]:
    matches = filter(None, map(MOVE_ROLE.fullmatch, header.roles))
    return {x[0]: (int(x[1]), int(x[2])) for x in matches if x[1] != x[2]}


def read_move_times(table: Table) -> Draft:
    moves = move_roles(table)
    found = sorted({state for move in moves.values() for state in move})
    pairs = np.searchsorted(found, list(moves.values()))
    roles = [*moves, "cens"] if table.has("cens") else list(moves)
    times = read_times(table, roles, optional=roles, never=roles)
    for role, (source, target) in moves.items():
        table.used[table.position(role)] = f"time of the move from {source} to {target}"
    grid = np.stack([times[role] for role in moves])
    line, subject = np.nonzero(~np.isnan(grid))
    exit = grid[line, subject]
    made, _ = in_sequence(Stays(subject, exit, exit, *pairs[line].T))
    state, since = np.zeros(len(table), int), np.zeros(len(table))
    last = closes(opens(made.subject))
    state[made.subject[last]], since[made.subject[last]] = made.target[last], made.exit[last]
    waiting = np.flatnonzero(np.isin(state, pairs[:, 0]))
    end = times.get("cens", np.full(len(table), np.nan))[waiting]
    problem = "A history ends in a state that can be left, with no later time of censoring"
    fix = "Give that time in the column 'cens'."
    table.refuse(waiting[~(end >= since[waiting])], problem, fix)
    censored = Stays(waiting, end, end, state[waiting], np.full(len(waiting), CENSORED))
    records = by_subject([made, censored])
    first = opens(records.subject)
    records = records._replace(entry=np.where(first, 0.0, np.roll(records.exit, 1)))
    table.refuse(
        records.subject[records.source != np.where(first, 0, np.roll(records.target, 1))],
        "A move starts in a state that the subject was not in",
        "Correct the times, or add the missing move.",
    )
    position, states = positions(records, found, table.options)
    edges = tuple(sorted(map(tuple, position[pairs].tolist())))
    records = renumbered(records, position)
    return Draft(states, records, records.subject, times.get("truncation"), edges=edges)
