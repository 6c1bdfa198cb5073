"""Sizes past which a file is refused, checked as early as each format allows."""

from __future__ import annotations

from pathlib import Path

from musci._base import MusciError

MAX_BYTES = 1_000_000_000  # on disk, and again once unpacked
MAX_COLUMNS = 10_000
MAX_ROWS = 20_000_000
MAX_CELLS = 200_000_000
MAX_WORKBOOK_CELLS = 20_000_000  # each becomes a Python object


def check(path: Path, count: int, limit: int, unit: str) -> None:
    """Refuse a file that has more than `limit` of something."""
    if count > limit:
        raise MusciError(
            f"{path} has {count:,} {unit}, and the limit is {limit:,}. "
            "Export only the rows and columns that the analysis needs."
        )


def check_shape(path: Path, rows: int, columns: int) -> None:
    """Refuse a table that is too long, too wide or both."""
    check(path, columns, MAX_COLUMNS, "columns")
    check(path, rows, MAX_ROWS, "rows")
    check(path, rows * columns, MAX_CELLS, "cells")
