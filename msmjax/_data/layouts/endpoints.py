"""The endpoints layout: a row for each subject and endpoint, as in CDISC's ADTTE."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from msmjax._base.errors import counted, listed
from msmjax._data import cells
from msmjax._data.assemble import Draft, changes
from msmjax._data.header import folded
from msmjax._data.layouts.entries import EntryTimes, draft_of
from msmjax._data.layouts.wide_states import ask_for_endpoints, chosen_states, is_illness_death
from msmjax._data.missing import settle_unrecorded
from msmjax._data.outcomes import flags
from msmjax._data.spellings import OVERALL_SURVIVAL
from msmjax._data.subjects import subjects
from msmjax._data.table import OtherRows, RowInts, Table
from msmjax._data.times import read_times

# The position of each subject's row for each endpoint; -1 if it has none.
EndpointRows = Int[np.ndarray, "line subject"]
# ADaM's columns for the origin and the unit of AVAL.
_COMMON = {"startdt": "start at different dates", "avalu": "have different units"}


def read_endpoints(table: Table) -> Draft:
    codes, offered = cells.labels(table.take("endpoint", labelled=True))
    cells.require_filled(table, "endpoint", codes < 0)
    keys = [folded(endpoint).rstrip(".") for endpoint in offered]
    twins = [at for at, key in enumerate(keys) if keys.count(key) > 1]
    problem = "spells one endpoint in several ways"
    table.refuse_values(np.isin(codes, twins), "endpoint", problem, "Use one spelling.")
    order = sorted(range(len(offered)), key=lambda at: _rank(offered[at]))
    states, chosen = _states(table, [offered[at] for at in order])
    chosen = [order[at] for at in chosen]
    if (others := ~np.isin(codes, chosen)).any():
        names = listed([repr(x) for at, x in enumerate(offered) if at not in chosen], 20)
        text = f"Left out {counted(int(others.sum()), 'row')} of the endpoints {names}."
        subject, _ = subjects(table)
        if gone := int((np.bincount(subject, ~others) == 0).sum()):
            text += f" That leaves out {counted(gone, 'subject')} with no other row."
        raise OtherRows(np.flatnonzero(others), text, warns=bool(gone))
    subject, ids = subjects(table)
    line, offered = np.argsort(chosen)[codes], [offered[at] for at in chosen]
    rows = _rows(table, line, subject, offered)
    times = read_times(table, ["time"])
    (seen,) = flags(table, ["status"])
    first = np.where(rows < 0, len(table), rows).min(axis=0)
    _require_common_clock(table, first[subject])
    for endpoint, own in zip(offered, rows, strict=True):
        problem = f"There is no row for {endpoint!r} beside those"
        settle_unrecorded(table, first[own < 0], problem)
    # The spare last value is what a missing row, -1, picks; so does the line for follow-up.
    every = np.vstack([rows, np.full(len(ids), -1)])
    times_at, seen_at = np.append(times["time"], np.nan)[every], np.append(seen, False)[every]
    described = [f"endpoint {endpoint!r}" for endpoint in offered]
    entries = EntryTimes(states, offered, described, times_at, seen_at, first)
    extra = _by_endpoint(table, first[subject], rows, offered)
    draft = draft_of(table, entries, times.get("truncation"))
    return draft._replace(subjects=(subject, ids), covariates=extra)


def _rank(endpoint: Hashable) -> tuple[bool, float, str]:
    number = endpoint if isinstance(endpoint, int) else 0
    return folded(endpoint) == OVERALL_SURVIVAL, number, str(endpoint)


def _states(table: Table, offered: list[Hashable]) -> tuple[tuple[Hashable, ...], list[int]]:
    told = table.options.states is not None or table.options.transitions is not None
    # A trial's other parameters, such as the duration of response, are seldom states.
    is_trial = folded(table.peek("endpoint").name) == "paramcd"
    if is_trial and not told and len(offered) > 1 and not is_illness_death([*map(folded, offered)]):
        raise ask_for_endpoints(table, offered)
    return chosen_states(table, offered)


def _rows(table: Table, line: RowInts, subject: RowInts, names: Sequence[Hashable]) -> EndpointRows:
    rows = np.full((len(names), subject.max() + 1), -1)
    rows[line, subject] = np.arange(len(table))
    repeats = np.flatnonzero(rows[line, subject] != np.arange(len(table)))
    problem = f"A subject has two rows for one {table.name('endpoint')}"
    fix = "Keep the rows of one analysis, such as those of one assessor."
    table.refuse(np.append(repeats, rows[line, subject][repeats]), problem, fix)
    return rows


def _require_common_clock(table: Table, leader: RowInts) -> None:
    for role, problem in _COMMON.items():
        if table.has(role):
            codes, _ = cells.labels(table.peek(role))
            first = codes[leader] if role == "startdt" else codes.max()
            table.refuse(
                (codes != first) & (codes >= 0) & (first >= 0),
                f"By column {table.name(role)}, the endpoints {problem}",
                "States need one clock: convert the times, or list endpoints that share one in "
                "states= (--states).",
            )


def _by_endpoint(
    table: Table, leader: RowInts, rows: EndpointRows, names: Sequence[Hashable]
) -> pd.DataFrame:
    """A column that differs between a subject's rows becomes one covariate for each endpoint."""
    shared = table.positions(["count", "weight"])
    found = {}
    for at in table.unused:
        if at not in shared and changes(table.at(at), leader):
            table.used[at] = f"a covariate for each endpoint, as {table.names[at]}_{names[0]}"
            for name, own in zip(names, rows, strict=True):
                found[f"{table.names[at]}_{name}"] = table.at(at).array.take(own, allow_fill=True)
    return pd.DataFrame(found, pd.RangeIndex(rows.shape[1]))
