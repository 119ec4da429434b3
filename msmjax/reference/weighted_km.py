"""Markov-free illness-death estimators built on the Kaplan-Meier weights of the total time."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .graphs import ILLNESS_DEATH, EdgeList
from .inputs import Floats, illness_death_columns, times_from, undefined_rows, weighted
from .paths import Path
from .presmoothing import logistic
from .product_limit import Ties, cumulated, masses

IllDenominator = Literal["margins", "weights"]

# The two margins can cancel exactly, and rounding must not decide whether a row exists.
ROUNDING = 1e-13


def kmw(
    paths: Sequence[Path],
    s: float,
    times: ArrayLike,
    *,
    edges: EdgeList = ILLNESS_DEATH,
    weights: ArrayLike | None = None,
    denominator: IllDenominator = "margins",
) -> Floats:
    """The Kaplan-Meier weighted estimator, [time, from, to] (Meira-Machado et al., 2006).

    With W the Kaplan-Meier weights of T, p11 = S_Z(t) / S_Z(s), p13 = ΣW I(Z > s, T ≤ t) / S_Z(s)
    capped at 1 - p11, and p23 = ΣW I(Z ≤ s < T ≤ t) / D capped at 1. D is F_Z(s) - F_T(s) for
    ``"margins"`` and ΣW I(Z ≤ s < T) for ``"weights"``; unless it is positive the row is NaN.
    """
    paths, w = weighted(paths, weights)
    z, e1, t, e = illness_death_columns(paths, edges)
    return _from_masses(z, masses(z, e1, w), t, masses(t, e, w), w, s, times, denominator)


def kmpw(
    paths: Sequence[Path],
    s: float,
    times: ArrayLike,
    *,
    edges: EdgeList = ILLNESS_DEATH,
    weights: ArrayLike | None = None,
    ties: Ties = "grouped",
    denominator: IllDenominator = "margins",
) -> Floats:
    """``kmw`` presmoothed, [time, from, to] (Amorim, de Uña-Álvarez and Meira-Machado, 2011).

    The flags of Z become m0(Z). Those of T become m1(Z, T) where Z < T, and m2(T) elsewhere.
    Both margins of the denominator are presmoothed.
    """
    paths, w = weighted(paths, weights)
    z, e1, t, e = illness_death_columns(paths, edges)
    ill = z < t
    m = np.zeros(len(w))
    m[ill] = logistic(e[ill], np.column_stack([z, t])[ill], w[ill])
    m[~ill] = logistic(e[~ill], t[~ill], w[~ill])
    mass_z = masses(z, logistic(e1, z, w), w, ties)
    return _from_masses(z, mass_z, t, masses(t, m, w, ties), w, s, times, denominator)


def _from_masses(
    z: Floats,
    mass_z: Floats,
    t: Floats,
    mass_t: Floats,
    w: Floats,
    s: float,
    times: ArrayLike,
    denominator: IllDenominator,
) -> Floats:
    times = times_from(s, times)
    p = undefined_rows(times, ILLNESS_DEATH)
    healthy, ill = z > s, (z <= s) & (s < t)

    if w[healthy].sum() > 0:
        survival = 1 - mass_z[z <= s].sum()
        p11 = (1 - cumulated(mass_z, z, times)) / survival
        p13 = np.minimum(cumulated(mass_t * healthy, t, times) / survival, 1 - p11)
        p[:, 0] = np.column_stack([p11, 1 - p11 - p13, p13])

    if denominator == "margins":
        d = mass_z[z <= s].sum() - mass_t[t <= s].sum()
        d = d if d > ROUNDING else 0.0
    elif denominator == "weights":
        d = mass_t[ill].sum()
    else:
        raise ValueError(f"denominator must be 'margins' or 'weights', not {denominator!r}.")
    if w[ill].sum() > 0 and d > 0:
        p23 = np.minimum(cumulated(mass_t * ill, t, times) / d, 1)
        p[:, 1] = np.column_stack([np.zeros(len(times)), 1 - p23, p23])
    return p
