"""Sentences on the subjects and the moves that an estimate leaves out, and why."""

import numpy as np

from msmjax._base.errors import counted, listed, warned
from msmjax._base.tolerances import WITHIN_ROUNDING
from msmjax._data.histories import Histories
from msmjax._data.people import has_weight, how_many, watched_from
from msmjax._data.stays import CENSORED, closes, first_states, opens, state_after
from msmjax._inference.groups import Labels, within
from msmjax._models.omissions import Mask


def without_weight(data: Histories) -> list[str]:
    if data.weight is None:
        return []
    weighs, parts = has_weight(data), []
    if subjects := how_many(data, ~weighs):
        parts.append(counted(subjects, "subject"))
    if data.record_weight is not None:
        records = data.records
        # The second of two moves at one instant has the weight of the first.
        lasts = opens(records.subject) | (records.exit > records.entry)
        lost = lasts & (records.target != CENSORED) & (data.record_weight == 0)
        if moves := how_many(data, records.subject[lost & weighs[records.subject]]):
            parts.append(counted(moves, "move") + " of other subjects" * bool(subjects))
    return warned(f"Left out {' and '.join(parts)} with a weight of 0.") if parts else []


def with_no_way_out(
    data: Histories, among: Mask | bool = True, where: Labels | None = None
) -> list[str]:
    """Those whose history starts in a state that cannot be left are in no risk set."""
    if not data.sample.graph.absorbing:
        return []
    source = first_states(data.stays)
    stuck = np.isin(source, data.sample.graph.absorbing) & among
    if not (subjects := how_many(data, stuck)):
        return []
    states = listed([data.states[h] for h in np.unique(source[stuck])])
    return warned(
        f"Left out {counted(subjects, 'subject')}{within(where or {})} first seen in state "
        f"{states}, which this estimate has no move out of."
    )


def before_recruitment(data: Histories) -> list[str]:
    """For an estimator whose risk sets hold a subject only after recruitment."""
    if data.sample.sampling == "complete":
        return []
    stays, notes = data.stays, []
    unseen = stays.exit <= watched_from(data)[stays.subject]
    never = unseen[closes(opens(stays.subject))]
    if subjects := how_many(data, never):
        notes += warned(
            f"Left out {counted(subjects, 'subject')} whose follow-up ends at the time of entry "
            "into the study, which leaves no time at risk."
        )
    if moves := how_many(data, stays.subject[unseen & (stays.target != CENSORED)]):
        notes.append(
            f"The risk sets hold a subject only after entry into the study, and so leave out "
            f"{counted(moves, 'move')} made by then."
        )
    return notes


def moves_at_time_zero(data: Histories) -> list[str]:
    """For an estimate over (0, t]."""
    stays = data.stays
    if not (moves := how_many(data, stays.subject[(stays.exit == 0) & (stays.target != CENSORED)])):
        return []
    return warned(
        f"From s = 0 the estimate covers the times after 0, and so leaves out "
        f"{counted(moves, 'move')} at time 0. state_occupation, cumulative_incidence and "
        "time_in_state count such moves."
    )


def outside_landmark(
    data: Histories, s: float, what: str, *, needs_recruitment: bool = True
) -> list[str]:
    """A note on those who are not seen in a state with a way out at s, which is negative for
    the start of the histories. `what` starts the sentence."""
    stays, transient = data.stays, data.sample.graph.transient
    last, reach = closes(opens(stays.subject)), s * WITHIN_ROUNDING
    ended = stays.exit[last] <= reach
    arrival = np.where(stays.target == CENSORED, stays.entry, stays.exit)[last]
    absorbed = ~np.isin(state_after(stays)[last], transient) & (arrival <= reach)
    late = (watched_from(data) > reach) & needs_recruitment
    reasons = {
        "in a state with no way out": absorbed,
        "censored by then": ended & ~absorbed,
        "not yet under observation": late & ~ended & ~absorbed,
    }
    sizes = {reason: how_many(data, mask) for reason, mask in reasons.items()}
    if not (total := sum(sizes.values())):
        return []
    return [
        f"{what} at s = {max(s, 0):g} leave out {total:,} of "
        f"{counted(how_many(data), 'subject')}: "
        f"{', '.join(f'{size:,} {reason}' for reason, size in sizes.items() if size)}."
    ]
