"""A frame whose columns are found by role, and whose errors name rows as the user sees them."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from msmjax._errors import DataError, listed
from msmjax._tables.header import Header
from msmjax._tables.options import Options


class Table(Header):
    """The index of `frame` holds what the user calls each row: its label, or its line.

    `codes` holds the numbers behind the columns that SPSS or Stata show as value labels.
    `categories_are_text` says that columns are categorical for speed only, with no order to keep.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        options: Options,
        row_word: str = "row",
        codes: Mapping[Hashable, pd.Series] | None = None,
        categories_are_text: bool = False,
    ) -> None:
        super().__init__(frame.columns.tolist(), options)
        self.frame, self.row_word, self.codes = frame, row_word, codes or {}
        self.categories_are_text = categories_are_text
        # Positions of the columns that were given a role; the rest are covariates.
        self.used: set[int] = set()
        self._columns: dict[int, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def at(self, position: int) -> pd.Series:
        if position not in self._columns:
            frame, name = self.frame, self.names[position]
            self._columns[position] = (
                frame[name] if frame.columns.is_unique else frame.iloc[:, position]
            )
        return self._columns[position]

    def peek(self, role: str) -> pd.Series:
        return self.at(self.position(role))

    def take(self, role: str, *, labelled: bool = False) -> pd.Series:
        """A column, which is then no longer a covariate; its value labels if `labelled`."""
        position = self.position(role)
        self.used.add(position)
        if not labelled and self.names[position] in self.codes:
            return self.codes[self.names[position]]
        return self.at(position)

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
