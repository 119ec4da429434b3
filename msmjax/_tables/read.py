"""The one way in: a file or a frame to validated Histories."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from msmjax._errors import DataError
from msmjax._tables.assemble import assemble
from msmjax._tables.files.load import load
from msmjax._tables.histories import Histories
from msmjax._tables.layouts.choose import READERS, choose
from msmjax._tables.options import Options, spelled


def read(
    source: Any,
    *,
    layout: str | None = None,
    columns: Mapping[str, Hashable | None] | None = None,
    states: Sequence[Hashable] | None = None,
    absorbing: Sequence[Hashable] | None = None,
    censored: Hashable | None = None,
    event_codes: Sequence[Hashable] | None = None,
    same_time: str | float = "jump",
    short_follow_up: str | None = None,
    missing: str | None = None,
    time_tolerance: float = 1.5e-8,
    unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Histories:
    """Read and check event histories. Most tables need no options; an error names any that is due.

    Args:
        source: A path, "-" for standard input, an open file, or a pandas, polars or Arrow table.
            Histories are returned as they are.
        layout: "illness-death", "gap-times", "p3state", "wide", "long", "mstate", "counting" or
            "visits". By default it is recognised by its columns.
        columns: Our name for a column, to yours. Besides the layout's own there are `id`,
            `truncation`, `count`, `weight` and `origin`. None or "" gives a role to no column.
        states: The states, in order. Where the table numbers them or has no labels, their names.
        absorbing: The states that cannot be left. By default, those named after death.
        censored: The label that means no move, in the `long` and `counting` layouts.
        event_codes: The values of a flag that mark an event, such as [2] for flags coded 1/2.
        same_time: For two moves at one instant: "jump" keeps both, and transition estimators see
            one jump; a number is added to the later time; "drop" removes the subject; or "error".
        short_follow_up: When follow-up for illness ends before follow-up for death: "censor" at
            the earlier time, or "extend" to the later one.
        time_tolerance: Times within this relative distance are merged; 0 merges none.
        unit: What dates become: "hours", "days" (the default), "weeks", "months" or "years".
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        decimal: "." or ",", where the numbers do not show it.
        encoding: The code page of a file that is not Unicode, such as "cp1250".
        sheet: The sheet of a workbook, or the data frame in an .rda file.

    Raises:
        DataError: The data is wrong or ambiguous. The message names the rows and the fix.

    Example:
        >>> import msmjax as msm
        >>> data = msm.read(msm.datasets.colon(), states=["healthy", "relapse", "dead"])
        >>> int(data.transition_counts().loc["healthy", "relapse"])
        468
    """
    options = Options(
        layout=layout,
        columns=columns,
        states=states,
        absorbing=absorbing,
        censored=censored,
        event_codes=event_codes,
        same_time=same_time,
        short_follow_up=short_follow_up,
        missing=missing,
        time_tolerance=time_tolerance,
        unit=unit,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    if isinstance(source, Histories):
        for field in fields(options):
            value = getattr(options, field.name)
            if value != field.default and field.name != "missing":
                raise DataError(
                    f"{spelled(field.name, value)} cannot change Histories that were read already. "
                    "Give it to the first read, or pass data.to_frame()."
                )
        return source if missing is None else replace(source, drops_missing=missing == "drop")
    table = load(source, options)
    reader = READERS[choose(table)]
    if not len(table):
        raise DataError("The table has a header but no rows. Add the subjects below it.")
    return assemble(table, reader(table))
