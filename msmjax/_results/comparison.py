"""The result of tests between groups."""

from collections.abc import Sequence

import pandas as pd

from msmjax._results.result import MOST_PRINTED_ROWS, Result


class Comparison(Result):
    """A row for each test, with the columns from_state, to_state, statistic, df and p_value.

    Attributes:
        horizon: the time up to which whole curves were compared; None for the other tests.
    """

    def __init__(
        self,
        title: str,
        frame: pd.DataFrame,
        notes: Sequence[str],
        events: pd.DataFrame | None = None,
        horizon: float | None = None,
    ) -> None:
        super().__init__(title, frame, notes)
        self._events, self.horizon = events, horizon

    def events(self) -> pd.DataFrame:
        """A row for each test and group, with the columns n, observed and expected.

        n counts the people in the group. The expected events are those that the group would have
        had if the groups did not differ, summed over any strata.

        Raises:
            ValueError: for the test of whole curves, which does not count events.
        """
        if self._events is None:
            raise ValueError(
                "The test of whole curves has no expected events. Use test='log-rank' or 'gray'."
            )
        return self._events.copy()

    def __repr__(self) -> str:
        if self._events is None or len(self._events) > MOST_PRINTED_ROWS:
            return super().__repr__()
        return f"{super().__repr__()}\n\n{Result('Events by group', self._events)!r}"

    def _repr_html_(self) -> str:
        if self._events is None or len(self._events) > MOST_PRINTED_ROWS:
            return super()._repr_html_()
        return super()._repr_html_() + Result("Events by group", self._events)._repr_html_()
