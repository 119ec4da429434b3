"""The time to the first entry to a set of states, and its quantiles."""

from collections.abc import Collection, Sequence
from statistics import NormalDist
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from . import graphs
from .graphs import ILLNESS_DEATH, EdgeList
from .inputs import Floats, require_fixed_weights
from .markov import aj
from .paths import Path
from .stays import observed_stays
from .variances import greenwood

Transform = Literal["linear", "log", "log-log"]

WAITING, REACHED, PREVENTED = 0, 1, 2
_COMPETING_RISKS: EdgeList = ((WAITING, REACHED), (WAITING, PREVENTED))
# A curve this close to a probability equals it, as in R's quantile.survfit.
_EQUAL = np.sqrt(np.finfo(float).eps)


def first_entries(
    paths: Sequence[Path], states: Collection[int], competing: Collection[int]
) -> list[Path]:
    """Each path as competing risks: it waits until it enters ``states`` or ``competing``.

    Whoever starts in either set, or has entered it by recruitment, is never at risk.
    Two moves at one instant are one jump, which does not enter the state in between.
    """
    require_fixed_weights(paths)
    if not states or set(states) & set(competing):
        raise ValueError("Give at least one state, and none that is also a competing state.")
    reduced = []
    for path in paths:
        start = path.times[0]
        own = Path([start], [WAITING], path.end, path.recruited)
        for k, (entry, _, state, _) in enumerate(path.stays()):
            if state in states or state in competing:
                outcome, end = REACHED if state in states else PREVENTED, max(entry, path.recruited)
                history = ([start, entry], [WAITING, outcome]) if k else ([start], [outcome])
                own = Path(*history, end, path.recruited)
                break
        reduced.append(own)
    return reduced


def competing_states(
    states: Collection[int], competing: Collection[int] | None, edges: EdgeList
) -> set[int]:
    """The states that end the wait for ``states``: by default, the other absorbing ones."""
    return set(graphs.absorbing(edges)) - set(states) if competing is None else set(competing)


def time_to_state(
    paths: Sequence[Path],
    states: Collection[int],
    probabilities: ArrayLike = 0.5,
    *,
    level: float = 0.95,
    ci: Transform = "log",
    competing: Collection[int] | None = None,
    edges: EdgeList = ILLNESS_DEATH,
    weights: ArrayLike | None = None,
) -> Floats:
    """Quantiles of the time to the first entry to ``states``, [probability, 3].

    The columns are the estimate and the limits of its confidence interval; NaN is not reached.
    The distribution F is the cumulative incidence, which is one minus the Kaplan-Meier curve if
    nothing competes. By default the other absorbing states compete.

    The limits are the times at which the pointwise limits of F first reach the probability
    (Brookmeyer and Crowley, 1982). These come from Greenwood's variance, with 1 - F on the scale
    ``ci``, and are undefined once F is 1. Where a curve equals the probability over a stretch, the
    result is the middle of it, as in R's ``quantile.survfit``. The last stretch ends with the
    follow-up.
    """
    p = np.atleast_1d(np.asarray(probabilities, float))
    if not np.all((p > 0) & (p < 1)):
        raise ValueError("Every probability must be between 0 and 1.")
    reduced = first_entries(paths, states, competing_states(states, competing, edges))
    stays = observed_stays(reduced, weights)
    times = np.unique(stays.exit[stays.source == WAITING])
    incidence, variance = (
        estimator(reduced, -np.inf, times, edges=_COMPETING_RISKS, weights=weights)[
            :, WAITING, REACHED
        ]
        for estimator in (aj, greenwood)
    )
    margin = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(np.maximum(variance, 0))
    limits = [_limits(1 - f, m, ci) for f, m in zip(incidence, margin, strict=True)]
    highest, lowest = 1 - np.reshape(limits, (-1, 2)).T
    return np.array([[_quantile(times, f, q) for f in (incidence, highest, lowest)] for q in p])


def _limits(s: float, margin: float, ci: Transform) -> tuple[float, float]:
    """The confidence limits of a survival probability, by the delta method."""
    if ci not in ("linear", "log", "log-log"):
        raise ValueError(f"ci must be 'linear', 'log' or 'log-log', not {ci!r}.")
    if s < _EQUAL:
        return np.nan, np.nan
    if ci == "linear" or s == 1:
        return s - margin, s + margin
    if ci == "log":
        return s * np.exp(-margin / s), s * np.exp(margin / s)
    power = np.exp(margin / (s * -np.log(s)))
    return s**power, s ** (1 / power)


def _quantile(times: Floats, curve: Floats, p: float) -> float:
    """Midway between the times at which a step function reaches p and passes it."""
    reached, passed = times[curve >= p - _EQUAL], times[curve > p + _EQUAL]
    if len(reached) == 0:
        return np.nan
    return (reached[0] + (passed[0] if len(passed) else times[-1])) / 2
