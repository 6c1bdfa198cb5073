"""Spellings of a missing value, and cells as text."""

from __future__ import annotations

from contextlib import suppress
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from musci._base import Array
from musci._data.names import SPACES, tidy

# Not "None", "Na" or "-": each is a real level in some clinical table.
MISSING = frozenset(
    ["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "Null", "NaN", "nan", r"\N"]
)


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
            plain = pa.array([f"{c:f}" for c in cells.filter(odd).to_pylist()], pa.string())
            return pc.replace_with_mask(text, odd, plain)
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
    found = pc.match_substring_regex(cells, f"^(?:{pattern})$")
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def first(flags: Array) -> int:
    """The position of the first true flag."""
    return int(np.argmax(flags))
