"""Find the table among the titles, empty rows and row names of a text file or a sheet."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from musci._base import Array, MusciError, tell
from musci._data.names import SPACES, fold, listing, quote, tidy
from musci._files.datafiles.cells import MISSING, is_text
from musci._files.datafiles.raw import Column, ReadOptions, Table

HEAD_ROWS = 100  # the header is looked for among this many

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
# As R writes the header of row names, and as pandas and readr then rename it.
_ROW_NAME_HEADERS = ("", "Unnamed: 0", "...1")
_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|mean|average):?")


def find_header(head: Sequence[Sequence[str]], path: Path, options: ReadOptions) -> int:
    """The position of the header among a file's first rows."""
    rows = [[tidy(cell) for cell in row] for row in head]
    filled = [position for position, row in enumerate(rows) if any(row)]
    if options.header_row is not None:
        if options.header_row - 1 not in filled:
            raise MusciError(f"{path}: row {options.header_row} is empty, so it is not the header.")
        return options.header_row - 1
    if not filled:
        raise MusciError(f"{path} is empty. Export the data again.")

    # The header names every column, so no title or row of data has more words than it has.
    width = max(len(rows[position]) for position in filled[len(filled) // 2 :])
    header = max(filled, key=lambda position: _count_words(rows[position], width))

    size = sum(map(bool, rows[header]))
    above = [position for position in filled if position < header]
    like_data = [p for p in above if sum(map(bool, rows[p])) >= max(0.7 * size, 2)]
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in rows[header])
    if like_data or 2 * numbers >= size:
        suspect = like_data[0] if like_data else header
        raise MusciError(
            f"{path}: cannot tell which row is the header; row {suspect + 1} holds "
            f"{listing(filter(None, rows[suspect]), 4)}. Give every column a name, or say which "
            f"row has the names, as in {options.hint('header_row', header + 1)}."
        )
    if above:
        title = next(filter(None, rows[above[0]]))
        tell(f"{path}: the header is row {header + 1}; skipped what is above it ({quote(title)}).")
    return header


def _count_words(row: list[str], width: int) -> int:
    if len(row) > width + 1:  # a title with delimiters in it
        return 0
    words = sum(cell not in MISSING and not _NUMBER.fullmatch(cell) for cell in row[:width])
    over_row_names = words == width - 1 > 1 and (not row[0] or len(row) == width - 1)
    return words + over_row_names


def is_blank(cells: pa.Array) -> Array:
    """Which cells have nothing in them."""
    if is_text(cells):
        cells = pc.equal(pc.utf8_trim(cells, SPACES), "").fill_null(True)
        return cells.to_numpy(zero_copy_only=False)
    return cells.is_null().to_numpy(zero_copy_only=False)


def mark_row_names(columns: list[Column]) -> list[Column]:
    """Set aside a first column of row names, lest `y ~ .` take it for a covariate."""
    if columns and columns[0].name in _ROW_NAME_HEADERS and _is_distinct(columns[0].cells):
        return [replace(columns[0], row_names=True), *columns[1:]]
    return columns


def _is_distinct(cells: pa.Array) -> bool:
    return len(cells.unique()) == len(cells)


def trim(table: Table) -> Table:
    """Remove empty rows and nameless empty columns, and refuse a row of totals."""
    columns = [c for c in table.columns if c.name or not is_blank(c.cells).all()]
    table = replace(table, columns=columns)
    blank = np.flatnonzero(is_blank(columns[0].cells))
    for column in columns[1:]:
        blank = blank[is_blank(column.cells.take(blank))]
    if blank.size:
        table = table.take(np.delete(np.arange(len(table.rows)), blank))
    for position in range(max(len(table.rows) - 3, 1), len(table.rows)):
        _refuse_totals(table, position)
    return replace(table, columns=mark_row_names(table.columns))


def _refuse_totals(table: Table, position: int) -> None:
    column = next(c for c in table.columns if not is_blank(c.cells[position : position + 1])[0])
    label = column.cells[position].as_py()
    if not isinstance(label, str) or not _TOTAL.fullmatch(fold(label)):
        return
    # A level such as "total" (of a hip replacement) would be in other rows too, and an
    # ordinary row has its other labels.
    others = [c.cells for c in table.columns if c is not column and is_text(c.cells)]
    words = [tidy(cells[position].as_py() or "") for cells in others]
    if pc.sum(pc.equal(column.cells, label)).as_py() == 1 and all(
        word in MISSING or _NUMBER.fullmatch(word) for word in words
    ):
        raise MusciError(
            f"{table.path}, row {table.rows[position]}: {quote(label)} begins a row of totals, "
            "not a record. Delete that row."
        )
