"""How many people the subjects stand for, and who of them counts for something."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._data.histories import Histories

Mask = Bool[np.ndarray, " subject"]


def people_of(data: Histories) -> Float[np.ndarray, " subject"]:
    return np.ones(len(data)) if data.count is None else data.count


def how_many(data: Histories, subjects: Mask | Int[np.ndarray, " item"] | None = None) -> int:
    """The people in all, under a mask or at some positions, each with its count."""
    people = people_of(data)
    return int((people if subjects is None else people[subjects]).sum())


def has_weight(data: Histories) -> Mask:
    """Who counts for something, at least for a part of the history."""
    weighs = np.asarray(data.sample.weight) > 0
    if data.record_weight is not None:
        weighs &= np.bincount(data.records.subject, data.record_weight, len(data)) > 0
    return weighs


def watched_from(data: Histories) -> Float[np.ndarray, " subject"]:
    """When each subject came under observation; -inf if from the origin, and so at time 0 too."""
    sample: Any = data.sample
    return sample.grid[sample.recruited_slot]
