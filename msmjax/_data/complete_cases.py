"""What an analysis does about subjects who lack a covariate that it uses."""

from collections.abc import Hashable, Mapping

import numpy as np
from jaxtyping import Bool

from msmjax._base.errors import DataError, counted, listed, warned
from msmjax._data.histories import Histories
from msmjax._data.options import spelled

# For each column, the subjects who lack it.
Lacking = Mapping[Hashable, Bool[np.ndarray, " subject"]]


def complete_cases(data: Histories, lacking: Lacking) -> tuple[Histories, list[str]]:
    """The subjects who lack nothing, and a note on the others. Refuses unless `missing="drop"`."""
    lacking = {name: mask for name, mask in lacking.items() if mask.any()}
    if not lacking:
        return data, []
    left_out = np.logical_or.reduce(list(lacking.values()))
    if left_out.all():
        raise DataError(
            f"No subject has a value in each of {listed([repr(name) for name in lacking])}. "
            "Fill in the values, or leave a column out."
        )
    causes = "; ".join(
        f"{name!r} is missing for {counted(int(mask.sum()), 'subject')} "
        f"({listed(data.ids[mask].tolist())})"
        for name, mask in lacking.items()
    )
    share = f"{int(left_out.sum()):,} of {len(data):,} subjects"
    if not data.drops_missing:
        raise DataError(
            f"Column {causes}. Fill in the values, or use {spelled('missing', 'drop')} to leave "
            f"out {share}, which assumes that being missing says nothing about the outcome."
        )
    return data.select(~left_out), warned(f"Left out {share}: {causes}.")
