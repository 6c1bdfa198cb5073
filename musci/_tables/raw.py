"""A file's cells as they were typed, and where the table lies among titles and empty rows."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from numbers import Integral
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from musci._base import Array, MusciError, tell
from musci._data.table import SPACES, fold, listing, quote, tidy

# Sizes past which a file is refused, checked as early as each format allows.
MAX_BYTES = 1_000_000_000  # on disk, and again once unpacked
MAX_COLUMNS = 10_000
MAX_ROWS = 20_000_000
MAX_CELLS = 200_000_000
MAX_WORKBOOK_CELLS = 20_000_000  # each becomes a Python object

# Not "None", "Na" or "-": each is a real level in some clinical table.
MISSING = frozenset(
    ["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "Null", "NaN", "nan", r"\N"]
)
HEAD_ROWS = 100  # the header is looked for among this many
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
# As R writes the header of row names, and as pandas and readr then rename it.
_ROW_NAME_HEADERS = ("", "Unnamed: 0", "...1")
_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|mean|average):?")


class Code(NamedTuple):
    """A code for a missing value, in one column or in all."""

    text: str
    column: str | None = None
    required: bool = True  # False for a code of another file, whose column this one may lack


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about a file; None leaves the matter to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    na_values: tuple[Code, ...] = ()
    flag_prefix: str | None = None  # how the options begin on a command line; None in Python

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise MusciError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        mark = self.delimiter
        if mark is not None and not (
            isinstance(mark, str) and re.fullmatch(r"[\t\x1f !#-~]", mark)
        ):
            raise MusciError(f"The delimiter must be one character such as ';', not {mark!r}.")
        row = self.header_row
        if row is not None and (not isinstance(row, Integral) or row < 1):
            raise MusciError(f"The header row is counted from 1, so it cannot be {row!r}.")

    def hint(self, option: str, value: object) -> str:
        """Spell an option as this user would type it."""
        if self.flag_prefix is None:
            return f"{option}={value!r}"
        prefix = "--" if option in ("text", "numeric") else self.flag_prefix
        return f"{prefix}{option.replace('_', '-')} {shlex.quote(str(value))}"

    def code_hint(self, code: str) -> str:
        """Spell a code for a missing value that holds in one column."""
        if self.flag_prefix is None:
            return f"na_values={{'COLUMN': [{code}]}}"
        return f"{self.flag_prefix}na-values COLUMN={code}"


@dataclass(frozen=True)
class Column:
    """One column of a file."""

    header: str  # as typed
    cells: pa.Array
    stored_as_text: bool = False  # the format has types, and says that these cells are text
    row_names: bool = False  # copied to the output, but not data
    caveat: str = ""  # a warning, if the column is used
    fault: str = ""  # an error, if the column is used
    notice: str = ""  # what was read as missing; a warning, however the column is used
    value_labels: dict[float | str, str] = field(default_factory=dict)  # Stata's or SPSS's
    numbers: pa.Array | None = None  # those stored behind value labels, or Stata's periods
    as_saved: pa.Array | None = None  # for the output: the cells with the file's missing codes

    @property
    def name(self) -> str:
        return tidy(self.header)

    def take(self, positions: Array) -> Column:
        """The cells at these positions."""
        arrays = {name: getattr(self, name) for name in ("cells", "numbers", "as_saved")}
        return replace(self, **{n: a.take(positions) for n, a in arrays.items() if a is not None})


@dataclass(frozen=True)
class Table:
    """The rows below a file's header."""

    path: Path
    format: Literal["text", "xlsx", "parquet", "stata", "sas", "spss"]
    columns: list[Column]
    rows: Array  # each row's number as a spreadsheet shows it, for messages
    options: ReadOptions
    delimiter: str = ","

    @property
    def names(self) -> list[str]:
        """The names by which columns can be asked for."""
        return [column.name for column in self.columns if column.name and not column.row_names]

    def take(self, positions: Array) -> Table:
        """The rows at these positions."""
        columns = [column.take(positions) for column in self.columns]
        return replace(self, columns=columns, rows=self.rows[positions])

    def locate(self, column: Column, position: int | None = None) -> str:
        """Say where a column or one of its cells is, to begin a message."""
        row = "" if position is None else f"row {self.rows[position]}, "
        return f"{self.path}, {row}column {column.name!r}"

    def cite(self, column: Column, cells: pa.Array, rows: Array) -> str:
        """Locate and quote the first of ``cells`` that is true in ``rows``."""
        position = first(rows)
        return f"{self.locate(column, position)}: {quote(cells[position].as_py())}"


def check_size(path: Path, count: int, limit: int, unit: str) -> None:
    """Refuse a file that has more than `limit` of something."""
    if count > limit:
        raise MusciError(
            f"{path} has {count:,} {unit}, and the limit is {limit:,}. "
            "Export only the rows and columns that the analysis needs."
        )


def check_shape(path: Path, rows: int, columns: int) -> None:
    """Refuse a table that is too long, too wide or both."""
    check_size(path, columns, MAX_COLUMNS, "columns")
    check_size(path, rows, MAX_ROWS, "rows")
    check_size(path, rows * columns, MAX_CELLS, "cells")


def is_text(cells: pa.Array) -> bool:
    """Whether the cells are strings."""
    return pa.types.is_string(cells.type)


def as_text(cells: pa.Array) -> pa.Array:
    """Cells of any type as strings; the number 7.0 is "7"."""
    if pa.types.is_timestamp(cells.type):  # arrow would print six zeros of microseconds
        return pc.replace_substring_regex(cells.cast(pa.string()), r"( 00:00:00)?\.0+$", "")
    if pa.types.is_floating(cells.type):  # arrow would print a long code as 1.2e+10
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.int64()).cast(pa.string())
    if pa.types.is_duration(cells.type):  # arrow would print a count without its unit
        return pa.array([None if c is None else _hours(c) for c in cells.to_pylist()], pa.string())
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists, structures, bytes
        text = cells.cast(pa.string())
        if pa.types.is_decimal(cells.type):  # arrow prints zero as 0E-10
            odd = pc.match_substring(text, "E").fill_null(False)
            fixed_point = pa.array([f"{c:f}" for c in cells.filter(odd).to_pylist()], pa.string())
            return pc.replace_with_mask(text, odd, fixed_point)
        return text
    return pa.array([None if c is None else str(c) for c in cells.to_pylist()], pa.string())


def _hours(duration: timedelta) -> str:
    """A duration as a spreadsheet writes it: 30:00:00."""
    hours, rest = divmod(abs(duration), timedelta(hours=1))
    sign, clock = "-" if duration < timedelta(0) else "", timedelta(seconds=rest.total_seconds())
    return f"{sign}{hours}{str(clock).removeprefix('0')}"


def clean(cells: pa.Array, missing: frozenset[str] = MISSING) -> pa.Array:
    """Trim strings, and make null those that spell a missing value."""
    cells = pc.utf8_trim(cells, SPACES)
    if pc.all(pc.string_is_ascii(cells)).as_py() is False:
        encoded = cells.dictionary_encode()
        cells = pa.array(map(tidy, encoded.dictionary.to_pylist())).take(encoded.indices)
    absent = pc.is_in(cells, pa.array(list(missing), pa.string()))
    return pc.if_else(absent, None, cells) if absent.true_count else cells


def matches(cells: pa.Array, pattern: str) -> Array:
    """Which strings are, in whole, the regular expression; a null is not."""
    return flags(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def flags(cells: pa.Array) -> Array:
    """Arrow's truth values as numpy's; a null is false."""
    return cells.fill_null(False).to_numpy(zero_copy_only=False)


def first(rows: Array) -> int:
    """The position of the first true flag."""
    return int(np.argmax(rows))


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
    return ~flags(
        pc.not_equal(pc.utf8_trim(cells, SPACES), "") if is_text(cells) else cells.is_valid()
    )


def mark_row_names(columns: list[Column]) -> list[Column]:
    """Set aside a first column of row names, lest `y ~ .` take it for a covariate."""
    if not columns or columns[0].name not in _ROW_NAME_HEADERS:
        return columns
    distinct = len(columns[0].cells.unique()) == len(columns[0].cells)
    return [replace(columns[0], row_names=distinct or columns[0].row_names), *columns[1:]]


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
