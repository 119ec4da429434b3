"""A frame whose columns are found by role, and whose errors name rows as the user sees them."""

import difflib
import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd

from msmjax._errors import DataError, listed
from msmjax._tables.options import Options, spelled


def folded(name: object) -> str:
    """A column name without its case, stray spaces or choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).strip("\ufeff\u200b").split()).lower()


class Table:
    """The index of `frame` holds what the user calls each row: its label, or its line."""

    def __init__(self, frame: pd.DataFrame, options: Options, row_word: str = "row") -> None:
        self.frame, self.options, self.row_word = frame, options, row_word
        self.names: list[Hashable] = frame.columns.tolist()
        # Positions of the columns that were given a role; the rest are covariates.
        self.used: set[int] = set()
        self.mapped = {folded(ours): ours for ours in options.columns or {}}
        self._roles: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            self._roles.setdefault(folded(name), []).append(position)
        chosen = {
            folded(ours): [] if theirs in (None, "") else [self._position(ours, theirs)]
            for ours, theirs in (options.columns or {}).items()
        }
        taken = list(chosen.values())
        self._roles = {role: at for role, at in self._roles.items() if at not in taken} | chosen

    def _position(self, ours: str, theirs: Hashable) -> int:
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

    def __len__(self) -> int:
        return len(self.frame)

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

    def name(self, role: str) -> str:
        """The user's name for a column, quoted."""
        return repr(self.names[self.position(role)])

    def peek(self, role: str) -> pd.Series:
        return self.at(self.position(role))

    def take(self, role: str) -> pd.Series:
        """A column, which is then no longer a covariate."""
        self.used.add(self.position(role))
        return self.peek(role)

    def at(self, position: int) -> pd.Series:
        name = self.names[position]
        return self.frame[name] if self.frame.columns.is_unique else self.frame.iloc[:, position]

    def rows(self, where: np.ndarray) -> str:
        """'rows 3, 7 (subjects A, B)', from a mask or from positions."""
        positions = np.flatnonzero(where) if where.dtype == bool else np.unique(where)
        text = _plural(self.row_word, self.frame.index[positions].tolist())
        if self.has("id"):
            ids = self.peek("id").iloc[positions].dropna().astype(str).unique().tolist()
            text += f" ({_plural('subject', ids)})" if ids else ""
        return text

    def refuse(self, where: np.ndarray, problem: str, fix: str) -> None:
        """Raise if the mask, or the array of positions, selects any row."""
        if where.any() if where.dtype == bool else where.size:
            raise DataError(f"{problem} in {self.rows(where)}. {fix}")

    def refuse_values(self, where: np.ndarray, role: str, problem: str, fix: str) -> None:
        """Raise if the mask selects any row, and show what the column holds there."""
        if where.any():
            cells = self.peek(role).iloc[np.flatnonzero(where)[:1000]].tolist()
            shown = listed(list(dict.fromkeys(repr(cell)[:40] for cell in cells)), 3)
            raise DataError(
                f"Column {self.name(role)} {problem} in {self.rows(where)}: {shown}. {fix}"
            )


def _plural(word: str, items: list) -> str:
    return f"{word}{'s' if len(items) > 1 else ''} {listed(items)}"
