"""The Kaplan-Meier estimator as a mass on each subject, with flags or presmoothed flags."""

from typing import Literal

import numpy as np

from .inputs import Floats

Ties = Literal["grouped", "sequential"]


def tied_shares(m: Floats, w: Floats, at_risk: float, ties: Ties) -> Floats:
    """The share of the surviving mass that each subject of one tied time takes away, [tied].

    Grouped, that is w m / Y. Sequentially, the subjects leave one by one, larger m first, and the
    k-th takes m / (Y - k) of what is left; a weight of w is w such subjects.
    """
    if ties not in ("grouped", "sequential"):
        raise ValueError(f"ties must be 'grouped' or 'sequential', not {ties!r}.")
    shares = np.zeros(len(m))
    if at_risk <= 0:
        return shares
    if ties == "grouped":
        return w * m / at_risk
    if np.any(w < 0) or np.any(w != np.round(w)):
        raise ValueError("Sequential ties count subjects, so the weights must be whole numbers.")
    left = 1.0
    for value in np.unique(m[w > 0])[::-1]:
        equal, before = m == value, left
        for _ in range(int(w[equal].sum())):
            left *= 1 - value / at_risk
            at_risk -= 1
        # Subjects with equal m split their part, or the order of the rows would matter.
        shares[equal] = (before - left) * w[equal] / w[equal].sum()
    return shares


def masses(
    time: Floats, m: Floats, w: Floats, ties: Ties = "grouped", *, entry: Floats | None = None
) -> Floats:
    """Kaplan-Meier weights W, [subject], of (time, m) with the risk set entry <= u <= time.

    The estimated distribution function at t is the sum of W over time <= t. See Amorim,
    de Uña-Álvarez and Meira-Machado (2011), section 2.
    """
    entry = np.zeros(len(time)) if entry is None else entry
    mass = np.zeros(len(time))
    survival = 1.0
    for u in np.unique(time[m > 0]):
        tied = time == u
        shares = tied_shares(m[tied], w[tied], w[(entry <= u) & (u <= time)].sum(), ties)
        mass[tied] = survival * shares
        survival *= 1 - shares.sum()
    return mass


def cumulated(mass: Floats, time: Floats, times: Floats) -> Floats:
    """The total mass at or before each of ``times``, [time]."""
    return np.array([mass[time <= t].sum() for t in times], float)
