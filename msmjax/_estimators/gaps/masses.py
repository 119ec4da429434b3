"""Product-limit pieces that the gap-time estimators share."""

import jax.numpy as jnp

from msmjax._backend.scans import lagged, running_product, running_sum
from msmjax._core.risk import OnGrid, product_limit, ratio, rows
from msmjax._core.sample import Weights
from msmjax._estimators.gaps.times import Ends, GapTimes, PerPair


def mass_per_event(events: OnGrid, at_risk: OnGrid) -> OnGrid:
    """The Kaplan-Meier weight of an event of weight 1 in each slot."""
    return ratio(lagged(product_limit(events, at_risk), 1), at_risk)


def first_gap_masses(gaps: GapTimes, weights: Weights) -> PerPair:
    """Each pair's jump in the Kaplan-Meier curve of the first gap."""
    censored, events = gaps.first.counts(gaps.n_slots, weights)
    unit = mass_per_event(events, running_sum(censored + events, reverse=True))
    return gaps.pairs.weigh(weights) * rows(unit, rows(gaps.first.slot, gaps.pairs.subject))


def inverse_uncensored(ends: Ends, n_slots: int, weights: Weights, *, events_first: bool) -> OnGrid:
    """1 / G after each slot, or 0 where G is 0; G is the Kaplan-Meier curve of censoring.

    With `events_first`, tied events have left its risk set before the censorings.
    """
    censored, events = ends.counts(n_slots, weights)
    later = jnp.pad(running_sum(censored + events, reverse=True)[1:], ((0, 1), (0, 0)))
    # A sum and not a difference, so that tiny kernel weights keep their digits.
    staying = later if events_first else later + events
    return running_product(ratio(staying + censored, staying))
