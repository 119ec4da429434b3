"""Options about a file that cannot apply to the source at hand are never passed over in silence."""

import pandas as pd

from msmjax._base.errors import DataWarning, warn
from msmjax._data.number_text import is_number
from msmjax._data.options import Options, spelled


def no_effect(options: Options, name: str, reason: str) -> None:
    if (value := getattr(options, name)) is not None:
        warn(f"{spelled(name, value)} has no effect: {reason}. Leave it out.", DataWarning)


def has_marked_numbers(column: pd.Series) -> bool:
    """Whether any cell is the text of a number with a point or a comma."""
    return column.dtype.kind in "OU" and any(
        isinstance(cell, str) and ("." in cell or "," in cell) and is_number(cell)
        for cell in column.tolist()
    )


def check_decimal(frame: pd.DataFrame, options: Options) -> None:
    """For sources whose numbers are stored as numbers, unless someone typed them as text."""
    if options.decimal and not any(has_marked_numbers(column) for _, column in frame.items()):
        no_effect(options, "decimal", "no number in this table is text with a decimal mark")
