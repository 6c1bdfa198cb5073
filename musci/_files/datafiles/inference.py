"""Decide whether a column holds numbers or labels, and refuse to guess when it is unclear."""

from __future__ import annotations

from collections.abc import Callable
from typing import NoReturn

import pyarrow as pa
import pyarrow.compute as pc

from musci._base import Array, MusciError, tell
from musci._data.names import quote
from musci._data.table import MANY_LEVELS
from musci._files.datafiles.cells import as_text, clean, first, is_text, matches
from musci._files.datafiles.dates import look_like_dates, read_dates
from musci._files.datafiles.numbers import NUMBER, cast_plain, parse_numbers
from musci._files.datafiles.raw import Column, Table

TRUE, FALSE = ["TRUE", "True", "true"], ["FALSE", "False", "false"]
_WITH_UNIT = rf"[<>≤≥=~$€£¥ ]*(?:{NUMBER}) ?[^\d]{{0,12}}"


def infer(table: Table, column: Column, *, numeric: bool, doubt: Callable[[str], None]) -> pa.Array:
    """The column as numbers, truth values, dates or cleaned strings.

    `numeric` insists on numbers. `doubt` is told of a column kept as text that would make a
    factor with a level for nearly every value.
    """
    cells = column.cells
    if pa.types.is_dictionary(cells.type):  # a declared factor
        if not numeric:
            return clean(as_text(cells))
        cells = cells.dictionary_decode()
    if pa.types.is_null(cells.type):
        return cells.cast(pa.float64())
    if pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        if cells.type != pa.float64():  # by way of text, so that 12.3 is not 12.30000019
            cells = as_text(cells).cast(pa.float64())
        infinite = pc.is_inf(cells).fill_null(False).to_numpy(zero_copy_only=False)
        if infinite.any():
            _refuse_stray(table, column, as_text(cells), infinite, numeric=True)
        return _whole_if_possible(cells)
    if pa.types.is_integer(cells.type):  # widened, as squaring an 8-bit age overflows
        return cells if cells.type == pa.uint64() else cells.cast(pa.int64())
    if not is_text(cells) and (pa.types.is_boolean(cells.type) or not numeric):
        return cells
    return _infer_from_text(table, column, as_text(cells), numeric, doubt)


def _infer_from_text(
    table: Table, column: Column, cells: pa.Array, numeric: bool, doubt: Callable[[str], None]
) -> pa.Array:
    plain = cast_plain(cells)
    if plain is None:
        cells = clean(cells)
        plain = cast_plain(cells)
    if cells.null_count == len(cells):
        return cells.cast(pa.float64())
    hint = table.options.hint
    if plain is None:
        levels = cells.unique().drop_null()
        if pc.is_in(levels, pa.array(TRUE + FALSE)).false_count == 0:
            return pc.if_else(cells.is_valid(), pc.is_in(cells, pa.array(TRUE)), None)
        if not numeric and look_like_dates(levels):
            return read_dates(table, column, cells, doubt)
        if not numeric and not _mostly_numbers(cells, levels):
            if len(levels) > MANY_LEVELS and matches(levels[:5000], _WITH_UNIT).mean() > 0.5:
                position = first(matches(cells, _WITH_UNIT))
                doubt(
                    f"{table.locate(column, position)}: {quote(cells[position].as_py())} is a "
                    "number with a unit or a sign, so the column is text. Keep only the numbers, "
                    f"or confirm that they are labels with {hint('text', column.name)}."
                )
            return cells

    numbers, stray = parse_numbers(table, column, cells, plain)
    if stray.any():
        _refuse_stray(table, column, cells, stray, numeric)
    if not numeric and (reason := _why_codes(table, column, cells, numbers)):
        message = (
            f"{reason}, so the column is text. Confirm that with {hint('text', column.name)}, "
            f"or read it as numbers with {hint('numeric', column.name)}."
        )
        (doubt if len(cells.unique()) > MANY_LEVELS else tell)(message)
        return cells
    return _whole_if_possible(numbers)


def _mostly_numbers(cells: pa.Array, levels: pa.Array) -> bool:
    """By levels or by rows: "unknown" may fill most rows, and 0/1 has few levels."""
    is_number = matches(levels, NUMBER)
    if is_number.mean() >= 0.5:
        return True
    if not is_number.any():
        return False
    numbers = levels.filter(pa.array(is_number))
    return 2 * pc.is_in(cells, numbers).true_count >= len(cells) - cells.null_count


def _why_codes(table: Table, column: Column, cells: pa.Array, numbers: pa.Array) -> str:
    """Why cells that are all numbers are better taken for codes, if they are."""
    # Not in a workbook, where pasting often leaves numbers stored as text.
    if column.stored_as_text and table.format != "xlsx":
        return f"{table.path}, column {column.name!r}: the file stores these numbers as text"
    if pc.equal(pc.floor(numbers), numbers).false_count:
        return ""
    for suspects, pattern, reason in (
        (pc.starts_with(cells, "0"), r"0\d+", "has a leading zero"),
        (pc.greater_equal(numbers, 1e15), r"\d{16,}", "has too many digits for a number"),
    ):
        if suspects.true_count and matches(cells.filter(suspects).unique(), pattern).any():
            position = first(matches(cells, pattern))
            return f"{table.locate(column, position)}: {quote(cells[position].as_py())} {reason}"
    return ""


def _whole_if_possible(numbers: pa.Array) -> pa.Array:
    """Integers where all are whole, so that 12 and 12.0 read alike in every format."""
    if pc.equal(pc.floor(numbers), numbers).false_count:
        return numbers
    small = (pc.max(pc.abs(numbers)).as_py() or 0) < 2**53
    return numbers.cast(pa.int64()) if small else numbers


def _refuse_stray(
    table: Table, column: Column, cells: pa.Array, stray: Array, numeric: bool
) -> NoReturn:
    position, others = first(stray), int(stray.sum()) - 1
    value = cells[position].as_py()
    problem = "is not a number"
    if matches(pa.array([value]), NUMBER)[0] and ("," in value or "." in value):
        problem = "does not have the decimal mark that the column is read with"
    more = f" ({others:,} more in this column)" if others else ""
    labels = f" If the column holds labels, say so with {table.options.hint('text', column.name)}."
    code = table.options.hint("na_values", value)
    raise MusciError(
        f"{table.locate(column, position)}: {quote(value)} {problem}{more}. Correct it or, if the "
        f"value is missing, leave the cell empty or give {code}.{'' if numeric else labels}"
    )
