"""Time columns as checked durations from the origin, with near-equal values merged."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from msmjax._tables import cells
from msmjax._tables.table import Table

Times = dict[str, Float[np.ndarray, "row"]]


def read_times(table: Table, roles: Sequence[str], *, may_be_empty: bool = False) -> Times:
    """These columns and `truncation`, if there is one. Nothing is merged yet."""
    roles = [*roles, "truncation"] if table.has("truncation") else roles
    times = {role: cells.numbers(table, role) for role in roles}
    for role, values in times.items():
        optional = may_be_empty and role != "truncation"
        cells.require_amounts(table, role, values, may_be_empty=optional)
    return times


def merged(table: Table, times: Times) -> Times:
    """Merge across all the columns, before any two times are compared."""
    values = merge_near_ties(np.concatenate(list(times.values())), table.options.time_tolerance)
    return dict(zip(times, values.reshape(len(times), -1), strict=True))


def merge_near_ties(
    times: Float[np.ndarray, "time"], tolerance: float
) -> Float[np.ndarray, "time"]:
    """Give each run of times that are within a relative `tolerance` its smallest value."""
    ordered = np.sort(times)
    earlier, later = ordered[:-1], ordered[1:]
    near = np.flatnonzero((earlier != later) & (earlier >= later * (1 - tolerance)))
    if near.size == 0:
        return times
    earlier, later = earlier[near], later[near]
    opens_run = np.append(True, earlier[1:] != later[:-1])
    smallest = earlier[opens_run][np.cumsum(opens_run) - 1]
    # Few times move, so looking them up is much cheaper than an argsort of all.
    found = pd.Index(later).get_indexer(times)
    moved = np.flatnonzero(found >= 0)
    times = times.copy()
    times[moved] = smallest[found[moved]]
    return times
