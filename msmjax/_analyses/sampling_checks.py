"""Warnings about how the histories were recorded and sampled."""

import numpy as np
from jaxtyping import Float

from msmjax._analyses.groups import Labels, describe
from msmjax._errors import DataWarning, RangeWarning, listed, warn
from msmjax._estimators.base import Estimator
from msmjax._tables.histories import Histories

Times = Float[np.ndarray, " subject"]


def check_recording(data: Histories) -> None:
    if data.instant_moves:
        warn(
            f"{data.instant_moves:,} subjects make two moves at one instant, which count as one "
            "jump to the later state. To change that, read the data with same_time= "
            "(--same-time): a number to add to the later time, 'drop' or 'error'.",
            DataWarning,
        )
    if data.panel:
        warn(
            "States were seen at visits only, and this estimate takes each move to happen at the "
            "visit that found it. homogeneous_markov allows for moves between visits.",
            DataWarning,
        )


def check_followed(data: Histories, s: float, where: Labels) -> None:
    """A Markov estimator takes a state in which nobody is at risk to have no way out."""
    stays = data.stays
    followed = np.bincount(stays.source[stays.exit > s], minlength=len(data.states))
    if empty := [data.states[h] for h in data.sample.graph.transient if not followed[h]]:
        group = f" for {describe(where)}" if where else ""
        warn(
            f"Nobody is followed in state {listed(empty)} after time {s:g}{group}. The estimates "
            "for those who are in it say that they stay, and rest on no data.",
            RangeWarning,
        )


def _last_gap(joins: Times, leaves: Times, s: float) -> tuple[float, float] | None:
    """When a risk set first empties after s while subjects are still to join, and when it has
    refilled for the last time."""
    order = np.argsort(joins)
    next_join, latest_exit = joins[order][1:], np.maximum.accumulate(leaves[order])[:-1]
    gaps = np.flatnonzero((next_join >= latest_exit) & (latest_exit > s))
    return (latest_exit[gaps[0]], next_join[gaps[-1]]) if len(gaps) else None


def check_risk_sets(data: Histories, estimator: Estimator, s: float, where: Labels) -> None:
    """Under truncation, a risk set that empties early decides the whole curve after it."""
    sample, stays = data.sample, data.stays
    uses_history = estimator.uses_history_before_recruitment
    if sample.sampling == "complete" or not (estimator.markov or uses_history):
        return
    recruited = np.maximum(np.asarray(sample.grid)[np.asarray(sample.recruited_slot)], 0)
    end = stays.exit[np.diff(stays.subject, append=-1) != 0]
    sets = {"": (recruited, end)}
    for state in sample.graph.transient:
        here = stays.source == state
        if uses_history:
            members = stays.subject[here & (stays.entry <= s) & (s < stays.exit)]
            sets[f" of those in state {data.states[state]} at s"] = recruited[members], end[members]
        elif not sample.graph.origins(state):
            sets[f" of state {data.states[state]}"] = (
                recruited[stays.subject[here]],
                stays.exit[here],
            )
    for name, (joins, leaves) in sets.items():
        seen = joins < leaves
        if gap := _last_gap(joins[seen], leaves[seen], s):
            group = f" for {describe(where)}" if where else ""
            warn(
                f"The risk set{name} empties at time {gap[0]:g}{group}, before the last subject "
                "is recruited, so the estimates after that rest on very few subjects. "
                f"Choose a later s, such as {gap[1]:g}.",
                RangeWarning,
            )
            return
