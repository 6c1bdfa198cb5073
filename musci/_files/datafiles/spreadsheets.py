"""Write CSV and xlsx in which text stays text when a spreadsheet opens the file."""

from __future__ import annotations

import math
from decimal import Decimal
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from musci._base import MusciError, tell
from musci._data.names import listing
from musci._files.datafiles.cells import as_text, first, is_text, matches
from musci._files.datafiles.numbers import NUMBER, file_mark
from musci._files.datafiles.raw import Table

FRAGILE_CODE = r"0\d[\d.]*|\+\d+|\d+E\d+|\d{16,}"  # codes that do not survive being made a number
# A bare "-" or "++" is a test result, and harmless.
_FORMULA = r"(?s)\s*(?:=.+|[-+@].*[\pL\pN(].*)"
_SHEET_ROWS = 1_048_576
_NOT_IN_XLSX = r"(?s).*[\x00-\x08\x0b\x0c\x0e-\x1f\x{fffe}\x{ffff}].*"


def to_delimited(source: Table, output: Table, delimiter: str, path: Path | None) -> str:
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
            if matches(cells, FRAGILE_CODE).any():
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


def write_workbook(output: Table, stream: BinaryIO, path: Path) -> None:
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
