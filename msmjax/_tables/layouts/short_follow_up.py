"""Subjects whose follow-up for an illness ends before their follow-up for death."""

import numpy as np
from jaxtyping import Bool

from msmjax._errors import DataError
from msmjax._tables.options import spelled
from msmjax._tables.table import Table


def censors_early(
    table: Table,
    short: Bool[np.ndarray, "row"],
    died: Bool[np.ndarray, "row"],
    what: str,
    sign: str,
) -> bool:
    """Whether there are `short` rows to censor. The two readings differ, so the user chooses."""
    if not short.any():
        return False
    if table.options.short_follow_up is None:
        count = int(short.sum())
        raise DataError(
            f"Follow-up for {what} ends before the rest of follow-up for {count:,} "
            f"subject{'s' if count > 1 else ''}, of whom {int((short & died).sum()):,} died: "
            f"{sign} in {table.rows(short)}. If the flags are right, choose a reading: "
            f"{spelled('short_follow_up', 'censor')} censors them at the earlier time, and "
            f"{spelled('short_follow_up', 'extend')} assumes no event in between."
        )
    return table.options.short_follow_up == "censor"
