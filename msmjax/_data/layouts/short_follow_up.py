"""Subjects whose follow-up for an illness ends before their follow-up for death."""

import numpy as np
from jaxtyping import Bool, Int

from msmjax._base.errors import counted
from msmjax._data.advice import Answer, Question
from msmjax._data.table import Table


def censors_early(
    table: Table,
    rows: Int[np.ndarray, " short"],
    died: Bool[np.ndarray, " short"],
    what: str,
    sign: str,
    *,
    is_usual: bool = False,
) -> bool:
    """Whether to censor these subjects. The two readings differ, so the user chooses, unless the
    pattern `is_usual` for the endpoint and censoring loses no death."""
    if not rows.size:
        return False
    rule, who = table.option("short_follow_up"), counted(len(rows), "subject")
    fact = (
        f"Follow-up for {what} ends before the rest of follow-up for {who}, of whom "
        f"{int(died.sum()):,} died"
    )
    if rule is None and (died.any() or not is_usual):
        raise Question(
            f"{fact}: {sign} in {table.rows(rows)}. Check the flags, or choose a reading.",
            Answer("to censor at the earlier time, losing later deaths", short_follow_up="censor"),
            Answer("to assume that no event went unseen in between", short_follow_up="extend"),
            kind="judgement",
        )
    if rule == "extend":
        table.note(f"{fact}. They are taken to have had no event in between.")
        return False
    table.note(f"{fact}. They are censored at the earlier time.")
    return True
