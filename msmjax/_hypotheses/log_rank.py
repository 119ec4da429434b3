"""The log-rank test between groups, of single moves or of composite end points."""

from msmjax._backend.active import xp
from msmjax._backend.module import field
from msmjax._core.endpoints import ENTERED, first_entry
from msmjax._core.graph import Edge
from msmjax._core.risk import ratio
from msmjax._core.sample import Sample, Weights
from msmjax._hypotheses.group_tests import ByGroup, Scores, ScoreTest, StateSets, cross_products


def log_rank_scores(events: ByGroup, at_risk: ByGroup) -> Scores:
    """Given the risk sets and the number of events, the events at a time are hypergeometric."""
    all_events, all_at_risk = (x.sum(axis=1, keepdims=True) for x in (events, at_risk))
    share = ratio(at_risk, all_at_risk)
    spread = all_events * ratio(all_at_risk - all_events, all_at_risk - 1)
    same = xp.eye(events.shape[1], dtype=events.dtype)[:, :, None]
    # Rows sum to 0. Taking the diagonal from that leaves a group that meets no other exactly 0.
    between = cross_products(spread * share, share) * (1 - same)
    covariance = same * between.sum(axis=1, keepdims=True) - between
    return Scores(events.sum(axis=0), (all_events * share).sum(axis=0), covariance)


class LogRank(ScoreTest):
    """Are the hazards the same in all groups? The points are the `moves`, then the `endpoints`.

    Attributes:
        moves: pairs of states. A subject is at risk of a move while seen in the first of them.
        endpoints: sets of states. The event is the first entry to any state of the set, and
            absorption elsewhere ends the time at risk.
    """

    moves: tuple[Edge, ...] = field(static=True, default=())
    endpoints: StateSets = field(static=True, default=())

    def prepare(self, sample: Sample) -> list[Sample]:
        return [sample, *(first_entry(sample, states) for states in self.endpoints)]

    def in_stratum(self, samples: list[Sample], weights: Weights) -> list[Scores]:
        whole, *competing = samples
        counts = {h: self.counts(whole, h, weights) for h in dict(self.moves)}
        scores = []
        for source, target in self.moves:
            endings, at_risk = counts[source]
            ending = 1 + whole.graph.destinations(source).index(target)
            scores.append(log_rank_scores(endings[ending], at_risk))
        for sample in competing:
            endings, at_risk = self.counts(sample, 0, weights)
            scores.append(log_rank_scores(endings[ENTERED], at_risk))
        return scores
