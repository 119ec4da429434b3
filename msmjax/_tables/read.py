"""The one way in: a file or a frame to validated Histories."""

from typing import Any

import pandas as pd

from msmjax._errors import DataError
from msmjax._tables.assemble import assemble
from msmjax._tables.histories import Histories
from msmjax._tables.layouts.choose import choose
from msmjax._tables.options import Options
from msmjax._tables.table import Table


def read(source: Any, **options: Any) -> Histories:
    """Read event histories."""
    if isinstance(source, Histories):
        return source
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    table = Table(frame, Options(**options))
    if not len(table):
        raise DataError("The table has no rows.")
    return assemble(table, choose(table).read(table))
