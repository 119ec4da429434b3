"""Histories from times of entry under a declared graph, as mstate's `msprep` makes them."""

import numpy as np
from jaxtyping import Bool, Float

from msmjax._data.stays import CENSORED, Edges, Stays, by_subject


def walk(
    entered: Float[np.ndarray, "line subject"], end: Float[np.ndarray, " subject"], edges: Edges
) -> tuple[Stays, Float[np.ndarray, "line subject"], Bool[np.ndarray, "line subject"]]:
    """From each state a subject makes the first move that the graph allows.

    Line k of `entered` has the times of entry to state k + 1, or inf; a last line stands for the
    end of follow-up. Returns the records, until when each subject could have entered each state,
    and which entries the records account for.
    """
    n_lines, size = entered.shape
    allowed = np.zeros((n_lines, n_lines), bool)
    for source, target in edges:
        if target:
            allowed[source, target - 1] = True
    goes_on = np.isin(np.arange(n_lines), [source for source, _ in edges])
    # At one instant, a state that can be left comes before one that cannot.
    lines = np.argsort(~goes_on[1:], kind="stable")
    passing = np.flatnonzero(goes_on[1:])[:, None]
    who, state, now = np.arange(size), np.zeros(size, int), np.zeros(size)
    ahead, at_risk, steps = entered.copy(), np.zeros(entered.shape), []
    used = np.zeros(entered.shape, bool)
    while who.size:
        possible = allowed[state].T
        times = np.where(possible & (ahead[:, who] >= now), ahead[:, who], np.inf)
        line, first = lines[times[lines].argmin(axis=0)], times.min(axis=0)
        moves = first < np.inf
        exit = np.where(moves, first, end[who])
        steps.append(Stays(who, now, exit, state, np.where(moves, line + 1, CENSORED)))
        at_risk[:, who] = np.where(possible, exit, at_risk[:, who])
        at_risk[-1, who] = exit
        ahead[line[moves], who[moves]], used[line[moves], who[moves]] = np.inf, True
        on = moves & goes_on[line + 1]
        who, state, now = who[on], line[on] + 1, first[on]
        # A state such as "both A and B" stands for the second of them too.
        used[passing, who] |= entered[passing, who] == now
    return by_subject(steps), at_risk, used
