"""Numbers as JSON, each beside the name of its column."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from musci._base import Array, MusciError
from musci._data.table import listing
from musci._files import schemas

# A factor with no main effect has a column for every level, which the design's limit undercounts.
MOST_COLUMNS = 2_000
NAMED = schemas.mapping(schemas.number(), MOST_COLUMNS)
# Null stands for a number that is withheld.
PARTLY_NAMED = schemas.mapping(schemas.optional(schemas.number()), MOST_COLUMNS)
TRIANGLE = schemas.array(schemas.array(schemas.number(), 2 * MOST_COLUMNS), 2 * MOST_COLUMNS)
COEFFICIENTS = {"intercept": schemas.number(), "slopes": NAMED}


def extended(value: float) -> float | str:
    """A number, or "inf", "-inf" or "nan"; ``float`` reads all four."""
    return float(value) if math.isfinite(value) else str(float(value))


def named(names: Sequence[str], values: Iterable[Any]) -> dict[str, Any]:
    if len(set(names)) < len(names):
        raise MusciError("Two columns of the design have one name. Rename a column or a level.")
    values = values.tolist() if isinstance(values, np.ndarray) else values
    # Adding zero drops the sign of -0.0, which could be that of a withheld number.
    plain = [value + 0.0 if isinstance(value, float) else value for value in values]
    return dict(zip(names, plain, strict=True))


def partly_named(names: Sequence[str], values: Array, shown: Array) -> dict[str, Any]:
    """Null where a value is not ``shown``."""
    pairs = zip(values.tolist(), shown, strict=True)
    return named(names, [value if usable else None for value, usable in pairs])


def in_order(names: Sequence[str], values: Mapping[str, Any], what: str) -> list[Any]:
    """The value of each name. Nothing rests on the order of a JSON object."""
    if lacking := [name for name in names if name not in values]:
        raise MusciError(f"its {what} lack {listing(lacking, 3)}.")
    if extra := sorted(set(values) - set(names)):
        raise MusciError(f"its {what} have {listing(extra, 3)}, which the analysis does not.")
    return [values[name] for name in names]


def vector(names: Sequence[str], values: Mapping[str, Any], what: str) -> Array:
    """The values as floats, with NaN for null."""
    return np.array(in_order(names, values, what), dtype=float)


def write_triangle(matrix: Array) -> list[list[float]]:
    """The lower half of a symmetric matrix."""
    return [(row[: at + 1] + 0.0).tolist() for at, row in enumerate(matrix)]


def read_triangle(rows: Sequence[Sequence[float]], size: int, what: str) -> Array:
    if list(map(len, rows)) != list(range(1, size + 1)):
        raise MusciError(f"its {what} is not half of a matrix with {size} rows.")
    matrix = np.zeros((size, size))
    for at, row in enumerate(rows):
        matrix[at, : at + 1] = matrix[: at + 1, at] = row
    return matrix


def write_coefficients(names: Sequence[str], values: Array) -> dict[str, Any]:
    return {"intercept": float(values[0]), "slopes": named(names, values[1:])}


def read_coefficients(names: Sequence[str], found: Mapping[str, Any]) -> Array:
    return np.r_[float(found["intercept"]), vector(names, found["slopes"], "slopes")]
