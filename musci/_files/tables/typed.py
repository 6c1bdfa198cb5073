"""Read the formats whose columns declare a type: Parquet, Stata and SAS."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from musci._base import MusciError
from musci._files.tables import limits
from musci._files.tables.cells import is_text
from musci._files.tables.layout import mark_row_names
from musci._files.tables.names import listing
from musci._files.tables.table import Column, ReadOptions, Table


def read_parquet(path: Path, data: bytes, options: ReadOptions) -> Table:
    """Read a Parquet file; a pandas index without a name counts as row names."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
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
        columns.append(_column(name, cells, row_names=name.startswith("__index_level_")))
    rows = np.arange(1, body.num_rows + 1)
    return Table(path, "parquet", mark_row_names(columns), rows, options)


def read_statistical(
    path: Path, data: bytes, options: ReadOptions, kind: Literal["dta", "sas7bdat", "xport"]
) -> Table:
    """Read a Stata or SAS file; Stata's value labels take the place of their codes."""
    import pyreadstat

    def read(**settings: Any) -> Any:
        reader = getattr(pyreadstat, f"read_{kind}")
        try:
            return reader(io.BytesIO(data), encoding=options.encoding, **settings)
        except UnicodeDecodeError:
            raise MusciError(
                f"{path} has text in an encoding that it does not declare. "
                f"Name the encoding, as in {options.hint('encoding', 'cp1252')}."
            ) from None

    if kind == "xport" and len(data) % 80:  # it has no count of rows to check against
        raise MusciError(f"{path} is cut short: it ends within a record. Copy it again.")
    _, about = read(metadataonly=True)
    limits.check_shape(path, about.number_rows or 0, about.number_columns)
    frame, about = read()
    columns = []
    for name in frame.columns:
        cells = pa.array(frame[name], from_pandas=True)
        if about.readstat_variable_types[name] == "float":
            cells = cells.cast(pa.float32())
        columns.append(_label(name, cells, about.variable_value_labels.get(name, {})))
    rows = np.arange(1, len(frame) + 1)
    return Table(path, "stata" if kind == "dta" else "sas", columns, rows, options)


def _column(name: str, cells: pa.Array, row_names: bool = False, caveat: str = "") -> Column:
    if isinstance(cells, pa.ChunkedArray):  # as arrow hands over a pandas string column
        cells = cells.combine_chunks()
    if pa.types.is_large_string(cells.type) or pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.string())
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    return Column(name, cells, stored_as_text=is_text(cells), row_names=row_names, caveat=caveat)


def _label(name: str, cells: pa.Array, labels: dict[Any, str]) -> Column:
    """Apply value labels if they tell every code apart; else the codes are numbers."""
    if not labels:
        return _column(name, cells)
    encoded = _column(name, cells).cells.dictionary_encode()
    codes = encoded.dictionary.to_pylist()
    used = {code: labels[code] for code in codes if code in labels}
    if used and len(set(used.values())) == len(codes):
        levels = pa.array(used.values(), pa.string())
        return Column(name, pa.DictionaryArray.from_arrays(encoded.indices, levels))
    examples = listing((f"{code:g} = {label}" for code, label in used.items()), 3)
    caveat = (
        f"only some values have a label of their own ({examples}), so all were read as numbers. "
        "Recode any that stand for a missing value."
    )
    return _column(name, cells, caveat=caveat if used else "")
