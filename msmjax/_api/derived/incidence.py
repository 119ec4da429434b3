"""The cumulative incidence of entering a state."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from msmjax._api.derived.occupation import OccupationCurves, common_origin
from msmjax._api.engine import estimate
from msmjax._api.methods import AnalysisOptions, settle
from msmjax._base.errors import DataError, listed
from msmjax._data.histories import Histories
from msmjax._data.keywords import checks_keywords
from msmjax._data.stays import CENSORED, once_in, opens, single_jumps, subset
from msmjax._estimators.base import Estimator
from msmjax._estimators.names import Method, name_of
from msmjax._inference.cohort import Cohort, Times
from msmjax._inference.groups import read_complete
from msmjax._results.estimates import Estimates


def _stopped(data: Histories, state: int) -> Histories:
    """The histories with `state` made absorbing: each ends on first entering it.

    As in the table of moves, a jump past the state is no visit.
    """
    records, lasting = single_jumps(data.records)
    # Those who start in the state keep a record, which is at risk of nothing.
    kept = opens(records.subject) | ~once_in(records, [state])
    records, rows = subset(records, kept), np.flatnonzero(lasting)[kept]
    return replace(
        data,
        edges=tuple(edge for edge in data.stay_edges if edge[0] != state),
        records=records._replace(
            target=np.where(records.source == state, CENSORED, records.target)
        ),
        varying=data.varying.take(rows).reset_index(drop=True),
        record_weight=None if data.record_weight is None else data.record_weight[rows],
    )


class _Incidence(OccupationCurves):
    def __init__(
        self, data: Histories, estimator: Estimator, times: ArrayLike | None, state: int
    ) -> None:
        origin, stopped = common_origin(data, estimator), _stopped(data, state)
        _check_method(estimator, data, stopped, state)
        self._recorded = data
        super().__init__(stopped, estimator, times, [state], origin)
        self.title = f"Cumulative incidence, method {name_of(estimator)}"

    def account_for(self, data: Histories) -> list[str]:
        return super().account_for(self._recorded)

    def followed(self, cohort: Cohort) -> Cohort:
        return cohort.with_histories(_stopped(cohort.data, self.risk_states[0]))

    def at_risk(self, subjects: Cohort, points: Times) -> np.ndarray:
        return subjects.at_risk(self.graph.transient, points).sum(axis=0, keepdims=True)


def _position(data: Histories, state: Hashable) -> int:
    entered = sorted({target for _, target in data.edges})
    if not entered:
        raise DataError(
            f"No move is seen, so nobody enters state {state}. state_occupation gives the "
            "probability of staying."
        )
    for position in entered:
        if state == data.states[position] or data.spelling(state) == str(data.states[position]):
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


@checks_keywords
def cumulative_incidence(
    data: Any,
    *,
    state: Hashable,
    method: Method = "aj",
    times: ArrayLike | None = None,
    **options: Unpack[AnalysisOptions],
) -> Estimates:
    """The probability of having been in `state` by each time.

    It is the state's occupation probability once every history stops on entering it, so `method`
    must suit that graph. `at_risk` counts those who have not entered it and are still followed.
    Two moves at one instant are one jump, which does not enter the state in between. The other
    arguments are those of `transition_probabilities`.

    >>> import msmjax as msm
    >>> fit = msm.cumulative_incidence(msm.datasets.colon(), state=2, times=[730])
    >>> fit.to_frame()["estimate"].round(3).tolist()
    [0.386]
    """
    estimator, settled = settle(method, options)
    histories, dropped = read_complete(data, settled)
    quantity = _Incidence(histories, estimator, times, _position(histories, state))
    return estimate(quantity, histories, settled, dropped=dropped)
