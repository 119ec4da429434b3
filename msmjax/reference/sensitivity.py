"""How the Aalen-Johansen estimator moves if the censored fare better or worse than the rest."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from . import graphs
from .graphs import ILLNESS_DEATH, EdgeList
from .inputs import Floats, times_from, weighted
from .paths import CENSORED, Path
from .stays import observed_stays


def informative_censoring(
    paths: Sequence[Path],
    s: float,
    times: ArrayLike,
    gamma: ArrayLike,
    *,
    edges: EdgeList = ILLNESS_DEATH,
    weights: ArrayLike | None = None,
) -> Floats:
    """``aj`` with the hazards of the censored multiplied by exp(gamma), [time, from, to].

    Mass starts in an observed pool that moves by dA. After the moves at u, the censored share of
    those then in a state takes that share of its observed mass to a second pool. There a state's
    exit probability a becomes 1 - (1 - a)^exp(gamma), split between destinations as in dA. The
    estimate is the sum of the pools, and is ``aj`` when ``gamma`` ([state], or one number) is 0.
    """
    paths, w = weighted(paths, weights)
    if any(path.observed_from > 0 for path in paths):
        raise ValueError("The sensitivity model allows for right censoring only.")
    stays, t, n = observed_stays(paths, w), times_from(s, times), graphs.size(edges)
    ratio = np.exp(np.broadcast_to(np.asarray(gamma, float), n))
    ends = np.array([path.end for path in paths])
    last = np.array([path.states[-1] for path in paths])

    observed, lost = np.eye(n), np.zeros((n, n))
    result = np.tile(np.eye(n), (len(t), 1, 1))
    for u in stays.exit_times(s, t.max(initial=s)):
        hazard = stays.hazard(u, n)
        tilted = np.zeros((n, n))
        for h in graphs.transient(edges):
            a = -hazard[h, h]
            if a > 0:
                # Counted afresh: a rounding error in 1 - a would survive a small power.
                at_risk = stays.at_risk(h, u)
                staying = at_risk & ((stays.exit > u) | (stays.target == CENSORED))
                stay = stays.weight[staying].sum() / stays.weight[at_risk].sum()
                tilted[h] = hazard[h] / a * (1 - stay ** ratio[h])
        observed, lost = observed + observed @ hazard, lost + lost @ tilted

        for h in graphs.transient(edges):
            censored = w[(ends == u) & (last == h)].sum()
            if censored > 0:
                remaining = (stays.source == h) & (stays.entry <= u) & (u < stays.exit)
                passing = observed[:, h] * censored / (censored + stays.weight[remaining].sum())
                observed[:, h] -= passing
                lost[:, h] += passing
        result[t >= u] = observed + lost
    return result
