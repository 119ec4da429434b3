"""What each column of a table was taken for, in words."""

from collections.abc import Hashable

from msmjax._data.table import Table

_ROLES = {
    "id": "subject",
    "origin": "origin of time",
    "truncation": "time of recruitment",
    "count": "number of subjects that the row stands for",
    "weight": "sampling weight",
    **dict.fromkeys(("time1", "times1"), "time in the first state"),
    "event1": "flag of leaving the first state",
    **dict.fromkeys(("time2", "times2"), "time in the second state"),
    "event2": "flag of leaving the second state",
    "delta": "flag of illness",
    "stime": "total time",
    **dict.fromkeys(("entry", "tstart"), "start of the period"),
    **dict.fromkeys(("exit", "tstop", "time"), "end of the period"),
    **dict.fromkeys(("from", "istate", "state"), "state during the period"),
    **dict.fromkeys(("to", "event"), "state entered at its end"),
    "status": "flag of the event",
    "cens": "time of censoring",
}
_IN_A_LAYOUT = {
    ("illness-death", "event"): "flag of death",
    ("p3state", "time"): "total time",
    ("p3state", "status"): "flag of death",
    ("mstate", "to"): "state that could be entered",
    ("visits", "time"): "time of the visit",
    ("visits", "state"): "state at the visit",
    ("endpoints", "time"): "time of the event or of censoring",
}


def column_roles(table: Table, layout: str) -> dict[Hashable, str]:
    """The columns that are not covariates, in the table's order."""
    roles = {}
    for at, role in sorted(table.used.items()):
        text = _IN_A_LAYOUT.get((layout, role.lower())) or _ROLES.get(role.lower(), role)
        meaning = table.meanings.get(at)
        roles[table.names[at]] = f"{text} ({meaning})" if meaning else text
    return roles
