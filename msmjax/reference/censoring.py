"""The distribution of the censoring time, and the estimator that weights by its inverse."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .graphs import ILLNESS_DEATH, EdgeList
from .inputs import Booleans, Floats, illness_death_columns, times_from, undefined_rows, weighted
from .paths import Path


def uncensored(
    time: Floats, event: Floats, w: Floats, *, events_first: bool
) -> Callable[[ArrayLike], Floats]:
    """The Kaplan-Meier curve of the censoring time, as a right-continuous function.

    With ``events_first``, events leave the risk set before the censorings tied with them.
    """
    steps, curve = np.unique(time[event == 0]), [1.0]
    for u in steps:
        censored = (time == u) & (event == 0)
        at_risk = w[(time > u) | censored if events_first else time >= u].sum()
        curve.append(curve[-1] * (1 - w[censored].sum() / at_risk if at_risk > 0 else 1))
    values = np.array(curve)
    return lambda u: values[np.searchsorted(steps, np.asarray(u), side="right")]


def inverse_weighted(w: Floats, probability: Floats) -> float:
    """The sum of w / probability, to which a probability of 0 adds nothing."""
    w, probability = np.broadcast_arrays(w, probability)
    return float(np.sum(w[probability != 0] / probability[probability != 0]))


def lin(
    paths: Sequence[Path],
    s: float,
    times: ArrayLike,
    *,
    edges: EdgeList = ILLNESS_DEATH,
    weights: ArrayLike | None = None,
) -> Floats:
    """Inverse-probability-of-censoring weights after Lin, Sun and Ying (1999), [time, from, to].

    With G_Z and G_T the censoring curves, A(u) = Σw I(Z > u) / G_Z(u) and
    B(u) = Σw I(Z ≤ s, T > u) / G_T(u): p11 = A(t) / A(s), p22 = B(t) / B(s) and
    p12 = Σw I(s < Z ≤ t < T) / G_T(t) / A(s). Death takes the rest; nothing is clipped.
    """
    paths, w = weighted(paths, weights)
    z, e1, total, e = illness_death_columns(paths, edges)

    def mass(time: Floats, event: Floats, among: Callable[[float], Booleans], u: float) -> float:
        last = time.max(initial=-np.inf)
        if len(time) and u >= last:
            # G may be 0 here. Those who were censored at the very end keep their mass.
            survivors = w[(time == last) & (event == 0)].sum() / w[time == last].sum()
            return survivors * mass(time, event, among, np.nextafter(last, -np.inf))
        g = uncensored(time, event, w, events_first=True)
        return inverse_weighted(w[among(u) & (time > u)], g(u))

    def a(u: float) -> float:
        return mass(z, e1, lambda u: z > u, u)

    def b(u: float) -> float:
        return mass(total, e, lambda u: z <= s, u)

    times = times_from(s, times)
    p = undefined_rows(times, ILLNESS_DEATH)
    for k, t in enumerate(times):
        if (z > s).any():
            p11 = a(t) / a(s)
            p12 = mass(total, e, lambda u: (s < z) & (z <= u), t) / a(s)
            p[k, 0] = p11, p12, 1 - p11 - p12
        if ((z <= s) & (total > s)).any():
            p[k, 1] = 0, b(t) / b(s), 1 - b(t) / b(s)
    return p
