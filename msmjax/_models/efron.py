"""Efron's correction for d tied events, in closed form, so that its cost does not grow with d."""

from typing import NamedTuple

from msmjax._backend.active import Array, xp

# Terms taken by recurrence before the asymptotic series, whose error is then below 1e-12.
_SHIFT = 8
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66)


class TieSums(NamedTuple):
    """Means over k = 0, ..., d − 1 of q, q² and log q, where q = 1 / (1 − share · k / d)."""

    first: Array
    second: Array
    log: Array


def _series(z: Array) -> tuple[Array, Array, Array]:
    """At z = 1/x: the remainder of Stirling's formula, log x − ψ(x), and x ψ'(x) − 1."""
    square = z * z
    gamma = digamma = trigamma = xp.zeros_like(z)
    for order, number in reversed(list(enumerate(_BERNOULLI, start=1))):
        gamma = gamma * square + number / (2 * order * (2 * order - 1))
        digamma = (digamma + number / (2 * order)) * square
        trigamma = (trigamma + number) * square
    return z * gamma, z / 2 + digamma, z / 2 + trigamma


def tie_sums(share: Array, d: Array) -> TieSums:
    """`share` is the tied events' part of the risk set's total risk, and d is at least 1.

    The sums are differences of log-gamma, digamma and trigamma functions at d / share + 1 and d
    below it. Their arguments are scaled by share / d here, so that nothing large is subtracted.
    """
    share = xp.clip(share, 1e-20, 1)
    unit = share / d
    low, high = 1 - share + unit, 1 + unit
    first = second = xp.zeros_like(share)
    lows = highs = xp.ones_like(share)
    for _ in range(_SHIFT):
        inverse = 1 / (low * high)
        first, second = first + inverse, second + (low + high) * inverse**2
        lows, highs = lows * low, highs * high
        low, high = low + unit, high + unit
    gamma_low, digamma_low, trigamma_low = _series(unit / low)
    gamma_high, digamma_high, trigamma_high = _series(unit / high)
    growth = xp.log1p(share / low) / share
    stirling = (low - unit / 2) * growth + xp.log(high) - 1
    return TieSums(
        unit * first + growth + (digamma_low - digamma_high) / share,
        unit * second + 1 / (low * high) + (trigamma_low / low - trigamma_high / high) / share,
        (xp.log(highs / lows) + gamma_low - gamma_high) / d - stirling,
    )
