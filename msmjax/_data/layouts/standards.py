"""Formats whose column names are fixed by a standard, so that they need no options."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from msmjax._base.errors import counted
from msmjax._data import cells
from msmjax._data.column_names import suggests_id
from msmjax._data.header import Header
from msmjax._data.options import ReadingOptions
from msmjax._data.spellings import ENDPOINTS
from msmjax._data.table import OtherRows, Table

_STSET = "Stata's stset"


class Standard(NamedTuple):
    name: str
    # Our roles, and the columns that have them.
    columns: dict[str, Hashable | None]
    event_codes: dict[Hashable, list[int]] | None = None

    def applied_to(self, given: ReadingOptions) -> ReadingOptions:
        """What the user says comes first."""
        own = {role.lower() for role in given.columns or ()}
        implied = {role: name for role, name in self.columns.items() if role.lower() not in own}
        changes: dict[str, object] = {"columns": implied}
        if given.event_codes is None and given.censored is None:
            changes["event_codes"] = self.event_codes
        return given.updated(changes)


def standard_of(header: Header) -> Standard | None:
    def name(*roles: str) -> Hashable | None:
        return next((header.names[header.position(x)] for x in roles if header.has(x)), None)

    endpoints = [x for x in ENDPOINTS if header.has(f"{x}_months") and header.has(f"{x}_status")]
    if not (endpoints or any(map(header.has, ("aval", "_t", "j.01")))):
        return None
    subject = name("id") or next(filter(suggests_id, header.names), None)
    if header.has("aval") and header.has("cnsr"):
        subject, codes = name("usubjid", "subjid") or subject, {name("cnsr"): [0]}
        if subject is None or not header.has("paramcd"):
            columns = {"id": subject, "tstop": name("aval"), "event": name("cnsr")}
            return Standard("CDISC's ADTTE", columns, codes)
        columns = {"endpoint": name("paramcd"), "time": name("aval"), "status": name("cnsr")}
        return Standard("CDISC's ADTTE", {"id": subject, **columns}, codes)
    if header.has("_t") and header.has("_d"):
        return Standard(
            _STSET, {"id": subject, "tstart": name("_t0"), "tstop": "_t", "event": "_d"}
        )
    if endpoints:
        times = {f"{x.upper()}_time": name(f"{x}_months") for x in endpoints}
        return Standard("cBioPortal's clinical data", {"id": name("patient_id") or subject} | times)
    if header.has("j.01") and subject is not None and not header.has("id"):
        return Standard("etm's table of moves", {"id": subject})
    return None


def require_rows_in_use(table: Table, standard: Standard) -> None:
    """stset marks the rows that it excludes from an analysis."""
    if standard.name == _STSET and table.has("_st"):
        unused = np.flatnonzero(cells.numbers(table, "_st") == 0)
        table.used[table.position("_st")] = "whether stset uses the row"
        if unused.size:
            text = f"Left out {counted(len(unused), 'row')} with _st = 0: {table.rows(unused)}."
            raise OtherRows(unused, text, warns=True)
