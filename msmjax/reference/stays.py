"""All the stays of a sample as columns, with their risk sets and counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .inputs import Booleans, Floats, weighted
from .paths import CENSORED, Path


@dataclass(frozen=True)
class StayColumns:
    """Columns of shape [stay]. A stay is at risk on (``start``, ``exit``]."""

    entry: Floats
    start: Floats
    exit: Floats
    source: NDArray[np.int_]
    target: NDArray[np.int_]
    weight: Floats

    def at_risk(self, state: int, u: float) -> Booleans:
        """Which stays make up the risk set of ``state`` at u."""
        return (self.source == state) & (self.start < u) & (u <= self.exit)

    def move_times(self, after: float, until: float = np.inf) -> Floats:
        """The distinct times of the moves in (after, until]."""
        u = np.unique(self.exit[self.target != CENSORED])
        return u[(after < u) & (u <= until)]

    def exit_times(self, after: float, until: float = np.inf) -> Floats:
        """The distinct times of the moves and censorings in (after, until]."""
        u = np.unique(self.exit)
        return u[(after < u) & (u <= until)]

    def hazard(self, u: float, n_states: int) -> Floats:
        """The Nelson-Aalen increment dA(u), [from, to], whose rows sum to 0."""
        increment = np.zeros((n_states, n_states))
        moving = (self.exit == u) & (self.target != CENSORED)
        for h in set(self.source[moving].tolist()):
            own, y = moving & (self.source == h), self.weight[self.at_risk(h, u)].sum()
            if y > 0:
                increment[h] = np.bincount(self.target[own], self.weight[own], n_states) / y
                increment[h, h] = -self.weight[own].sum() / y
        return increment


def observed_stays(
    paths: Sequence[Path],
    weights: ArrayLike | None,
    *,
    after: float = -np.inf,
    changing: bool = False,
) -> StayColumns:
    """The stays that end later than ``after`` and are at risk when they do.

    With ``changing``, a stay is cut wherever its subject's weight changes.
    """
    rows = []
    for path, weight in zip(*weighted(paths, weights, changing=changing), strict=True):
        for k, (entry, exit, source, target) in enumerate(path.stays()):
            # Whoever is followed from the origin is at risk at time 0 too.
            start = -np.inf if k == 0 and path.observed_from == 0 else max(entry, path.recruited)
            cuts = sorted({u for u, _ in path.weight_changes if start < u < exit})
            for since, until in pairwise([start, *cuts, exit]):
                own = weight * path.weight_at(until)
                if until > max(since, after) and own != 0:
                    ending = target if until == exit else CENSORED
                    rows.append((entry, since, until, source, ending, own))
    columns = np.array(rows, float).reshape(-1, 6).T
    entries, starts, exits, sources, targets, w = columns
    return StayColumns(entries, starts, exits, sources.astype(int), targets.astype(int), w)
