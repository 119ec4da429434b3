"""Tests that groups have the same hazard, or the same cumulative incidence."""

from collections.abc import Callable, Collection, Sequence
from math import erfc, exp, lgamma, log, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .first_entry import PREVENTED, REACHED, WAITING, competing_states, first_entries
from .graphs import ILLNESS_DEATH, EdgeList
from .inputs import Floats, case_weights
from .paths import Path
from .stays import StayColumns, observed_stays


class ScoreTest(NamedTuple):
    """A chi-squared test. If there is no usable variance, ``df`` is 0 and the statistic NaN.

    Attributes:
        df: The rank of ``covariance``; one less than the groups that can be compared.
        score: Observed less expected events, [group], in the sorted order of the groups.
        covariance: That of the score under the null hypothesis, [group, group].
    """

    statistic: float
    df: int
    p_value: float
    score: Floats
    covariance: Floats


def log_rank(
    paths: Sequence[Path],
    groups: ArrayLike,
    *,
    move: tuple[int, int] | None = None,
    states: Collection[int] | None = None,
    strata: ArrayLike | None = None,
    competing: Collection[int] | None = None,
    edges: EdgeList = ILLNESS_DEATH,
    weights: ArrayLike | None = None,
) -> ScoreTest:
    """The log-rank test (Andersen et al., 1993, section 5.2), with the hypergeometric variance.

    Give ``move``, a (source, target) pair, for the hazard of that move among those in its source.
    Or give ``states`` for the hazard of the first entry to any of them, which an entry to
    ``competing`` censors; by default, to another absorbing state. ``groups`` and ``strata`` have
    one label per subject, and weights count subjects.
    """
    if move is not None and states is None and competing is None:
        if tuple(move) not in map(tuple, edges):
            raise ValueError(f"The graph has no move {move}.")
        source, target = move
    elif move is None and states is not None:
        paths = first_entries(paths, states, competing_states(states, competing, edges))
        source, target = WAITING, REACHED
    else:
        raise ValueError("Give either a move, or states with any that compete.")

    def one_stratum(samples: list[StayColumns]) -> tuple[Floats, Floats]:
        k = len(samples)
        score, covariance = np.zeros(k), np.zeros((k, k))
        for u in _move_times(samples):
            y, d = _at_risk(samples, source, u), _moves(samples, source, target, u)
            if d.sum() > 0:
                share = y / y.sum()
                score += d - d.sum() * share
                multinomial = np.diag(share) - np.outer(share, share)
                covariance += d.sum() * _for_ties(d.sum(), y.sum()) * multinomial
        return score, covariance

    return _stratified(one_stratum, paths, groups, strata, weights)


def gray_test(
    paths: Sequence[Path],
    groups: ArrayLike,
    states: Collection[int],
    *,
    strata: ArrayLike | None = None,
    competing: Collection[int] | None = None,
    edges: EdgeList = ILLNESS_DEATH,
    weights: ArrayLike | None = None,
) -> ScoreTest:
    """Gray's (1988) test that the first entry to ``states`` has one cumulative incidence.

    This is the test with rho = 0, and with the corrections for ties of R's ``cmprsk::cuminc``.
    By default the other absorbing states compete. ``groups`` and ``strata`` have one label per
    subject, and weights count subjects.
    """
    if any(path.observed_from > 0 for path in paths):
        raise ValueError("Gray's test needs everyone followed from time 0; log_rank does not.")
    paths = first_entries(paths, states, competing_states(states, competing, edges))
    return _stratified(_gray, paths, groups, strata, weights)


def _gray(samples: list[StayColumns]) -> tuple[Floats, Floats]:
    """The score and its covariance in one stratum, in the notation of Gray's section 2."""
    k, times = len(samples), _move_times(samples)
    score, survival, incidence, pooled = np.zeros(k), np.ones(k), np.zeros(k), 0.0
    c, steps = np.zeros((k, k)), []
    for u in times:
        y = _at_risk(samples, WAITING, u)
        d1, d2 = (_moves(samples, WAITING, cause, u) for cause in (REACHED, PREVENTED))
        h = _quotient(y, survival)
        # Those at risk of the subdistribution, among whom are some who had a competing event.
        risk = h * (1 - incidence)
        score += d1 - d1.sum() * risk / risk.sum()

        d = np.diag(h) - np.outer(h, h) / h.sum()
        pooled_step = d1.sum() / h.sum()
        if np.count_nonzero(y) > 1 and pooled_step > 0:
            # In a tiny sample the pooled incidence can reach 1 before the last event.
            c = c + d * pooled_step / (1 - pooled if abs(1 - pooled) > 1e-12 else np.nan)
        # The variances of each group's steps in the incidence of either cause.
        noise1 = _quotient(pooled_step, h) * [_for_ties(d1.sum(), h.sum() * s) for s in survival]
        noise2 = _quotient(d2, h**2) * [_for_ties(*pair) for pair in zip(d2, y, strict=True)]

        pooled += pooled_step
        incidence = incidence + _quotient(d1, h)
        survival = survival * (1 - _quotient(d1 + d2, y))
        steps.append((d, c, _quotient(1 - pooled, survival), noise1, noise2))

    covariance = np.zeros((k, k))
    for d, c_so_far, g_over_s, noise1, noise2 in steps:
        for r in range(k):
            to_come = c[:, r] - c_so_far[:, r]
            a, b = d[:, r] + (1 - g_over_s[r]) * to_come, -g_over_s[r] * to_come
            covariance += np.outer(a, a) * noise1[r] + np.outer(b, b) * noise2[r]
    return score, covariance


def _stratified(
    one_stratum: Callable[[list[StayColumns]], tuple[Floats, Floats]],
    paths: Sequence[Path],
    groups: ArrayLike,
    strata: ArrayLike | None,
    weights: ArrayLike | None,
) -> ScoreTest:
    """Add up the strata's scores and covariances, and refer the quadratic form to chi-squared."""
    group = np.asarray(groups)
    stratum = np.zeros(len(paths)) if strata is None else np.asarray(strata)
    if not group.shape == stratum.shape == (len(paths),):
        raise ValueError(f"Expected {len(paths)} labels of groups and of strata, one per subject.")
    w, labels = case_weights(weights, len(paths)), np.unique(group)
    score, covariance = np.zeros(len(labels)), np.zeros((len(labels), len(labels)))
    for s in np.unique(stratum):
        samples = [observed_stays(paths, w * (stratum == s) * (group == g)) for g in labels]
        own_score, own_covariance = one_stratum(samples)
        score, covariance = score + own_score, covariance + own_covariance
    variances, directions = np.linalg.eigh(np.nan_to_num(covariance))
    informative = np.abs(variances) > 1e-10 * max(variances.max(), 1)
    df = int(informative.sum())
    if df == 0 or np.any(variances[informative] < 0):
        return ScoreTest(np.nan, 0, np.nan, score, covariance)
    statistic = float(np.sum((score @ directions[:, informative]) ** 2 / variances[informative]))
    return ScoreTest(statistic, df, _chi_squared_tail(statistic, df), score, covariance)


def _move_times(samples: list[StayColumns]) -> Floats:
    """The times of the moves in any group."""
    return np.unique(np.concatenate([stays.move_times(-np.inf) for stays in samples]))


def _at_risk(samples: list[StayColumns], state: int, u: float) -> Floats:
    return np.array([stays.weight[stays.at_risk(state, u)].sum() for stays in samples])


def _moves(samples: list[StayColumns], source: int, target: int, u: float) -> Floats:
    return np.array(
        [s.weight @ ((s.source == source) & (s.target == target) & (s.exit == u)) for s in samples]
    )


def _for_ties(events: float, at_risk: float) -> float:
    """The hypergeometric variance over the multinomial one."""
    return (at_risk - events) / (at_risk - 1) if events > 1 and at_risk != 1 else 1.0


def _quotient(numerator: Floats | float, denominator: Floats) -> Floats:
    """0 for a group of which nobody is left."""
    return np.divide(numerator, denominator, out=np.zeros(len(denominator)), where=denominator > 0)


def _chi_squared_tail(x: float, df: int) -> float:
    """By the recurrence that adds two degrees of freedom at a time."""
    if x == 0:
        return 1.0
    tail = erfc(sqrt(x / 2)) if df % 2 else 0.0
    for v in range(df % 2, df, 2):
        tail += exp(v / 2 * log(x / 2) - x / 2 - lgamma(v / 2 + 1))
    return tail
