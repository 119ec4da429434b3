"""The one place that decides which values are events and which are censoring, for every layout.

`coding` applies `censored=` and `event_codes=`. What they leave open is settled by convention: in
`flag_columns` for a column that says whether an event happened, and in `destination_columns` for
one that says which.
"""

from msmjax._data.outcomes.destination_columns import destinations, seen_states
from msmjax._data.outcomes.flag_columns import as_flag, flags

__all__ = ["as_flag", "destinations", "flags", "seen_states"]
