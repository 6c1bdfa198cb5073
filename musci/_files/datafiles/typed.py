"""Read Parquet, and tidy any column whose type the file declares."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from musci._files.datafiles import limits
from musci._files.datafiles.cells import is_text
from musci._files.datafiles.layout import mark_row_names
from musci._files.datafiles.raw import Column, ReadOptions, Table


def read_parquet(path: Path, data: bytes, options: ReadOptions) -> Table:
    """Read a Parquet file; a pandas index without a name counts as row names."""
    import pyarrow.parquet

    # Spark's and Impala's timestamps; as nanoseconds they would wrap round after the year 2262.
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(data), coerce_int96_timestamp_unit="us")
    about = file.metadata
    limits.check_shape(path, about.num_rows, about.num_columns)
    unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    limits.check(path, unpacked, limits.MAX_BYTES, "bytes unpacked")
    body = file.read()
    # Parquet itself marks a factor only if its levels are strings.
    described = (body.schema.pandas_metadata or {}).get("columns", [])
    factors = {c["field_name"] for c in described if c["pandas_type"] == "categorical"}
    columns = []
    for name, chunks in zip(body.column_names, body.columns, strict=True):
        cells = (chunks.dictionary_encode() if name in factors else chunks).combine_chunks()
        columns.append(typed_column(name, cells, row_names=name.startswith("__index_level_")))
    rows = np.arange(1, body.num_rows + 1)
    return Table(path, "parquet", mark_row_names(columns), rows, options)


def typed_column(name: str, cells: pa.Array, row_names: bool = False) -> Column:
    """A column with one kind of string, and with null for NaN."""
    if isinstance(cells, pa.ChunkedArray):  # as arrow hands over a pandas string column
        cells = cells.combine_chunks()
    if pa.types.is_large_string(cells.type) or pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.string())
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    return Column(name, cells, stored_as_text=is_text(cells), row_names=row_names)
