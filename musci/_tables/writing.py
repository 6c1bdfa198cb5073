"""Write the user's table with new columns beside their own.

Text stays text when a spreadsheet opens the file, and results are rounded for a person to read.
"""

from __future__ import annotations

import math
import os
from collections.abc import Collection
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from musci._base import Array, MusciError, tell
from musci._data.table import fold, listing
from musci._files.atomic import atomic_write, check_destination
from musci._tables.inference import NUMBER, file_mark, infer
from musci._tables.raw import Column, Table, as_text, clean, first, is_text, matches

_FRAGILE_CODE = r"0\d[\d.]*|\+\d+|\d+E\d+|\d{16,}"  # codes that do not survive being made a number
# A bare "-" or "++" is a test result, and harmless.
_FORMULA = r"(?s)\s*(?:=.+|[-+@].*[\pL\pN(].*)"
_SHEET_ROWS = 1_048_576
_NOT_IN_XLSX = r"(?s).*[\x00-\x08\x0b\x0c\x0e-\x1f\x{fffe}\x{ffff}].*"
_DIGITS = 4
_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse an output that could not be written, before the work that fills it."""
    check_destination(path)
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise MusciError(
            f"Cannot tell which format to give {path}. End its name in {listing(_SUFFIXES)}."
        )


def write_table(
    table: Table,
    added: pd.DataFrame,
    path: str | os.PathLike[str],
    text: Collection[str] = (),
    alone: bool = False,
) -> None:
    """Write the rows that `added` has (its index is row numbers), with its columns at the end.

    `text` names columns whose digits are codes. If `alone`, `added` is a table of its own, and
    the user's gives only the delimiter and the decimal mark.
    """
    check_output(path)
    if Path(path).exists() and Path(path).samefile(table.path):
        raise MusciError(f"{path} is the input file. Give the output another name.")
    suffix = Path(path).suffix.lower()
    select, table = _added_only if alone else _joined, _as_saved(table)
    with atomic_write(path) as stream:
        if suffix in (".csv", ".tsv"):
            delimiter = "\t" if suffix == ".tsv" else _csv_delimiter(table)
            content = _to_delimited(table, select(table, added), delimiter, Path(path))
            # Without the mark, Excel takes UTF-8 for the local code page.
            stream.write(content.encode("utf-8" if content.isascii() else "utf-8-sig"))
            return
        # Types are decided on the whole file, not on the rows that happen to be written.
        codes = {fold(name) for name in text}
        columns = [_typed(table, c, fold(c.name) in codes) for c in table.columns if not alone]
        output = select(replace(table, columns=columns), added)
        if suffix == ".xlsx":
            _write_workbook(output, stream, Path(path))
        else:
            import pyarrow.parquet

            cells = [column.cells for column in output.columns]
            pyarrow.parquet.write_table(pa.table(cells, _distinct_names(output)), stream)


def format_table(table: Table, added: pd.DataFrame, alone: bool = False) -> str:
    """What `write_table` would put in a CSV file, for standard output."""
    output = (_added_only if alone else _joined)(_as_saved(table), added)
    return _to_delimited(table, output, _csv_delimiter(table), None)


def _as_saved(table: Table) -> Table:
    """With the codes that the file itself declares missing, which tell why a value is."""
    columns = [
        c if c.as_saved is None else Column(c.header, c.as_saved, is_text(c.as_saved))
        for c in table.columns
    ]
    return replace(table, columns=columns)


def _csv_delimiter(table: Table) -> str:
    """The one that the user's spreadsheet expects, to judge by their file."""
    return ";" if table.delimiter == ";" or file_mark(table) == "," else ","


def _joined(table: Table, added: pd.DataFrame) -> Table:
    """The rows of `added` in the file's order, with its columns under names not yet taken."""
    added = added.sort_index()
    table = table.take(pd.Index(table.rows).get_indexer(added.index))
    taken = {fold(column.name) for column in table.columns}
    names = original = [str(name) for name in added.columns]
    while taken.intersection(map(fold, names)):
        names = [f"musci_{name}" for name in names]
    if names != original:
        clash = listing(name for name in original if fold(name) in taken)
        tell(f"{table.path} already has {clash}, so the new columns are {listing(names)}.")
    new = _added_only(table, added.set_axis(names, axis=1)).columns
    return replace(table, columns=[*table.columns, *new])


def _added_only(table: Table, added: pd.DataFrame) -> Table:
    columns = []
    for name, values in added.items():
        dates = pd.api.types.is_datetime64_any_dtype(values)
        cells = pa.array(
            values.dt.tz_localize(None) if dates else values.to_numpy(), from_pandas=True
        )
        columns.append(Column(str(name), cells.cast(pa.date32()) if dates else cells))
    return replace(table, columns=columns, rows=added.index.to_numpy())


def _typed(table: Table, column: Column, codes: bool) -> Column:
    """Numbers where a column of a text file plainly holds numbers; otherwise as typed."""
    if not is_text(column.cells) or column.stored_as_text or codes:
        return column
    if matches(clean(column.cells), _FRAGILE_CODE).any():
        return column
    try:
        return replace(column, cells=infer(table, column, numeric=True, report=tell))
    except MusciError:  # labels, or a fault in a column that the analysis did not use
        return column


def _distinct_names(table: Table) -> list[str]:
    """Parquet readers need each column to have a name of its own."""
    names: list[str] = []
    for position, column in enumerate(table.columns, start=1):
        name = column.header or f"column_{position}"
        while name in names:
            name += f"_{position}"
        if name != column.header and not column.row_names:
            tell(f"Parquet needs distinct names, so column {position} is written as {name!r}.")
        names.append(name)
    return names


def _to_delimited(source: Table, output: Table, delimiter: str, path: Path | None) -> str:
    """Spell `output` as delimited text, with the decimal mark that its `source` has."""
    mark = file_mark(source)
    columns, disarmed, fragile = [], [], []
    for column in output.columns:
        cells = as_text(column.cells).fill_null("")
        if pa.types.is_floating(column.cells.type):
            cells = pc.replace_substring(pc.replace_substring(cells, ".", mark), "inf", "Inf")
            header, count = _disarm(pa.array([column.header]))
            cells = pa.concat_arrays([header, cells])
        else:
            if matches(cells, _FRAGILE_CODE).any():
                fragile.append(column.name)
            cells, count = _disarm(pa.concat_arrays([pa.array([column.header]), cells]))
        if count:
            disarmed.append(column.name)
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
        # Any delimiter, as a spreadsheet may split at another than the one intended.
        special = pc.match_substring_regex(
            cells, r'[";\t\r\n]' if delimiter == ";" else r'[",;\t\r\n]'
        )
        columns.append(pc.if_else(special, quoted, cells))
    if disarmed:
        tell(
            f"Put ' before text in {listing(disarmed)} that a spreadsheet would run as a formula. "
            "Output in .xlsx or .parquet needs no such change."
        )
    if fragile and path is not None:
        tell(
            f"{path} has the codes in {listing(fragile)} as typed, but a spreadsheet that opens "
            "it will turn one such as 007 into a number. For a spreadsheet, write .xlsx."
        )
    return "\n".join(pc.binary_join_element_wise(*columns, delimiter).to_pylist()) + "\n"


def _disarm(cells: pa.Array) -> tuple[pa.Array, int]:
    """Put an apostrophe before text that would be run as a formula, and count such cells."""
    risky = matches(cells, _FORMULA)
    if risky.any():
        risky = risky & ~matches(cells, rf"\s*(?:{NUMBER}|[-+][iI]nf|-\d+:[\d:.]+)\s*")
    return pc.if_else(risky, pc.binary_join_element_wise("'", cells, ""), cells), int(risky.sum())


def _write_workbook(output: Table, stream: BinaryIO, path: Path) -> None:
    """Write one sheet, in which every string is marked as text."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    _check_fits_sheet(output, path)
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("intervals")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if isinstance(value, Decimal):  # a sheet keeps 15 digits
            value = float(value) if Decimal(f"{value:.15g}") == value else f"{value:f}"
        if isinstance(value, float) and math.isinf(value):  # a sheet has no infinity
            value = "Inf" if value > 0 else "-Inf"
        elif isinstance(value, int) and abs(value) >= 10**15:  # nor more than 15 digits
            value = str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, value)
        text.data_type = "s"  # openpyxl takes "=..." for a formula and "#N/A" for an error
        text.number_format = "@"
        return text if value else None

    sheet.append([cell(column.header) for column in output.columns])
    for row in zip(*(_sheet_values(c.cells).to_pylist() for c in output.columns), strict=True):
        sheet.append([cell(value) for value in row])
    book.save(stream)


def _sheet_values(cells: pa.Array) -> pa.Array:
    kind = cells.type
    if kind == pa.float32():
        return as_text(cells).cast(pa.float64())
    native = pa.types.is_primitive(kind) and getattr(kind, "tz", None) is None
    return cells if native or pa.types.is_decimal(kind) else as_text(cells)


def _check_fits_sheet(output: Table, path: Path) -> None:
    if len(output.rows) >= _SHEET_ROWS:
        raise MusciError(
            f"Cannot write {path}: a sheet cannot hold {len(output.rows):,} rows. "
            "Write .csv or .parquet."
        )
    for column in output.columns:
        cells = _sheet_values(column.cells)
        if matches(pa.array([column.header]), _NOT_IN_XLSX)[0]:
            place = f"{output.path}, header {column.header!r}"
        elif is_text(cells):
            lengths = pc.utf8_length(cells).fill_null(0).to_numpy()
            unfit = matches(cells, _NOT_IN_XLSX) | (lengths > 32_767)
            place = output.locate(column, first(unfit)) if unfit.any() else ""
        else:
            place = ""
        if place:
            raise MusciError(
                f"{place} has a control character or over 32,767 characters, which {path} cannot "
                "hold. Correct the cell, or write .csv or .parquet."
            )


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Each number to four significant digits, and more where an interval is narrow.

    ``lower`` and ``upper`` move only outward, and so do the quantiles on either side of the median.
    No whole unit is lost, and no chance becomes 0 or 1.
    """
    table, width = table.copy(), np.full(len(table), np.inf)
    if {"lower", "upper"} <= set(table):
        width = (table["upper"] - table["lower"]).to_numpy(dtype=float)
    for name in table.select_dtypes("float"):
        values, outward = table[name].to_numpy(), {"lower": -1.0, "upper": 1.0}.get(name, 0.0)
        if str(name).startswith("quantile_"):
            outward = np.sign(float(name.removeprefix("quantile_")) - 0.5)
        size = np.abs(values)
        if not outward and ((values >= 0) & (values <= 1) | np.isnan(values)).all():
            size = np.minimum(size, np.maximum(100 * (1 - size), 1e-9))
        table[name] = _to_digits(values, np.fmin(size, np.where(width > 0, width, size)), outward)
    return table


def _to_digits(values: Array, sizes: Array, outward: float) -> Array:
    sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
    decimals = np.clip(_DIGITS - 1 - np.floor(np.log10(sizes)), 0, 22)  # 10**22 is exact
    scale = 10.0**decimals
    with np.errstate(over="ignore", invalid="ignore"):
        counts = np.round(values * scale)
        # A number that was stored in single precision is read as its short form.
        inward = (outward * (counts / scale - values) < 0) & (np.float32(counts / scale) != values)
        return np.where(np.abs(counts) < 1e15, (counts + outward * inward) / scale, values) + 0.0
