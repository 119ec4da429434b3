"""Parquet and Arrow files, and tables that speak Arrow's stream protocol, as those of polars do."""

import io
from typing import TYPE_CHECKING

import pandas as pd

from msmjax._data.files.support import limit_bytes, limit_size, optional
from msmjax._data.files.tidy import with_decimal_mark, without_empty_rows
from msmjax._data.options import ReadingOptions
from msmjax._data.table import Table

if TYPE_CHECKING:
    import pyarrow as pa


def read_parquet(data: bytes, options: ReadingOptions) -> Table:
    file = optional("pyarrow.parquet", "arrow").ParquetFile(io.BytesIO(data))
    about = file.metadata
    limit_size(about.num_rows, about.num_columns)
    limit_bytes(sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups)))
    return _table(file.read(), options, first_row=1)


def read_ipc(data: bytes, options: ReadingOptions) -> Table:
    """Arrow's file format, which Feather is too, or its stream format."""
    pyarrow, ipc = optional("pyarrow", "arrow"), optional("pyarrow.ipc", "arrow")
    if data.startswith(b"ARROW1"):
        file = ipc.open_file(data)
        batches = map(file.get_batch, range(file.num_record_batches))
    else:
        batches = file = ipc.open_stream(data)
    kept, rows, size = [], 0, 0
    # Batches can be compressed, and nothing states their size beforehand.
    for batch in batches:
        rows, size = rows + batch.num_rows, size + batch.nbytes
        limit_size(rows, batch.num_columns)
        limit_bytes(size)
        kept.append(batch)
    return _table(pyarrow.Table.from_batches(kept, file.schema), options, first_row=1)


def read_arrow(source: object, options: ReadingOptions) -> Table:
    table = optional("pyarrow", "arrow").table(source)
    limit_size(*table.shape)
    return _table(table, options, first_row=0)


def _table(table: "pa.Table", options: ReadingOptions, first_row: int) -> Table:
    pyarrow = optional("pyarrow", "arrow")
    for at, field in enumerate(table.schema):
        if pyarrow.types.is_dictionary(field.type) and field.type.value_type == "string_view":
            # polars' categories, in a form that pandas can take.
            plain = pyarrow.dictionary(pyarrow.int32(), pyarrow.string(), field.type.ordered)
            table = table.set_column(at, field.name, table.column(at).cast(plain))
    # Without pandas' own notes, an index that was saved comes back as a column.
    frame = table.to_pandas(date_as_object=False, ignore_metadata=True)
    frame = frame.drop(columns="__index_level_0__", errors="ignore")
    frame.index = pd.RangeIndex(first_row, first_row + len(frame))
    return Table(with_decimal_mark(without_empty_rows(frame), options), options)
