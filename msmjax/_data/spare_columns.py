"""Columns that would pass for covariates, though they may belong to the histories."""

import numpy as np

from msmjax._data import cells
from msmjax._data.advice import Answer, Question
from msmjax._data.column_names import flag_stem, words
from msmjax._data.outcomes import as_flag
from msmjax._data.stays import CENSORED, Stays, closes, opens
from msmjax._data.subjects import id_candidates
from msmjax._data.table import Table

_ENTRY = (["entry"], ["entry", "time"], ["tstart"])
_PEOPLE = {"usubjid", "subjid", "patient", "subject", "patid", "ptnum", "patnr"}


def ask_about_late_entry(table: Table, records: Stays, row: np.ndarray) -> None:
    """In a row per subject, a column of times of entry."""
    if table.has("truncation") or "truncation" in table.mapped or "tstart" in table.mapped:
        return
    for at in table.unused:
        if words(table.names[at]) not in _ENTRY or not cells.is_numeric(column := table.at(at)):
            continue
        last, entry = closes(opens(records.subject)), cells.floats(column)[row]
        if (entry > 0).any() and (entry <= records.exit)[last].all():
            raise Question(
                f"Column {column.name!r} could be the time of recruitment.",
                Answer(
                    "if subjects were followed only from then", columns={"truncation": column.name}
                ),
                Answer("if it is a covariate", columns={"truncation": None}),
            )


def warn_of_repeated_subjects(table: Table) -> None:
    """In a row per subject without an id, a column that names some of them twice."""
    if table.has("id") or "id" in table.mapped:
        return
    for name in id_candidates(table):
        if (
            _PEOPLE & {*words(name)}
            and table.at(table.names.index(name)).dropna().duplicated().any()
        ):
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
