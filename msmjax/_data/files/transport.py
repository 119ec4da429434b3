"""What pyreadstat does not tell of a SAS transport file: its data sets and its missing values."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

SIGNATURES = (b"HEADER RECORD*******LIBRARY HEADER", b"HEADER RECORD*******LIBV8   HEADER")
_CARD = 80


def _cards(data: bytes, kind: bytes) -> list[int]:
    found = re.finditer(rb"HEADER RECORD\*{7}(?:%b) *HEADER RECORD!{7}" % kind, data)
    return [card.start() for card in found if card.start() % _CARD == 0]


def members(data: bytes) -> list[bytes]:
    """A file of its own for each data set. pyreadstat would take the later ones for rows."""
    starts = _cards(data, b"MEMBER|MEMBV8")
    if not starts or len(data) % _CARD:
        raise ValueError("it does not end with a whole record")
    ends = [*starts[1:], len(data)]
    return [data[: starts[0]] + data[start:end] for start, end in zip(starts, ends, strict=True)]


def special_missing(member: bytes, about: Any, size: int) -> dict[Hashable, pd.Series]:
    """The letters of .A to .Z and ._, each stored as that letter followed by zeros."""
    widths = [about.variable_storage_width[name] for name in about.column_names]
    body = member[_cards(member, b"OBS|OBSV8")[0] + _CARD :]
    if body[size * sum(widths) :].strip(b" \0"):
        raise ValueError("its last row is not whole")
    rows = np.frombuffer(body, np.uint8, size * sum(widths)).reshape(size, sum(widths))
    found: dict[Hashable, pd.Series] = {}
    fields = np.split(rows, np.cumsum(widths)[:-1], axis=1)
    for name, field in zip(about.column_names, fields, strict=True):
        if about.readstat_variable_types[name] != "string":
            first = field[:, 0]
            special = (first >= ord("A")) & (first <= ord("_")) & ~field[:, 1:].any(axis=1)
            if special.any():
                found[name] = pd.Series(first).map(chr).where(special)
    return found
