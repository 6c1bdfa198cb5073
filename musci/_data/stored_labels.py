"""Read a column's labels as a stored fit, a study or the formula itself spells them.

Release 0.1.0 made the level "b'male'" of a byte string and "-2147483648" of R's integer NA, and
read a file's dates as text. A design that names such levels must find them in the same rows.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import pandas as pd

from musci._data import table
from musci._data.foreign import R_INTEGER_NA

_VERBATIM = re.compile(rf"""b'.*'|b".*"|{R_INTEGER_NA}""")
_MIDNIGHT = " 00:00:00"


def verbatim(value: Any) -> str:
    """A label with nothing decoded, and nothing taken for R's NA."""
    return str(value) if isinstance(value, bytes) else table.label(value)


def is_verbatim(named: Collection[str]) -> bool:
    return any(map(_VERBATIM.fullmatch, named))


def column(frame: pd.DataFrame, name: str, named: Collection[str]) -> pd.Series:
    """The column, which keeps R's NA if that is one of the ``named`` levels."""
    return (table.raw_column if str(R_INTEGER_NA) in named else table.column)(frame, name)


def labels(values: pd.Series, named: Collection[str]) -> pd.Categorical:
    if is_verbatim(named):
        return table.as_labels(values, verbatim)
    if values.dtype.kind == "M" and named and not any(n.endswith(_MIDNIGHT) for n in named):
        return table.as_labels(values, lambda day: str(day).removesuffix(_MIDNIGHT))
    return table.as_labels(values)
