"""Which subject each row belongs to. Ids are opaque: only equality matters."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from msmjax._data import cells
from msmjax._data.column_names import suggests_id
from msmjax._data.stays import opens
from msmjax._data.table import RowInts, Table

# Each row's subject, numbered by first appearance, and the subjects' ids.
SubjectsAndIds = tuple[RowInts, np.ndarray]


def subjects(table: Table) -> SubjectsAndIds:
    column = table.take("id")
    # Hashing a million ids costs as much as parsing their file, and is seldom needed.
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        known = _from_integers(column.to_numpy(np.int64))
    elif isinstance(column.dtype, pd.StringDtype) and len(column) > 1000:
        known = _from_ordered_text(column)
    else:
        known = None
    if known is not None:
        return known
    codes, found = cells.factorize(column)
    if not cells.is_numeric(column) and found.infer_objects().dtype.kind not in "iuf":
        text = found.astype(str).str.strip()
        if found.inferred_type != "string" or (text != found).any() or (text == "").any():
            merged, found = pd.factorize(text.where(text != ""))
            codes = np.append(merged, -1)[codes]
    table.refuse(codes < 0, f"Column {table.name('id')} is missing", "Give every row its id.")
    return codes, np.asarray(found)


def _from_integers(values: RowInts) -> SubjectsAndIds | None:
    if (values[1:] >= values[:-1]).all():
        first = opens(values)
        return np.cumsum(first) - 1, values[first]
    lowest = int(values.min())
    span = int(values.max()) - lowest + 1
    if span > 4 * len(values):
        return None
    slot, rows = values - lowest, np.arange(len(values), dtype=np.int32)
    table = np.full(span, len(values), np.int32)
    np.minimum.at(table, slot, rows)
    first = np.flatnonzero(table[slot] == rows)
    table[slot[first]] = rows[: len(first)]
    return table[slot].astype(int), values[first]


def _from_ordered_text(column: pd.Series) -> SubjectsAndIds | None:
    """Ids that rise, as P9, P10 or as P10, P9, cannot come back later."""
    text = column.array
    if column.hasnans:
        return None
    first = np.append(True, np.asarray(text[1:] != text[:-1], bool))
    heads = pd.Series(text[first])
    rising, sizes = np.asarray(heads.array[1:] > heads.array[:-1], bool), heads.str.len().to_numpy()
    growth = np.diff(sizes)
    ordered = rising.all() or ((growth > 0) | ((growth == 0) & rising)).all()
    if not ordered or not sizes.all() or (heads.str.strip() != heads).any():
        return None
    return np.cumsum(first) - 1, np.asarray(heads)


def id_candidates(table: Table) -> list[Hashable]:
    """The columns that are named like an id, from that with the fewest values."""
    names = [x for x in table.names if suggests_id(x) and table.names.count(x) == 1]
    return sorted(names, key=lambda name: len(cells.distinct(table.frame[name])[1]))
