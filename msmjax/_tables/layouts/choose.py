"""Recognise a layout by its columns."""

from collections.abc import Callable
from typing import NamedTuple

from msmjax._errors import DataError, listed
from msmjax._tables.assemble import Draft
from msmjax._tables.layouts.long import read_long
from msmjax._tables.layouts.three_state import read_gap_times, read_illness_death, read_p3state
from msmjax._tables.options import spelled
from msmjax._tables.table import Table


class Layout(NamedTuple):
    read: Callable[[Table], Draft]
    required: tuple[str, ...]


LAYOUTS = {
    "illness-death": Layout(read_illness_death, ("time1", "event1", "Stime", "event")),
    "gap-times": Layout(read_gap_times, ("time1", "event1", "time2", "event2")),
    "p3state": Layout(read_p3state, ("times1", "delta", "times2", "time", "status")),
    "long": Layout(read_long, ("id", "entry", "exit", "from", "to")),
}


def choose(table: Table) -> Layout:
    for name, layout in LAYOUTS.items():
        if table.options.layout in (None, name) and all(map(table.has, layout.required)):
            return layout
    raise DataError(f"No layout has columns {listed(table.names)}. Use {spelled('layout', 'long')}")
