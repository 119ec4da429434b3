"""R's .rds and .rda files."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from msmjax._base.errors import DataError, DataWarning, listed, warn
from msmjax._data.cells import label
from msmjax._data.files.labelled import Notes, labelled_table
from msmjax._data.files.r_columns import annotated, as_column, factor
from msmjax._data.files.r_objects import RObject, parse
from msmjax._data.files.support import limit_size, pick
from msmjax._data.files.unused import no_effect
from msmjax._data.header import folded
from msmjax._data.layouts.choose import is_header
from msmjax._data.options import Options
from msmjax._data.table import Table

# The kinds of `Surv` whose times are exact or right-censored.
_SURV_PARTS = {
    **dict.fromkeys(("right", "mright"), ("time", "status")),
    **dict.fromkeys(("counting", "mcounting"), ("start", "stop", "status")),
}
_ENDS = ["from", "to"]
_COUNTING = ("tstart", "tstop", "event")


def read_rds(data: bytes, options: Options) -> Table:
    found = parse(data, options.encoding)
    if not _is_frame(found):
        raise DataError(
            "The .rds file holds no data frame. Save one with saveRDS(as.data.frame(x))."
        )
    return _table(found, options)


def read_rda(data: bytes, options: Options) -> Table:
    frames = {name: x for name, x in parse(data, options.encoding).pairs() if _is_frame(x)}
    headers = {name: [_header(frame, options)] for name, frame in frames.items()}
    return _table(frames[pick(headers, options, "data frame")], options)


def _is_frame(found: RObject) -> bool:
    return found.kind == "VEC" and found.is_a("data.frame")


def _vectors(frame: RObject, prefix: str = "") -> Iterator[tuple[str, RObject]]:
    vectors = frame.items()
    for name, vector in zip(frame.listed("names") or [""] * len(vectors), vectors, strict=True):
        if _is_frame(vector):
            yield from _vectors(vector, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name or ''}", vector


def _names(frame: RObject, options: Options) -> list[list[str]]:
    """The names of the columns that each vector becomes."""
    vectors = list(_vectors(frame))
    others = [name for name, vector in vectors if not vector.is_a("Surv")]
    return [
        _surv_names(name, vector, others, len(vectors) - len(others), options)
        if vector.is_a("Surv")
        else [f"{name}.{part}" for part in _matrix_parts(vector)] or [name]
        for name, vector in vectors
    ]


def _header(frame: RObject, options: Options) -> list[str]:
    return [name for names in _names(frame, options) for name in names]


def _matrix_parts(vector: RObject) -> list:
    """Empty for a plain vector, and for the single column that scale() gives."""
    width = int(np.prod(vector.listed("dim")[1:]))
    sides = vector.listed("dimnames")
    named = sides[1].items() if len(sides) == 2 else []
    return [] if width == 1 else named or list(range(1, width + 1))


def _surv_names(
    name: str, vector: RObject, others: list[str], count: int, options: Options
) -> list[str]:
    """A `Surv` is the outcome, unless the other columns are a table of histories already."""
    parts = _SURV_PARTS.get(vector.listed("type")[0])
    dotted = [f"{name}.{part}" for part in parts or _matrix_parts(vector)]
    if not set(map(folded, dotted)).isdisjoint(map(folded, (options.columns or {}).values())):
        return dotted
    if parts is None or is_header(others, options):
        # No layout takes such a name for one of its own.
        return [f"{name}[{part}]" for part in parts or _matrix_parts(vector)]
    roles = list(_COUNTING[-len(parts) :])
    return roles if count == 1 and set(roles).isdisjoint(map(folded, others)) else dotted


def _table(source: RObject, options: Options) -> Table:
    columns: list[pd.Series] = []
    notes, left_out = Notes(), []
    for (name, vector), names in zip(_vectors(source), _names(source, options), strict=True):
        whole = as_column(vector)
        if whole is None:
            left_out.append(repr(name))
            continue
        size = len(whole) // len(names)
        limit_size(size, len(columns) + len(names))
        if len(names) == 1:
            whole = annotated(name, vector, whole, notes)
        for at, part in enumerate(names):
            columns.append(whole.iloc[at * size :][:size].reset_index(drop=True).rename(part))
        if vector.is_a("Surv") and (states := vector.listed("states")):
            columns[-1] = factor(columns[-1].to_numpy(), ["censored", *states]).rename(names[-1])
    if left_out:
        warn(f"Left out the columns that hold lists or objects: {listed(left_out)}.", DataWarning)
    if source.decode.saw_marked and not source.decode.saw_unmarked:
        no_effect(options, "encoding", "R stored the encoding of each label")
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    states = _state_names(frame, source, options)
    notes.value_labels |= {end: dict(enumerate(states, 1)) for end in _ENDS if states}
    table = labelled_table(frame, notes, options)
    table.implied = {"states": states} if states else {}
    return table


def _state_names(frame: pd.DataFrame, source: RObject, options: Options) -> list[Hashable]:
    """An `msdata` numbers its states, and names them in its matrix of transitions."""
    matrix = source.attribute("trans")
    sides = [] if matrix is None else matrix.listed("dimnames")
    names = [label(name) for name in sides[0].items()] if sides else []
    numbers = dict(enumerate(names, 1))
    # A caller who speaks of the states by number gets them by number.
    moved = [end for move in options.moves for end in move]
    spoken = map(label, [*(options.absorbing or ()), *moved])
    by_number = any(state in numbers and state not in names for state in spoken)
    if options.states is not None or by_number or None in names or len(set(names)) < len(names):
        return []
    if set(_ENDS) & set(map(folded, options.columns or {})) or not set(_ENDS) <= set(frame):
        return []
    return names if frame[_ENDS].isin(list(numbers)).all(axis=None) else []
