"""Warnings about how the histories were recorded and sampled. Each comes back as a note too."""

import numpy as np
from jaxtyping import Float

from msmjax._base.errors import DataError, RangeWarning, listed, warned
from msmjax._data.histories import Histories
from msmjax._data.options import spelled
from msmjax._data.people import has_weight, watched_from
from msmjax._data.stays import CENSORED, closes, opens, state_after
from msmjax._estimators.base import NO_CHANGING_WEIGHTS, Estimator
from msmjax._inference.groups import Labels, within

Times = Float[np.ndarray, " subject"]


def refuse_changing_weights(data: Histories, what: str) -> None:
    if data.record_weight is not None:
        raise DataError(
            f"{what} {NO_CHANGING_WEIGHTS}. Methods aj and lmaj can, in "
            "transition_probabilities and what derives from it. If the column is a covariate and "
            f"not a weight, read the data with {spelled('columns', {'weight': None})}."
        )


def check_followed(data: Histories, s: float, where: Labels) -> list[str]:
    """A Markov estimator takes a state in which nobody is at risk to have no way out."""
    stays = data.stays
    followed = np.bincount(stays.source[stays.exit > s], minlength=len(data.states))
    if empty := [data.states[h] for h in data.sample.graph.transient if not followed[h]]:
        return warned(
            f"Nobody is followed in state {listed(empty)} after time {max(s, 0):g}{within(where)}. "
            "The estimates for those who are in it say that they stay, and rest on no data.",
            RangeWarning,
        )
    return []


def last_observed(data: Histories) -> float:
    """The end of follow-up, among the subjects who count for something."""
    if data.weight is None and data.count is None:
        return float(data.stays.exit.max())
    return float(data.stays.exit[has_weight(data)[data.stays.subject]].max())


def is_unfinished(data: Histories) -> bool:
    """Whether the last subject seen in some state could still have left it."""
    stays = data.stays
    counts = has_weight(data)[stays.subject]
    last, reached = closes(opens(stays.subject)) & counts, state_after(stays)
    for state in data.sample.graph.transient:
        left = stays.exit[counts & (stays.source == state)].max(initial=0)
        if (last & (reached == state) & (stays.exit >= left)).any():
            return True
    # A state can lack a way out only because nobody has left it yet.
    return bool((last & (stays.target == CENSORED) & (stays.exit == last_observed(data))).any())


def _last_gap(joins: Times, leaves: Times, s: float) -> tuple[float, float] | None:
    """When a risk set first empties after s while subjects are still to join, and when it has
    refilled for the last time."""
    order = np.argsort(joins)
    next_join, latest_exit = joins[order][1:], np.maximum.accumulate(leaves[order])[:-1]
    gaps = np.flatnonzero((next_join >= latest_exit) & (latest_exit > s))
    return (latest_exit[gaps[0]], next_join[gaps[-1]]) if len(gaps) else None


def check_risk_sets(data: Histories, estimator: Estimator, s: float, where: Labels) -> list[str]:
    """Under truncation, a risk set that empties early decides the whole curve after it."""
    sample, stays = data.sample, data.stays
    uses_history = estimator.uses_history_before_recruitment
    if sample.sampling == "complete" or not (estimator.markov or uses_history):
        return []
    recruited = np.maximum(watched_from(data), 0)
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
            return warned(
                f"The risk set{name} empties at time {gap[0]:g}{within(where)}, before the last "
                "subject is recruited, so the estimates after that rest on very few subjects. "
                f"Choose a later s, such as {gap[1]:g}.",
                RangeWarning,
            )
    return []
