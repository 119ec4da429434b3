"""JSON as `save` writes it: a list with an object for each row."""

import json
import re

import numpy as np
import pandas as pd

from msmjax._base.errors import DataError
from msmjax._data.files.support import limit_size

_START = re.compile(rb'\s*\[\s*(?:\{\s*"|\]\s*\Z)')
_INFINITE = {"Infinity": np.inf, "-Infinity": -np.inf}


def is_json(text: bytes) -> bool:
    return _START.match(text) is not None


def json_frame(text: bytes) -> pd.DataFrame:
    """Cells keep their types, so the id "007" stays text. The rows count from 1."""
    rows = json.loads(text, object_pairs_hook=_row)
    if not rows or not all(isinstance(row, dict) for row in rows):
        raise DataError('Give JSON as a list of one or more rows, each as {"id": 1, "time": 2.5}.')
    names = list(dict.fromkeys(name for row in rows for name in row))
    limit_size(len(rows), len(names))
    columns = {name: _column([row.get(name) for row in rows]) for name in names}
    return pd.DataFrame(columns).set_axis(pd.RangeIndex(1, len(rows) + 1))


def _row(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(row := dict(pairs)) < len(pairs):
        raise DataError(f"A row names a column twice: {[name for name, _ in pairs]}. Rename one.")
    return row


def _column(values: list) -> pd.Series:
    texts = {value for value in values if isinstance(value, str)}
    if texts and texts <= _INFINITE.keys():
        values = [_INFINITE[value] if isinstance(value, str) else value for value in values]
    return pd.Series(values)
