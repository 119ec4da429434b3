"""The Aalen-Johansen estimator, plain and presmoothed."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from . import graphs
from .graphs import ILLNESS_DEATH, EdgeList
from .inputs import Floats, times_from
from .paths import CENSORED, Path
from .presmoothing import logistic, multinomial
from .product_limit import Ties, tied_shares
from .stays import StayColumns, observed_stays


def aj(
    paths: Sequence[Path],
    s: float,
    times: ArrayLike,
    *,
    edges: EdgeList = ILLNESS_DEATH,
    weights: ArrayLike | None = None,
) -> Floats:
    """The product over (s, t] of I + dA, [time, from, to] (Aalen and Johansen, 1978).

    History before a subject's recruitment is discarded.
    """
    stays = observed_stays(paths, weights, changing=True)
    t, n = times_from(s, times), graphs.size(edges)
    return _product_integral(lambda u: stays.hazard(u, n), stays.move_times(s), t, n)


def paj(
    paths: Sequence[Path],
    s: float,
    times: ArrayLike,
    *,
    edges: EdgeList = ILLNESS_DEATH,
    weights: ArrayLike | None = None,
    ties: Ties = "grouped",
) -> Floats:
    """The presmoothed Aalen-Johansen estimator, [time, from, to].

    On the illness-death graph this is section 2 of Moreira, de Uña-Álvarez and Meira-Machado
    (2013). On any other, each state has a multinomial logit of how a stay ends, on its entry and
    exit, whose fitted probabilities replace the counts.
    """
    return presmoothed_product(observed_stays(paths, weights), s, times_from(s, times), edges, ties)


def presmoothed_product(
    stays: StayColumns, s: float, times: Floats, edges: EdgeList, ties: Ties
) -> Floats:
    """``paj`` with its presmoothers fitted on exactly these stays."""
    if set(edges) == set(ILLNESS_DEATH):
        return _illness_death(stays, s, times, ties)
    return _any_graph(stays, s, times, edges, ties)


def _product_integral(
    increment: Callable[[float], Floats], jumps: Floats, times: Floats, n_states: int
) -> Floats:
    p = np.eye(n_states)
    result = np.tile(p, (len(times), 1, 1))
    for u in jumps[jumps <= times.max(initial=-np.inf)]:
        p = p @ (np.eye(n_states) + increment(u))
        result[times >= u] = p
    return result


def _illness_death(stays: StayColumns, s: float, times: Floats, ties: Ties) -> Floats:
    healthy, ill, moved = stays.source == 0, stays.source == 1, stays.target != CENSORED
    w = stays.weight
    m = np.zeros(len(w))
    m[healthy] = logistic(moved[healthy], stays.exit[healthy], w[healthy])
    m[ill] = logistic(moved[ill], np.column_stack([stays.entry, stays.exit])[ill], w[ill])

    def leaving(h: int, u: float) -> float:
        tied = (stays.source == h) & (stays.exit == u)
        return tied_shares(m[tied], w[tied], w[stays.at_risk(h, u)].sum(), ties).sum()

    def increment(u: float) -> Floats:
        a1, a2, a12 = leaving(0, u), leaving(1, u), stays.hazard(u, 3)[0, 1]
        return np.array([[-a1, a12, a1 - a12], [0, -a2, a2], [0, 0, 0]])

    p = _product_integral(increment, stays.exit_times(s), times, 3)
    # Raw moves into illness can exceed the presmoothed exits from health.
    p[:, 0, 1] = np.minimum(p[:, 0, 1], 1 - p[:, 0, 0])
    p[:, 0, 2] = 1 - p[:, 0, 0] - p[:, 0, 1]
    return p


def _any_graph(stays: StayColumns, s: float, times: Floats, edges: EdgeList, ties: Ties) -> Floats:
    n, w = graphs.size(edges), stays.weight
    ending = np.where(stays.target == CENSORED, n, stays.target)
    regressors = np.column_stack([stays.entry, stays.exit])
    m = np.zeros((len(w), n))
    for h in graphs.transient(edges):
        own = stays.source == h
        m[own] = multinomial(ending[own], regressors[own], n + 1, w[own])[:, :n]
    moves = m.sum(axis=1)

    def increment(u: float) -> Floats:
        a = np.zeros((n, n))
        for h in graphs.transient(edges):
            tied = (stays.source == h) & (stays.exit == u) & (moves > 0)
            shares = tied_shares(moves[tied], w[tied], w[stays.at_risk(h, u)].sum(), ties)
            a[h] = shares @ (m[tied] / moves[tied, None])
            a[h, h] = -shares.sum()
        return a

    return _product_integral(increment, stays.exit_times(s), times, n)
