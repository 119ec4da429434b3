"""Rows that are left out in reading, and the account that is given of them."""

import numpy as np
from jaxtyping import Int

from msmjax._base.errors import DataError, counted
from msmjax._data.advice import MissingValues
from msmjax._data.subjects import subjects
from msmjax._data.table import OtherRows, Table


def whole_subjects(table: Table, fault: MissingValues) -> OtherRows:
    """What `missing="drop"` does: part of a history would mislead, so all of it goes."""
    rows, n_subjects, lacking = fault.rows, len(table), len(fault.rows)
    if table.has("id"):
        subject, ids = subjects(table)
        dropped = np.unique(subject[rows])
        rows = np.flatnonzero(np.isin(subject, dropped))
        n_subjects, lacking = len(ids), len(dropped)
    if len(rows) == len(table):
        raise DataError(f"{fault.problem}, so no subject is left. Fill in the values.") from None
    problem = fault.problem[0].lower() + fault.problem[1:]
    text = f"Left out {lacking:,} of {counted(n_subjects, 'subject')}: {problem}."
    return OtherRows(rows, text, warns=True)


def settle_unrecorded(table: Table, rows: Int[np.ndarray, " subject"], problem: str) -> None:
    """Subjects with no word on an event never had it, unless `missing=` is given."""
    if not rows.size:
        return
    if table.options.missing is not None:
        table.refuse_missing(rows, problem, "Fill in the values if you can.")
    table.warn(
        f"{problem} in {table.rows(rows)}, so {counted(len(rows), 'subject')} counted as never "
        f"having that event. If it is not known, {table.call(missing='drop')} leaves them out."
    )
