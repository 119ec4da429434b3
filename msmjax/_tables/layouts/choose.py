"""Recognise a layout by its columns."""

from collections.abc import Callable, Hashable, Sequence

from msmjax._errors import DataError, listed
from msmjax._tables.assemble import Draft
from msmjax._tables.header import Header
from msmjax._tables.layouts import wide_columns
from msmjax._tables.layouts.counting import read_counting
from msmjax._tables.layouts.long import read_long
from msmjax._tables.layouts.mstate import read_mstate
from msmjax._tables.layouts.three_state import read_gap_times, read_illness_death, read_p3state
from msmjax._tables.layouts.visits import read_visits
from msmjax._tables.layouts.wide import read_wide
from msmjax._tables.options import Options, spelled
from msmjax._tables.table import Table

READERS: dict[str, Callable[[Table], Draft]] = {
    "illness-death": read_illness_death,
    "gap-times": read_gap_times,
    "p3state": read_p3state,
    "wide": read_wide,
    "long": read_long,
    "mstate": read_mstate,
    "counting": read_counting,
    "visits": read_visits,
}
_REQUIRED = (
    ("illness-death", ("time1", "event1", "Stime", "event")),
    ("gap-times", ("time1", "event1", "time2", "event2")),
    ("p3state", ("times1", "delta", "times2", "time", "status")),
    ("long", ("id", "entry", "exit", "from", "to")),
    ("long", ("id", "time", "from", "to")),
    ("mstate", ("id", "from", "to", "Tstart", "Tstop", "status")),
    ("counting", ("id", "tstart", "tstop", "event")),
    ("counting", ("tstop", "event")),
    ("visits", ("id", "time", "state")),
)
_SHARED = ("id", "truncation", "count", "weight", "origin")
_WIDE_HELP = (
    "The wide layout has a time and a flag per state, as relapse_time and relapse_status; map "
    f"other names as in {spelled('columns', {'death_time': 'dtime', 'death_status': 'dead'})}."
)


def choose(header: Header) -> str:
    """The one layout that fits the columns and the options."""
    asked = header.options.layout
    if asked is not None and asked not in READERS:
        raise DataError(
            f"There is no layout {asked!r}. Choose from {', '.join(READERS)}, as in "
            f"{spelled('layout', 'long')}."
        )
    allowed = _allowed(header)
    fits = list(dict.fromkeys(_complete(header, allowed)))
    # mstate's own `time` column completes the long layout too.
    if "mstate" in fits and "long" in fits and not header.has("exit"):
        fits.remove("long")
    if len(fits) > 1:
        raise DataError(
            f"The columns fit the layouts {' and '.join(fits)}. Choose one, as in "
            f"{spelled('layout', fits[0])}."
        )
    if fits:
        return fits[0]
    # A near miss of another layout is not read as wide for the sake of a covariate's name.
    missing = _nearest(header, allowed)
    nearly = missing is not None and len(missing[1]) == 1 and missing[0] != "visits"
    if "wide" in allowed and not nearly and wide_columns.is_wide(header):
        return "wide"
    raise DataError(_no_layout(header, missing))


def is_header(names: Sequence[Hashable], options: Options) -> bool:
    """Whether a row of cells names the columns of some layout."""
    try:
        header = Header(names, options)
        return bool(_complete(header, list(READERS))) or wide_columns.is_wide(header)
    except DataError:
        return False


def _complete(header: Header, allowed: list[str]) -> list[str]:
    return [name for name, roles in _REQUIRED if name in allowed and all(map(header.has, roles))]


def _allowed(header: Header) -> list[str]:
    """The layouts that have every role which `columns=` gives to a column."""
    allowed = [name for name in READERS if header.options.layout in (None, name)]
    for role, written in header.mapped.items():
        if header.has(role) and role not in _SHARED:
            having = [name for name in allowed if _has_role(header, name, role)]
            if not having:
                known = [x for name, roles in _REQUIRED if name in allowed for x in roles]
                raise DataError(
                    f"columns= (--columns) maps our names to yours, and {written!r} is not ours in "
                    f"{'any layout' if allowed == list(READERS) else ' or '.join(allowed)}. Ours "
                    f"are {', '.join(dict.fromkeys([*known, *_SHARED]))}."
                    + f" {_WIDE_HELP}"
                    * ("wide" in allowed)
                )
            allowed = having
    return allowed


def _has_role(header: Header, layout: str, role: str) -> bool:
    if layout == "wide":
        named = wide_columns.TIME_ROLE.fullmatch(role) or wide_columns.FLAG_ROLE.fullmatch(role)
        return bool(named) or role == wide_columns.follow_up_role(header)
    known = {x.lower() for name, roles in _REQUIRED if name == layout for x in roles}
    return role in known or (layout, role) == ("counting", "istate")


def _nearest(header: Header, allowed: list[str]) -> tuple[str, list[str]] | None:
    """The layout that most of the columns point to, and the roles that it lacks."""
    near = [
        (sum(map(header.has, roles)), name, [role for role in roles if not header.has(role)])
        for name, roles in _REQUIRED
        if name in allowed
    ]
    near = [item for item in near if item[0] >= 2 or "wide" not in allowed]
    return max(near, key=lambda item: (item[0], -len(item[2])))[1:] if near else None


def _is_time_and_cause(header: Header) -> bool:
    others = ("times1", "delta", "times2", "from", "to")
    return header.has("time") and header.has("status") and not any(map(header.has, others))


def _no_layout(header: Header, nearest: tuple[str, list[str]] | None) -> str:
    found = f"The columns are {listed([repr(name)[:40] for name in header.names], 20)}."
    if header.options.layout in (None, "counting") and _is_time_and_cause(header):
        example = {"tstop": header.names[header.position("time")], "event": "status"}
        return f"{found} For a time and a cause per subject, use {spelled('columns', example)}."
    if nearest is not None:
        layout, missing = nearest
        return (
            f"The {layout} layout needs {'a column' if len(missing) == 1 else 'the columns'} "
            f"{listed([repr(role) for role in missing], 6)}. {found} Add what is missing, or name "
            f"your column for it, as in {spelled('columns', {missing[0]: 'yours'})}."
            + f" {_WIDE_HELP}"
            * any(map(wide_columns.TIME_ROLE.fullmatch, header.roles))
        )
    if header.options.layout == "wide":
        return f"{found} {_WIDE_HELP}"
    layouts = "".join(f"\n  {name}: {', '.join(roles)}" for name, roles in _REQUIRED)
    return (
        f"No layout fits. {found} Name yours as in "
        f"{spelled('columns', {'time1': 'rectime'})}. The layouts need:{layouts}\n{_WIDE_HELP}"
    )
