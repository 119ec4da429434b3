"""A frame whose columns are found by role, and whose errors name rows as the user sees them."""

from collections.abc import Hashable, Mapping
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from msmjax._base.errors import DataError, listed
from msmjax._data.advice import MissingValues
from msmjax._data.header import Header
from msmjax._data.options import ReadingOptions

# A value for each row of the table.
RowFloats = Float[np.ndarray, " row"]
RowInts = Int[np.ndarray, " row"]
RowMask = Bool[np.ndarray, " row"]


class OtherRows(Exception):
    """Asks `read` to start again without these rows. The text accounts for them."""

    def __init__(self, rows: np.ndarray, text: str, *, warns: bool) -> None:
        self.rows, self.text, self.warns = rows, text, warns


class Table(Header):
    """The index of `frame` holds what the user calls each row: its label, or its line.

    `codes` holds the numbers behind the columns that SPSS or Stata show as value labels.
    `categories_are_text` says that columns are categorical for speed only, with no order to keep.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        options: ReadingOptions,
        row_word: str = "row",
        codes: Mapping[Hashable, pd.Series] | None = None,
        categories_are_text: bool = False,
    ) -> None:
        self.frame, self.row_word, self.codes = frame, row_word, codes or {}
        self.categories_are_text = categories_are_text
        # Columns as a role reads them, where the file says more than the plain numbers in `frame`.
        self.meant: dict[Hashable, pd.Series] = {}
        # The options that the file itself gives. The user's come first.
        self.implied: dict[str, object] = {}
        self._start(options, options)

    def _start(self, options: ReadingOptions, given: ReadingOptions) -> None:
        super().__init__(self.frame.columns.tolist(), options)
        # The user's own options. `options` also has those that a standard format implies.
        self.given = given
        # The role of each column that was given one, by position; the rest are covariates.
        self.used: dict[int, str] = {}
        # What the values of a column were taken to mean, by position.
        self.meanings: dict[int, str] = {}
        self.honoured: set[str] = set()
        # What was decided or left out, which `print(data)` shows, and those that are warnings too.
        self.notes: list[str] = []
        self.cautions: list[str] = []
        self._columns: dict[int, pd.Series] = {}

    def afresh(self, options: ReadingOptions, given: ReadingOptions | None = None) -> "Table":
        """The same cells, to be read from the start under other options."""
        table = copy(self)
        implied = {name: x for name, x in self.implied.items() if getattr(options, name) is None}
        table._start(options.updated(implied), given or options)
        return table

    def without(self, rows: np.ndarray) -> "Table":
        """The table less these rows, to be read from the start."""
        table, kept = self.afresh(self.options, self.given), np.delete(np.arange(len(self)), rows)
        table.frame = self.frame.take(kept)
        table.codes = {name: column.take(kept) for name, column in self.codes.items()}
        table.meant = {name: column.take(kept) for name, column in self.meant.items()}
        return table

    def __len__(self) -> int:
        return len(self.frame)

    def option(self, name: str) -> Any:
        """An option that the caller will act on. `read` reports those that nobody acted on."""
        self.honoured.add(name)
        return getattr(self.options, name)

    def call(self, **changes: object) -> str:
        """The user's options with these changes, as a message spells them."""
        return self.given.updated(changes).call()

    def note(self, text: str) -> None:
        self.notes.append(text)

    def warn(self, text: str) -> None:
        """The warning is given once the table has been read, so that trials stay silent."""
        self.notes.append(text)
        self.cautions.append(text)

    def at(self, position: int) -> pd.Series:
        if self.names[position] in self.meant:
            return self.meant[self.names[position]]
        if position not in self._columns:
            frame, name = self.frame, self.names[position]
            is_unique = frame.columns.is_unique
            self._columns[position] = frame[name] if is_unique else frame.iloc[:, position]
        return self._columns[position]

    def peek(self, role: str) -> pd.Series:
        return self.at(self.position(role))

    def take(self, role: str, *, labelled: bool = False) -> pd.Series:
        """A column, which is then no longer a covariate; its value labels if `labelled`."""
        position = self.position(role)
        self.used.setdefault(position, self.mapped.get(role.lower(), role))
        if not labelled and self.names[position] in self.codes:
            return self.codes[self.names[position]]
        return self.at(position)

    @property
    def unused(self) -> list[int]:
        return [at for at in range(len(self.names)) if at not in self.used]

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

    def refuse_missing(
        self, where: np.ndarray, problem: str, fix: str, *, may_advise: bool = True
    ) -> None:
        """As `refuse`, for a fault that `missing="drop"` settles by leaving out the subjects.
        That is not advised where it is sure to bias the result."""
        rows = np.flatnonzero(where) if where.dtype == bool else where
        if rows.size:
            raise MissingValues(f"{problem} in {self.rows(rows)}", fix, rows, may_advise)

    def refuse_values(self, where: np.ndarray, role: str, problem: str, fix: str) -> None:
        """Raise if the mask selects any row, and show what the column holds there."""
        if where.any():
            raise DataError(f"{self.fault_in_values(where, role, problem)} {fix}")

    def fault_in_values(self, where: np.ndarray, role: str, problem: str) -> str:
        cells = self.peek(role).iloc[np.flatnonzero(where)[:1000]].tolist()
        shown = listed(list(dict.fromkeys(repr(cell)[:40] for cell in cells)), 3)
        return f"Column {self.name(role)} {problem} in {self.rows(where)}: {shown}."


def _plural(word: str, items: list) -> str:
    return f"{word}{'s' if len(items) > 1 else ''} {listed(items)}"
