"""One subject's history, and two ways to build histories from columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

CENSORED = -1


@dataclass(frozen=True, init=False)
class Path:
    """A subject who is in ``states[k]`` from ``times[k]`` on.

    Attributes:
        times: ``times[0]`` is when the known history starts; the rest are the moves.
        states: Positions, counted from 0.
        end: The last follow-up; ``times[-1]`` after absorption or a move on the last day.
        recruited: The truncation time. History before it was collected in retrospect.
        weight_changes: (u, w) pairs in order of u: after u the subject's weight is multiplied by
            w, and by 1 before the first. Only what is built on ``aj`` takes them.
    """

    times: tuple[float, ...]
    states: tuple[int, ...]
    end: float
    recruited: float
    weight_changes: tuple[tuple[float, float], ...]

    def __init__(
        self,
        times: ArrayLike,
        states: ArrayLike,
        end: float,
        recruited: float = 0.0,
        weight_changes: Sequence[tuple[float, float]] = (),
    ) -> None:
        object.__setattr__(self, "times", tuple(np.asarray(times, float).tolist()))
        object.__setattr__(self, "states", tuple(np.asarray(states, int).tolist()))
        object.__setattr__(self, "end", float(end))
        object.__setattr__(self, "recruited", float(recruited))
        object.__setattr__(self, "weight_changes", tuple(weight_changes))
        if not self.times or len(self.times) != len(self.states):
            raise ValueError("A path needs at least one state, and one time per state.")
        if not all(a <= b for a, b in pairwise((0.0, *self.times, self.end))):
            raise ValueError(f"Times must run in order from 0 to the end of follow-up: {self}")
        if not self.recruited <= self.end:
            raise ValueError(f"A subject cannot be recruited after its follow-up ends: {self}")

    @property
    def observed_from(self) -> float:
        """When prospective follow-up starts."""
        return max(self.times[0], self.recruited)

    def state_at(self, t: float) -> int | None:
        """The state after any move at t, or None unless the history covers t and goes past it."""
        if not self.times[0] <= t < self.end:
            return None
        return [state for u, state in zip(self.times, self.states, strict=True) if u <= t][-1]

    def weight_at(self, t: float) -> float:
        """The factor on the subject's weight in the risk set at t."""
        return [1.0, *(w for u, w in self.weight_changes if u < t)][-1]

    def leaves(self, states: set[int]) -> tuple[float, bool]:
        """The first time outside ``states`` and True, or else the last follow-up and False."""
        for u, state in zip(self.times, self.states, strict=True):
            if state not in states:
                return u, True
        return self.end, False

    def stays(self) -> list[tuple[float, float, int, int]]:
        """(entry, exit, source, target) of each stay; the last one has the target ``CENSORED``.

        Moves at one instant count as one jump to the latest of their states.
        """
        jumps = dict(zip(self.times[1:], self.states[1:], strict=True))
        entry, source = self.times[0], self.states[0]
        stays = []
        for u, target in jumps.items():
            if target != source:
                stays.append((entry, u, source, target))
                entry, source = u, target
        return [*stays, (entry, self.end, source, CENSORED)]


def illness_death(
    time1: ArrayLike,
    event1: ArrayLike,
    Stime: ArrayLike,
    event: ArrayLike,
    truncation: ArrayLike | None = None,
) -> list[Path]:
    """Paths through healthy (0), ill (1) and dead (2), from columns of shape [subject].

    ``event1`` says that the first state was left at ``time1``, and ``event`` that death was seen
    at ``Stime``. Equal times with only ``event1`` set are an illness on the last day.
    """
    columns = [np.asarray(column, float) for column in (time1, event1, Stime, event)]
    columns.append(np.zeros_like(columns[0]) if truncation is None else np.asarray(truncation))
    paths = []
    for z, left, t, died, recruited in zip(*columns, strict=True):
        times, states = [0.0], [0]
        if left and (z < t or not died):
            times.append(z)
            states.append(1)
        if died:
            times.append(t)
            states.append(2)
        paths.append(Path(times, states, t, recruited))
    return paths


def from_stays(
    subject: ArrayLike,
    entry: ArrayLike,
    exit: ArrayLike,
    source: ArrayLike,
    target: ArrayLike,
    truncation: ArrayLike | None = None,
    weight: ArrayLike | None = None,
) -> list[Path]:
    """Paths in the sorted order of ``subject``, from columns of shape [stay].

    A ``target`` of -1 is a censoring, or a cut if the next row continues the stay.
    ``truncation`` has one value per stay, or one per subject. ``weight`` has one per stay, and
    holds from its entry to its exit.
    """
    subject, entry, exit, source, target = map(np.asarray, (subject, entry, exit, source, target))
    labels, owner = np.unique(subject, return_inverse=True)
    recruited = np.zeros(len(owner)) if truncation is None else np.asarray(truncation, float)
    if len(recruited) != len(owner):
        recruited = recruited[owner]
    paths = []
    for i, label in enumerate(labels):
        rows = sorted(np.flatnonzero(owner == i), key=lambda row: (entry[row], exit[row]))
        times, states, end = [entry[rows[0]]], [source[rows[0]]], entry[rows[0]]
        for row in rows:
            if entry[row] != end or source[row] != states[-1]:
                raise ValueError(f"Row {row} does not continue the history of subject {label}.")
            end = exit[row]
            if target[row] not in (CENSORED, source[row]):
                times.append(end)
                states.append(target[row])
        changes = []
        if weight is not None:
            since = [-np.inf, *entry[rows[1:]]]
            changes = list(zip(since, np.asarray(weight, float)[rows].tolist(), strict=True))
        paths.append(Path(times, states, end, recruited[rows[0]], changes))
    return paths
