"""Which column plays which role, by its name or by `columns=`."""

import difflib
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence

from msmjax._base.errors import DataError, listed
from msmjax._data.options import ReadingOptions, spelled

# The roles that every layout has.
SHARED_ROLES = ("id", "truncation", "count", "weight", "origin")
# The wide layout's roles, of which the first two are named after a state.
TIME_ROLE = re.compile(r"(.+?)[ ._](?:time|date)", re.IGNORECASE)
FLAG_ROLE = re.compile(r"(.+?)[ ._](?:status|event|flag)", re.IGNORECASE)
FOLLOW_UP = re.compile(r"follow[ ._-]?up(?:[ ._](?:time|date))?")


def folded(name: object) -> str:
    """A column name without its case, stray spaces or choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).strip("\ufeff\u200b").split()).lower()


class Header:
    """Roles are our names for columns, in any letter case."""

    def __init__(self, names: Sequence[Hashable], options: ReadingOptions) -> None:
        self.names, self.options = list(names), options
        columns = options.columns or {}
        # The roles that `columns=` settles, as it spells them.
        self.mapped = {folded(ours): ours for ours in columns}
        self._roles: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            self._roles.setdefault(folded(name), []).append(position)
        chosen = {
            folded(ours): [] if theirs in (None, "") else [self._find(ours, theirs)]
            for ours, theirs in columns.items()
        }
        taken = list(chosen.values())
        self._roles = {role: at for role, at in self._roles.items() if at not in taken} | chosen

    def _find(self, ours: str, theirs: Hashable) -> int:
        found = self._roles.get(folded(theirs), [])
        found = [at for at in found if self.names[at] == theirs] or found
        if len(found) == 1:
            return found[0]
        if found:
            raise DataError(f"{len(found)} columns are called {theirs!r}. Rename all but one.")
        names = [str(name) for name in self.names]
        close = difflib.get_close_matches(str(theirs), names, n=1)
        raise DataError(
            f"{spelled('columns', {ours: theirs})} names a column that is not there. "
            + (f"Did you mean {close[0]!r}?" if close else f"The columns are {listed(names, 20)}.")
        )

    @property
    def roles(self) -> list[str]:
        return [role for role, at in self._roles.items() if at]

    def has(self, role: str) -> bool:
        return bool(self._roles.get(role.lower()))

    def position(self, role: str) -> int:
        found = self._roles[role.lower()]
        if len(found) > 1:
            names = listed([repr(self.names[at]) for at in found])
            raise DataError(f"Columns {names} could each be {role!r}. Rename all but one.")
        return found[0]

    def positions(self, roles: Iterable[str]) -> set[int]:
        """The columns that have any of these roles."""
        return {self.position(role) for role in roles if self.has(role)}

    def name(self, role: str) -> str:
        """The user's name for a column, quoted."""
        return repr(self.names[self.position(role)])
