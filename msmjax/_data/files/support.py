"""What the readers of files share: limits, optional libraries, and options that cannot apply."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

import pandas as pd

from msmjax._base import limits
from msmjax._base.errors import DataError, DataWarning, listed, warn
from msmjax._data.layouts.choose import is_header
from msmjax._data.number_text import is_number
from msmjax._data.options import ReadingOptions, spelled


def limit_size(rows: int, columns: int) -> None:
    if rows > limits.MAX_ROWS:
        raise DataError(
            f"The table has {rows:,} rows, and the limit is {limits.MAX_ROWS:,}. "
            "Join identical subjects with a `count` column."
        )
    if rows * columns > limits.MAX_CELLS:
        raise DataError(
            f"The table has {rows:,} rows of {columns:,} columns, and the limit is "
            f"{limits.MAX_CELLS:,} cells. Leave out the columns that the analysis does not use."
        )


def limit_bytes(size: int) -> None:
    if size > limits.MAX_INPUT_BYTES:
        raise DataError(
            f"The file holds more than the limit of {limits.MAX_INPUT_BYTES:,} bytes, unpacked. "
            "Leave out the columns that the analysis does not use."
        )


def optional(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise DataError(
            f"This format needs {module.partition('.')[0]}. In your clone of multistate-jax, "
            f'run: pip install ".[{extra}]"'
        ) from None


@contextmanager
def reading(description: str) -> Iterator[None]:
    """Libraries meet a damaged file with exceptions of every kind."""
    try:
        yield
    except (DataError, MemoryError, Warning):
        raise
    except Exception as error:
        raise DataError(
            f"Cannot read this as {description} ({str(error)[:200] or type(error).__name__}). "
            "It may be damaged or cut short: save it again, or as CSV."
        ) from error


def pick(headers: Mapping[str, Sequence[Sequence]], options: ReadingOptions, kind: str) -> str:
    """The one table of several to read. `headers` has each one's rows that may be a header."""
    if not headers:
        raise DataError(f"The file holds no {kind}.")
    if options.sheet is not None:
        found = [name for name in headers if name.lower() == str(options.sheet).lower()]
        found = [options.sheet] if options.sheet in headers else found
    elif len(found := list(headers)) > 1:
        found = [name for name in found if any(is_header(row, options) for row in headers[name])]
    if len(found) != 1:
        raise DataError(
            f"Choose a {kind} from {listed([repr(name) for name in headers], 20)}, as in "
            f"{spelled('sheet', (found or list(headers))[0])}."
        )
    return found[0]


def no_effect(options: ReadingOptions, name: str, reason: str) -> None:
    if (value := getattr(options, name)) is not None:
        warn(f"{spelled(name, value)} has no effect: {reason}. Leave it out.", DataWarning)


def has_marked_numbers(column: pd.Series) -> bool:
    """Whether any cell is the text of a number with a point or a comma."""
    texts = (x for x in column.tolist() if isinstance(x, str)) if column.dtype.kind in "OU" else ()
    return any(("." in text or "," in text) and is_number(text) for text in texts)


def check_decimal(frame: pd.DataFrame, options: ReadingOptions) -> None:
    """For sources whose numbers are stored as numbers, unless someone typed them as text."""
    if options.decimal and not any(has_marked_numbers(column) for _, column in frame.items()):
        no_effect(options, "decimal", "no number in this table is text with a decimal mark")
