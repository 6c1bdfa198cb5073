"""Take a user's data frame apart into clean columns, by position and never by index."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from musci._base import Array, MusciError

_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}


def as_frame(data: Any) -> pd.DataFrame:
    """``data`` as a pandas frame with text column names."""
    if isinstance(data, dict):
        one_row = all(np.ndim(values) == 0 for values in data.values())
        try:
            data = pd.DataFrame([data] if one_row else data)
        except ValueError as error:
            raise MusciError(f"Cannot make a table of these columns: {error}.") from None
    elif not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise MusciError(f"Expected a pandas or polars data frame, not {type(data).__name__}.")
    return data if all(isinstance(name, str) for name in data) else data.rename(columns=str)


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column, or an error that lists what there is."""
    if not isinstance(name, str):
        raise MusciError(f"Expected the name of one column, not a {type(name).__name__}.")
    if name not in frame.columns:
        raise MusciError(f"The data have no column {name!r}. {choices(name, list(frame.columns))}")
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise MusciError(f"The data have several columns named {name!r}; rename all but one.")
    return values


def choices(wanted: str, known: Sequence[str]) -> str:
    """A sentence with the nearest of ``known``, and one that lists them."""
    folded = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(wanted.casefold(), list(folded), n=1)
    guess = f"Did you mean {folded[near[0]]!r}? " if near else ""
    return f"{guess}There are: {listing(known, limit=100)}."


def listing(names: Iterable[str], limit: int = 10) -> str:
    names = list(names)
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + more


def label(value: Any) -> str:
    """A level or site as text, so that 1, 1.0 and "1" are one label in every file."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, float | np.floating | Decimal) and float(value).is_integer():
        return str(int(value))
    return str(value)


def as_labels(values: Any) -> pd.Categorical:
    """Values as text labels; a blank one is missing."""
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise MusciError(f"Column {values.name!r} must hold one plain value in each row.") from None
    labels = [text if (text := label(value)).strip() else None for value in distinct]
    recode, categories = pd.factorize(np.array([*labels, None], dtype=object))
    return pd.Categorical.from_codes(recode[codes], pd.Index(categories, dtype=object))


def sorted_labels(labels: Iterable[str]) -> list[str]:
    """Labels in numeric order if all are numbers, else in text order."""
    ordered = sorted(set(labels))
    try:
        return sorted(ordered, key=float)
    except ValueError:
        return ordered


def is_text(values: pd.Series) -> bool:
    """Whether a column holds categories rather than numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    kind = values.dtype.kind
    if kind in "iufb":
        return False
    inferred = types.infer_dtype(values.to_numpy(dtype=object, na_value=None), skipna=True)
    if kind in "Mmc" or inferred.startswith(("date", "time", "period", "complex")):
        raise MusciError(
            f"Column {values.name!r} holds dates, times or complex numbers. "
            "Convert it to plain numbers, such as days."
        )
    return inferred not in _NUMBERS and not values.isna().all()


def is_boolean(values: pd.Series) -> bool:
    return values.dtype.kind == "b" or types.infer_dtype(values, skipna=True) == "boolean"


def as_numbers(values: pd.Series) -> Array:
    """A column as floats with NaN for missing; text or infinity is an error."""
    if is_text(values):
        cells = values.astype(object)
        words = cells.notna() & ~cells.map(lambda cell: isinstance(cell, Real | Decimal))
        if words.any():
            stray = words & pd.to_numeric(cells, errors="coerce").isna()
            at = int(np.argmax((stray if stray.any() else words).to_numpy()))
            raise MusciError(
                f"Column {values.name!r} must hold numbers, but row {row_name(values.index, at)} "
                f"has the text {cells.iloc[at]!r}. Convert the column, with NaN for missing."
            )
        values = cells
    if values.dtype.kind not in "iufb":
        values = pd.Series(values.to_numpy(dtype=object, na_value=np.nan), values.index).rename(
            values.name
        )
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    if (infinite := np.isinf(numbers)).any():
        raise MusciError(
            f"Column {values.name!r} is infinite in row "
            f"{row_name(values.index, int(infinite.argmax()))}. Correct it, or set it to missing."
        )
    return numbers


def row_name(index: pd.Index, position: int) -> str:
    name = label(index[position])
    return name if index.is_unique else f"{name} (position {position})"
