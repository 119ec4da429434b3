"""What a reader of `compare`'s result should know: warnings that come back as notes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msmjax._api import data_notes
from msmjax._base.errors import RangeWarning, UndefinedWarning, counted, listed, warned
from msmjax._base.tolerances import WITHIN_ROUNDING
from msmjax._data.histories import Histories
from msmjax._data.people import has_weight, how_many
from msmjax._data.stays import first_states
from msmjax._estimators.aalen_johansen import AalenJohansen
from msmjax._hypotheses.group_tests import GroupComparison
from msmjax._hypotheses.log_rank import LogRank
from msmjax._inference.cohort import Cohort
from msmjax._inference.groups import within


def on_follow_up(groups: Sequence[Cohort], horizon: float) -> list[str]:
    """Warn where a group's curves rest on nobody, or on very few."""
    notes = []
    for group, labels in ((cohort.data, cohort.labels) for cohort in groups):
        if not has_weight(group).any():
            continue
        end = data_notes.last_observed(group)
        if horizon > end * WITHIN_ROUNDING and data_notes.is_unfinished(group):
            notes += warned(
                f"The horizon {horizon:g} is past the follow-up, which ends at {end:g}"
                f"{within(labels)}. Beyond it nobody is taken to move, which can make the p-value "
                "too small. Choose an earlier horizon.",
                RangeWarning,
            )
        notes += data_notes.check_risk_sets(group, AalenJohansen(), 0, labels)
    return notes


def on_tests(data: Histories, statistic: GroupComparison, tests: pd.DataFrame) -> list[str]:
    """Warn of those who start in an end point, and of the tests that could not be made."""

    def name(row: pd.Series) -> str:
        if "endpoint" in row:
            return str(row["endpoint"])
        by_move = isinstance(statistic, LogRank) and statistic.moves
        return f"{row['from_state']} → {row['to_state']}" if by_move else f"state {row['to_state']}"

    names, notes = [name(row) for _, row in tests.astype(object).iterrows()], []
    for text, states in zip(names, getattr(statistic, "endpoints", ()), strict=False):
        if subjects := how_many(data, np.isin(first_states(data.stays), states)):
            notes += warned(
                f"The test of {text} leaves out {counted(subjects, 'subject')} first seen there."
            )
    moves = zip(names, getattr(statistic, "moves", ()), strict=False)
    if later := [text for text, (source, _) in moves if data.graph.origins(source)]:
        notes.append(
            f"The test of {listed(later)} needs the Markov property. If the time spent in the "
            "state matters, use cox with se='robust'."
        )
    if untested := [text for text, p in zip(names, tests["p_value"], strict=True) if np.isnan(p)]:
        notes += warned(
            f"There is no test of {listed(untested)}: too few events are seen while two or more "
            "groups are under observation.",
            UndefinedWarning,
        )
    return notes
