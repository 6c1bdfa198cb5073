"""Read dates that a file has as text, lest each day become a level of a factor."""

from __future__ import annotations

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from musci._base import tell
from musci._data.dates import readings
from musci._data.names import quote
from musci._data.table import DATE, MANY_LEVELS
from musci._files.datafiles.cells import first, matches
from musci._files.datafiles.raw import Column, Table

_CLOCK = r"\d{1,3}:[0-5]\d(?::[0-5]\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?"
_SAMPLE = 5000  # distinct values that settle whether a column is of dates
_ROWS_IN_A_PERIOD = 5  # on average; a few dates that repeat so often name batches or waves


def look_like_dates(levels: pa.Array) -> bool:
    """Whether most of the distinct values are dates or times; a few like 1:20 may be titres."""
    pattern = f"{DATE}|{_CLOCK}" if len(levels) > MANY_LEVELS else DATE
    return bool(matches(levels[:_SAMPLE], pattern).mean() >= 0.5)


def read_dates(
    table: Table, column: Column, cells: pa.Array, doubt: Callable[[str], None]
) -> pa.Array:
    """Timestamps if the cells can be read in one way only; else the text, and `doubt` is told."""
    count = pc.count_distinct(cells).as_py()
    if count <= MANY_LEVELS and len(cells) - cells.null_count >= _ROWS_IN_A_PERIOD * count:
        tell(
            f"{table.path}, column {column.name!r}: it holds dates or times, but only {count}, so "
            f"each is a category. Confirm that with {table.options.hint('text', column.name)}, or "
            "convert them to plain numbers, such as days."
        )
        return cells
    if len(ways := readings(cells)) == 1:
        return ways[0]
    valid = cells.is_valid().to_numpy(zero_copy_only=False)
    stray = valid & ~matches(cells, f"{DATE}|{_CLOCK}")
    position = first(stray if stray.any() else valid)
    problem = "is not a date" if stray.any() else "is not written as year-month-day"
    doubt(
        f"{table.locate(column, position)}: the column holds dates or times, but "
        f"{quote(cells[position].as_py())} {problem}, so it is text. For a formula, convert it to "
        "plain numbers, such as days, or confirm that these are labels with "
        f"{table.options.hint('text', column.name)}."
    )
    return cells
