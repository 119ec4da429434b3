"""From a layout's records to Histories: the checks and the columns that all layouts share."""

from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from msmjax._errors import DataError
from msmjax._tables import cells
from msmjax._tables.histories import Histories
from msmjax._tables.options import spelled
from msmjax._tables.same_time import settle
from msmjax._tables.states import absorbing_states
from msmjax._tables.stays import CENSORED, Edges, Stays, closes, observed_edges, opens
from msmjax._tables.subjects import subjects
from msmjax._tables.table import Table


class Draft(NamedTuple):
    """What a layout makes of a table."""

    states: tuple[Hashable, ...]
    records: Stays
    # The position in the table that each record came from.
    row: Int[np.ndarray, "record"]
    truncation: Float[np.ndarray, "row"] | None
    # Each row's subject and the subjects' ids; None when each row is a subject.
    subjects: tuple[Int[np.ndarray, "row"], np.ndarray] | None = None
    # None for the edges that were observed.
    edges: Edges | None = None
    # None for those that `absorbing=` or their names point out.
    absorbing: list[int] | None = None
    panel: bool = False


def assemble(table: Table, draft: Draft) -> Histories:
    records = draft.records
    _refuse_life_after_absorption(table, draft)
    amounts = {"truncation": draft.truncation, "count": _count(table), "weight": _weight(table)}
    record_weight = None
    if draft.subjects is None:
        _ask_about_late_entry(table, draft)
        ids, first_row, changing = _unique_ids(table), None, []
    else:
        subject, ids = draft.subjects
        first_row = draft.row[opens(records.subject)]
        leader = first_row[subject]
        if (weight := amounts["weight"]) is not None and (weight != weight[leader]).any():
            record_weight, amounts["weight"] = weight[draft.row], np.ones(len(table))
        for role, values in amounts.items():
            if values is not None:
                table.refuse(
                    values != values[leader],
                    f"Column {table.name(role)} changes within a subject",
                    "Give it one value per subject, or give different subjects different ids.",
                )
                amounts[role] = values[first_row]
        changing = [at for at in _unused(table) if changes(table.at(at), leader)]
    if (truncation := amounts["truncation"]) is not None:
        last = closes(opens(records.subject))
        table.refuse(
            draft.row[last][truncation > records.exit[last]],
            f"Column {table.name('truncation')} is after the subject's last time",
            "It is the time from the origin to recruitment: correct it, or remove the subject.",
        )
    fixed = [at for at in _unused(table) if at not in changing]
    data = Histories(
        states=draft.states,
        edges=draft.edges or observed_edges(records, len(draft.states)),
        records=records,
        ids=ids,
        covariates=_part(table, fixed, first_row),
        varying=_part(table, changing, draft.row),
        truncation=truncation,
        count=amounts["count"],
        weight=amounts["weight"],
        panel=draft.panel,
        record_weight=record_weight,
        drops_missing=table.options.missing == "drop",
    )
    return settle(data, table, draft.row)


def _ask_about_late_entry(table: Table, draft: Draft) -> None:
    """In a row per subject, a column of times of entry would otherwise pass for a covariate."""
    if draft.truncation is not None or "truncation" in table.mapped or "tstart" in table.mapped:
        return
    for role in ("entry", "entry_time", "tstart"):
        if not table.has(role) or table.position(role) in table.used:
            continue
        column, records = table.peek(role), draft.records
        if not cells.is_numeric(column):
            continue
        last, entry = closes(opens(records.subject)), cells.floats(column)[draft.row]
        if (entry > 0).any() and (entry <= records.exit)[last].all():
            raise DataError(
                f"Column {table.name(role)} could be the time of recruitment. Use "
                f"{spelled('columns', {'truncation': column.name})} if it is, or "
                f"{spelled('columns', {'truncation': None})} to keep it as a covariate."
            )


def changes(column: pd.Series, leader: Int[np.ndarray, "row"]) -> bool:
    """Whether any row differs from the row that leads its group."""
    if cells.is_numeric(column) and isinstance(column.dtype, np.dtype):
        values = column.to_numpy()
    else:
        values, _ = cells.distinct(column)
    return not np.array_equal(values, values[leader], equal_nan=values.dtype.kind == "f")


def _unused(table: Table) -> list[int]:
    return [at for at in range(len(table.names)) if at not in table.used]


def _part(table: Table, columns: list[int], rows: np.ndarray | None) -> pd.DataFrame:
    size = len(table) if rows is None else len(rows)
    if not columns:
        return pd.DataFrame(np.empty((size, 0)), copy=False)
    (name, times), *_ = Counter(table.names[at] for at in columns).most_common(1)
    if times > 1:
        raise DataError(f"Several columns are called {name!r}. Rename all but one.")
    part = table.frame.take(columns, axis=1)
    part = part if rows is None else part.take(rows)
    part.index = pd.RangeIndex(size)
    if table.categories_are_text:
        for at, dtype in enumerate(part.dtypes):
            if isinstance(dtype, pd.CategoricalDtype):
                codes = part.iloc[:, at].array.codes.astype(int)
                part.isetitem(at, dtype.categories.array.take(codes, allow_fill=True))
    return part


def _unique_ids(table: Table) -> np.ndarray:
    if not table.has("id"):
        return np.arange(1, len(table) + 1)
    subject, ids = subjects(table)
    if len(ids) < len(table):
        table.refuse(
            np.bincount(subject)[subject] > 1,
            f"Column {table.name('id')} repeats an id",
            "This layout has one row per subject. Remove the repeats, or use "
            f"{spelled('columns', {'id': None})} if the column does not identify subjects.",
        )
    return ids


def _amount(table: Table, role: str) -> Float[np.ndarray, "row"] | None:
    if not table.has(role):
        return None
    try:
        values = cells.numbers(table, role)
        cells.require_amounts(table, role, values)
        if role == "count":
            table.refuse_values(
                (values != np.floor(values)) | (values > 2**53),
                role,
                "is not a whole number",
                "It says how often the row is repeated; call sampling weights 'weight'.",
            )
        if not values.any():
            raise DataError(f"Column {table.name(role)} is 0 for every subject.")
    except DataError as error:
        keep = spelled("columns", {role: None})
        raise DataError(f"{error} If the column is a covariate, use {keep}.") from None
    return values


def _count(table: Table) -> Float[np.ndarray, "row"] | None:
    return _amount(table, "count")


def _weight(table: Table) -> Float[np.ndarray, "row"] | None:
    values = _amount(table, "weight")
    if values is None or "weight" in table.mapped:
        return values
    # The range of body weights in kilograms or pounds.
    if 20 <= np.median(values) <= 300 and values.max() <= 700:
        name = table.names[table.position("weight")]
        raise DataError(
            f"Column {name!r} would be used as sampling weights, but looks like body weight. Use "
            f"{spelled('columns', {'weight': None})} to keep it as a covariate, or "
            f"{spelled('columns', {'weight': name})} to confirm."
        )
    return values


def _refuse_life_after_absorption(table: Table, draft: Draft) -> None:
    records = draft.records
    for state in draft.absorbing or absorbing_states(draft.states, table.options):
        lasts = (records.target != CENSORED) | (records.exit > records.entry)
        table.refuse(
            draft.row[(records.source == state) & lasts],
            f"Follow-up goes on after the absorbing state {draft.states[state]!r}",
            "Correct the times or the id. If the state can be left, list those that cannot with "
            f"absorbing= (--absorbing), or none with {spelled('absorbing', [])}.",
        )
