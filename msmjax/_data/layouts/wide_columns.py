"""Which columns of a wide table belong to which state: `relapse_time`, `relapse_status`."""

import re
from collections.abc import Hashable
from typing import NamedTuple

from msmjax._base.errors import DataError
from msmjax._data.cells import label, tidy
from msmjax._data.header import FLAG_ROLE, FOLLOW_UP, SHARED_ROLES, TIME_ROLE, Header, folded


class StateRoles(NamedTuple):
    state: Hashable
    time: str
    flag: str | None


def follow_up_role(header: Header) -> str | None:
    roles = sorted(header.roles, key=lambda role: role not in header.mapped)
    return next(filter(FOLLOW_UP.fullmatch, roles), None)


def state_roles(header: Header) -> list[StateRoles]:
    """Every time column that is named after a state, with its flag if it has one."""
    times, flags = _by_state(header, TIME_ROLE), _by_state(header, FLAG_ROLE)
    for key, role in flags.items():
        if key not in times and role in header.mapped:
            raise DataError(f"columns= (--columns) maps {role}, so it needs {key}_time too.")
    found = []
    for key, role in times.items():
        written = header.mapped.get(role, header.names[header.position(role)])
        match = TIME_ROLE.fullmatch(tidy(str(written)))
        state = label(match[1] if match else key)
        if state is not None:
            # The flag may be named after the state alone, as `relapse` beside `relapse_time`.
            bare = key if header.has(key) and key not in SHARED_ROLES else None
            has_none = f"{key}_status" in header.mapped and not header.has(f"{key}_status")
            found.append(StateRoles(state, role, None if has_none else flags.get(key, bare)))
    return found


def is_wide(header: Header) -> bool:
    found = state_roles(header)
    settled = any(roles.flag or roles.time in header.mapped for roles in found)
    return settled or bool(found and follow_up_role(header))


def _by_state(header: Header, pattern: re.Pattern[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for role in header.roles:
        if not (match := pattern.fullmatch(role)) or FOLLOW_UP.fullmatch(role):
            continue
        key = folded(match[1])
        if key in found and role not in header.mapped:
            if found[key] in header.mapped:
                continue
            raise DataError(
                f"Columns {header.name(found[key])} and {header.name(role)} say the same thing "
                f"about the state {key!r}. Choose one with columns= (--columns), or rename one."
            )
        found[key] = role
    return found
