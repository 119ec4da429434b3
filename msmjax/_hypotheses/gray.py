"""Gray's test that groups have the same cumulative incidence.

Gray (1988), Annals of Statistics 16, 1141-1154. The letters in the comments are the paper's.
"""

from jaxtyping import Float, Int

from msmjax._backend.active import Array, xp
from msmjax._backend.module import field
from msmjax._backend.primitives import map_rows
from msmjax._backend.scans import lagged, running_sum
from msmjax._core.endpoints import ABSORBED_ELSEWHERE, ENTERED, first_entry
from msmjax._core.risk import exceeds_rounding, product_limit, ratio
from msmjax._core.sample import Sample, Weights
from msmjax._hypotheses.group_tests import ByGroup, Scores, ScoreTest, StateSets, cross_products


def _for_ties(events: Array, among: Array) -> Array:
    """The factor by which tied events, drawn without replacement, have less variance."""
    return 1 - ratio(xp.maximum(events - 1, 0), among - 1)


def gray_scores(events: ByGroup, competing: ByGroup, at_risk: ByGroup) -> Scores:
    free = product_limit(events + competing, at_risk)  # S
    # h: how many would be under observation if nobody had had an event of either kind.
    free_before = lagged(free, 1)
    uncensored = ratio(at_risk, free_before)
    incidence = running_sum(ratio(events, uncensored))  # F
    adjusted = uncensored * (1 - lagged(incidence, 0))  # R
    all_events, all_uncensored, all_adjusted = (
        x.sum(axis=1, keepdims=True) for x in (events, uncensored, adjusted)
    )
    expected = (all_events * ratio(adjusted, all_adjusted)).sum(axis=0)

    # The variance is taken under the null hypothesis, with one incidence for all groups.
    common_step = ratio(all_events, all_uncensored)
    spared = 1 - running_sum(common_step)  # G
    # In a tiny sample the common incidence can be 1 before the last event, and then has no hazard.
    spared_before = lagged(spared, 1)
    has_hazard = exceeds_rounding(xp.abs(spared_before), spared.dtype)
    common_hazard = xp.where(has_hazard, ratio(common_step, spared_before), xp.nan)
    odds = ratio(spared, free)
    of_events = ratio(common_step, uncensored) * _for_ties(all_events, all_uncensored * free_before)
    of_competing = ratio(competing, uncensored**2) * _for_ties(competing, at_risk)

    def from_group(group: Int[Array, ""]) -> Float[Array, "group group replicate"]:
        """What the events of one group add to the covariance of all the scores."""

        def own(values: ByGroup) -> Float[Array, "slot 1 replicate"]:
            return values[:, group][:, None]

        same = (xp.arange(events.shape[1]) == group)[None, :, None]
        direct = uncensored * ratio(same * all_uncensored - own(uncensored), all_uncensored)  # d
        # An event also changes its group's adjusted risk sets at all later times.
        steps = xp.where(direct * common_step == 0, 0, direct * common_hazard)
        later = running_sum(steps, reverse=True) - steps  # c(tau) - c(t)
        by_event, by_competing = direct + (1 - own(odds)) * later, own(odds) * later  # a and b
        covariance = cross_products(by_event * own(of_events), by_event)
        return covariance + cross_products(by_competing * own(of_competing), by_competing)

    covariance = map_rows(from_group, xp.arange(events.shape[1])).sum(axis=0)
    return Scores(events.sum(axis=0), expected, covariance)


class Gray(ScoreTest):
    """Is the cumulative incidence the same in all groups? Everybody must be seen from time 0.

    Attributes:
        endpoints: a set of states for each point. The event is the first entry to any of them.
    """

    endpoints: StateSets = field(static=True)

    def prepare(self, sample: Sample) -> list[Sample]:
        return [first_entry(sample, states) for states in self.endpoints]

    def in_stratum(self, samples: list[Sample], weights: Weights) -> list[Scores]:
        scores = []
        for sample in samples:
            endings, at_risk = self.counts(sample, 0, weights)
            competing = sum(endings[ABSORBED_ELSEWHERE:], xp.zeros_like(at_risk))
            scores.append(gray_scores(endings[ENTERED], competing, at_risk))
        return scores
