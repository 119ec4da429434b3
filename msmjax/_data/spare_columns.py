"""Columns that could be covariates, or could belong to the histories."""

import numpy as np

from msmjax._base.errors import DataError
from msmjax._data import cells
from msmjax._data.advice import Answer, Question, ask_about_role
from msmjax._data.column_names import flag_stem, words
from msmjax._data.outcomes import as_flag
from msmjax._data.stays import CENSORED, Stays, closes, opens
from msmjax._data.subjects import id_candidates
from msmjax._data.table import RowFloats, Table

_MEANING = {
    "count": "the number of subjects that each row stands for",
    "weight": "sampling weights",
}
_ENTRY = (["entry"], ["entry", "time"], ["tstart"])
_PEOPLE = {"usubjid", "subjid", "patient", "subject", "patid", "ptnum", "patnr"}


def read_amount(table: Table, role: str) -> RowFloats | None:
    if not table.has(role):
        return None
    if role in table.mapped:
        return _values(table, role)
    name = table.peek(role).name
    as_covariate = Answer(f"if {name!r} is a covariate", columns={role: None})
    confirmed = Answer(f"if it holds {_MEANING[role]}", columns={role: name})
    try:
        values = _values(table, role)
    except DataError as error:
        raise Question(str(error), as_covariate) from None
    # The range of body weights in kilograms or pounds.
    if role == "weight" and 20 <= np.median(values) <= 300 and values.max() <= 700:
        raise Question(
            f"Column {name!r} would be used as sampling weights, but looks like body weight.",
            as_covariate,
            confirmed,
        )
    total = f", which makes {values.sum():,.0f} from {len(values):,} rows" * (role == "count")
    table.warn(
        f"Column {name!r} was read as {_MEANING[role]}{total}. Use "
        f"{table.call(**confirmed.options)} to confirm it, or "
        f"{table.call(**as_covariate.options)} to keep it as a covariate."
    )
    return values


def _values(table: Table, role: str) -> RowFloats:
    values = cells.numbers(table, role)
    cells.require_amounts(table, role, values)
    if role == "count":
        fix = "It says how often the row is repeated; call sampling weights 'weight'."
        is_broken = (values != np.floor(values)) | (values > 2**53)
        table.refuse_values(is_broken, role, "is not a whole number", fix)
    if not values.any():
        raise DataError(f"Column {table.name(role)} is 0 for every subject.")
    return values


def ask_about_late_entry(table: Table, records: Stays, row: np.ndarray) -> None:
    """In a row per subject, a column of times of entry."""
    if table.has("truncation") or "truncation" in table.mapped or "tstart" in table.mapped:
        return
    for at in table.unused:
        if words(table.names[at]) not in _ENTRY or not cells.is_numeric(column := table.at(at)):
            continue
        last, entry = closes(opens(records.subject)), cells.floats(column)[row]
        if (entry > 0).any() and (entry <= records.exit)[last].all():
            problem = f"Column {column.name!r} could be the time of recruitment."
            when = "if subjects were followed only from then"
            raise ask_about_role(problem, when, "truncation", column.name)


def warn_of_repeated_subjects(table: Table) -> None:
    """In a row per subject without an id, a column that names some of them twice."""
    if table.has("id") or "id" in table.mapped:
        return
    for name in id_candidates(table):
        column = table.at(table.names.index(name))
        if _PEOPLE & {*words(name)} and column.dropna().duplicated().any():
            table.warn(
                f"Each row was read as another subject, though column {name!r} repeats. If it "
                f"identifies the subjects, use {table.call(columns={'id': name})}; otherwise "
                f"confirm with {table.call(columns={'id': None})}."
            )
            return


def warn_of_unused_flag(table: Table, records: Stays) -> None:
    """Where nobody is censored, a column such as `status` may be what says who was."""
    if table.options.censored is not None or (records.target == CENSORED).any():
        return
    for at in table.unused:
        flag = as_flag(table.at(at)) if flag_stem(table.names[at]) == "" else None
        if flag is not None and (flag == 0).any() and (flag == 1).any():
            table.warn(
                f"Nobody is censored, and column {table.names[at]!r}, which is named like a flag, "
                "was kept as a covariate. If it says who was censored, mark those rows in the "
                "column of events."
            )
