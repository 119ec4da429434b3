"""The rows of a regression: periods under observation in one state, with fixed covariates."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from msmjax._analyses.regression.design import Who
from msmjax._errors import listed
from msmjax._tables.histories import Histories
from msmjax._tables.stays import CENSORED, closes, opens, state_after


class Spells(NamedTuple):
    """At risk on (start, exit]. A start of -inf takes in the moves at time 0."""

    subject: Int[np.ndarray, " spell"]
    start: Float[np.ndarray, " spell"]
    exit: Float[np.ndarray, " spell"]
    source: Int[np.ndarray, " spell"]
    target: Int[np.ndarray, " spell"]
    # When the stay began, or NaN if that was before the subject's first record.
    entered: Float[np.ndarray, " spell"]
    # The row of `Histories.varying`.
    record: Int[np.ndarray, " spell"]

    def where(self, which: np.ndarray) -> "Spells":
        return Spells(*(field[which] for field in self))


def _observed(data: Histories, spells: Spells) -> Spells:
    """Without the time before recruitment, and the subjects who have no weight."""
    kept = spells.start < spells.exit
    for amount in (data.count, data.weight):
        if amount is not None:
            kept &= amount[spells.subject] > 0
    return spells.where(kept)


def exact_spells(data: Histories, columns: Sequence[Hashable]) -> Spells:
    """`Histories.stays`, split only where one of these columns changes."""
    records = data.records
    kept = opens(records.subject) | (records.exit > records.entry)
    record, reached = np.flatnonzero(kept), state_after(records)[closes(kept)]
    subject, entry, exit, source = (field[record] for field in records[:4])
    target = np.where(reached == source, CENSORED, reached)
    first = opens(subject)
    new_stay = first | (np.roll(target, 1) != CENSORED)
    entered = np.where(first & (entry > 0), np.nan, entry)[new_stay][np.cumsum(new_stay) - 1]
    start = np.where(first & (entry == 0), -np.inf, entry)
    if data.truncation is not None:
        start = np.maximum(start, np.where(data.truncation > 0, data.truncation, -np.inf)[subject])
    new = new_stay.copy()
    for name in columns:
        if name in data.varying:
            new |= opens(pd.factorize(data.varying[name])[0][record])
    spells = Spells(subject, start, exit, source, target, entered, record).where(new)
    return _observed(data, spells._replace(exit=exit[closes(new)], target=target[closes(new)]))


def visit_spells(data: Histories) -> Spells:
    """From each visit to the next, starting with the first visit since recruitment."""
    records, size = data.records, len(data.records.entry)
    spells = Spells(*records, np.full(size, np.nan), np.arange(size))
    if data.truncation is not None:
        spells = spells.where(records.entry >= data.truncation[records.subject])
    return _observed(data, spells)


def covariates_of(data: Histories, spells: Spells, columns: Sequence[Hashable]) -> pd.DataFrame:
    values = {
        name: data.varying[name].array.take(spells.record)
        if name in data.varying
        else data.covariates[name].array.take(spells.subject)
        for name in columns
    }
    return pd.DataFrame(values, index=pd.RangeIndex(len(spells.subject)))


def subjects_of(data: Histories, spells: Spells) -> Who:
    def who(mask: np.ndarray) -> str:
        ids = data.ids[np.unique(spells.subject[mask])].tolist()
        return f"subject{'s' if len(ids) > 1 else ''} {listed(ids)}"

    return who


def people_and_weights(data: Histories) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's count, and its sampling weight scaled to a mean of 1."""
    count = np.ones(len(data)) if data.count is None else data.count
    if data.weight is None:
        return count, np.ones(len(data))
    weight = data.weight / data.weight.max()
    return count, weight / np.average(weight, weights=count * (weight > 0))
