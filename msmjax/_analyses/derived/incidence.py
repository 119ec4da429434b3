"""The cumulative incidence of entering a state."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from msmjax._analyses.cohort import Cohort, Times
from msmjax._analyses.derived.occupation import OccupationCurves, common_origin
from msmjax._analyses.engine import estimate
from msmjax._analyses.groups import Labels
from msmjax._analyses.methods import AnalysisOptions, settle
from msmjax._batch.keys import Seed
from msmjax._errors import DataError, listed
from msmjax._estimators.base import Estimator
from msmjax._estimators.names import Method, name_of
from msmjax._estimators.statistic import Statistic
from msmjax._results.estimates import Estimates
from msmjax._tables.histories import Histories
from msmjax._tables.read import read
from msmjax._tables.stays import CENSORED, closes, opens, subset


def _stopped(data: Histories, state: int) -> Histories:
    """The histories with `state` made absorbing: each ends on first entering it."""
    records, first = data.records, opens(data.records.subject)
    inside = np.cumsum(records.source == state)
    before_subject = (inside - (records.source == state))[first][records.subject]
    # Those who start in the state keep a record, which is at risk of nothing.
    kept = first | (inside == before_subject)
    records = subset(records, kept)
    return replace(
        data,
        edges=tuple(edge for edge in data.edges if edge[0] != state),
        records=records._replace(
            target=np.where(records.source == state, CENSORED, records.target)
        ),
        varying=data.varying[kept].reset_index(drop=True),
    )


@dataclass(frozen=True)
class _Stopped(Cohort):
    unstopped: Cohort


class _Incidence(OccupationCurves):
    def prepare(
        self, data: Histories, seed: Seed, precision: str, tie_breakers: Sequence[np.ndarray]
    ) -> Cohort:
        stopped = _stopped(data, self.risk_states[0])
        # A visit of no length does not show in the stays by which subjects are ordered.
        ends = subset(stopped.records, closes(opens(stopped.records.subject)))
        whole = Cohort.of(data, seed, precision, [*tie_breakers, ends.exit, ends.target])
        cut = whole.with_histories(stopped)
        return _Stopped(cut.data, cut.order, cut.units, cut.sample, whole)

    def statistic(self, subjects: Cohort, case: Labels, points: Times) -> Statistic:
        assert isinstance(subjects, _Stopped)
        return self.occupied(subjects, subjects.unstopped, points)

    def at_risk(self, subjects: Cohort, points: Times) -> np.ndarray:
        return subjects.at_risk(self.graph.transient, points).sum(axis=0, keepdims=True)


def _position(data: Histories, state: Hashable) -> int:
    entered = sorted({target for _, target in data.edges})
    for position in entered:
        if state == data.states[position] or str(state) == str(data.states[position]):
            return position
    known = listed([data.states[position] for position in entered], 20)
    raise DataError(f"state={state!r} is not a state that can be entered. Give one of {known}.")


def _check_method(estimator: Estimator, data: Histories, stopped: Histories, state: int) -> None:
    graph, sampling, label = stopped.sample.graph, stopped.sample.sampling, data.states[state]
    if state not in data.sample.graph.transient:
        return
    reason = estimator.objection(graph, sampling)
    if estimator.uses_history_before_recruitment and sampling != "complete":
        reason = "corrects for recruitment before the end of the whole history only"
    if reason:
        raise DataError(
            f"For its incidence, every history stops on entering state {label}. Method "
            f"{name_of(estimator)!r} cannot then be used: it {reason}. Use aj or paj."
        )


def cumulative_incidence(
    data: Any,
    *,
    state: Hashable,
    method: Method = "aj",
    times: ArrayLike | None = None,
    **options: Unpack[AnalysisOptions],
) -> Estimates:
    """The probability of having been in `state` by each time, however briefly.

    It is the state's occupation probability once every history stops on entering it, so `method`
    must suit that graph. `at_risk` counts those who have not entered it and are still followed.
    The other arguments are those of `transition_probabilities`.

    >>> import msmjax as msm
    >>> fit = msm.cumulative_incidence(msm.datasets.colon(), state=2, times=[730])
    >>> fit.to_frame()["estimate"].round(3).tolist()
    [0.386]
    """
    (estimator, settled), histories = settle(method, options), read(data)
    position, origin = _position(histories, state), common_origin(histories, estimator)
    stopped = _stopped(histories, position)
    _check_method(estimator, histories, stopped, position)
    quantity = _Incidence(stopped, estimator, times, [position], origin)
    quantity.title = f"Cumulative incidence, method {name_of(estimator)}"
    return estimate(quantity, histories, settled)
