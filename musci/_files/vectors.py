"""Fields that hold vectors and matrices, with each number beside the name of its column.

Each takes ``names``, the attribute of the scope that lists the columns, and ``what``, the word for
its numbers in a refusal.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from musci._base import Array, MusciError
from musci._data.table import listing
from musci._files.fields import (
    NUMBER,
    Conversion,
    Document,
    Field,
    Scope,
    array,
    mapping,
    record,
    require,
)

# A factor with no main effect has a column for every level, which the design's limit undercounts.
MOST_COLUMNS = 2_000


def numbers(item: Field, most: int, fewest: int = 0) -> Field:
    """A list without names, read as a numpy array."""
    return array(item, most, fewest).convert(partial(np.array, dtype=float))


def increasing(size: int, what: str) -> Field:
    return numbers(NUMBER, size, size).require(
        lambda values, _: (np.diff(values) > 0).all(), f"its {what} do not increase"
    )


def unsigned_zero(values: Field) -> Field:
    """Adding zero drops the sign of -0.0, which could be that of a withheld number."""
    return values.convert(write=lambda value: value + 0.0)


def or_nan(item: Field) -> Field:
    """NaN, as for a withheld number, is written as null."""
    return item.nullable().convert(
        lambda value: np.nan if value is None else value,
        lambda value: None if math.isnan(value) else value,
    )


def by_name(item: Field, names: str, what: str, most: int = MOST_COLUMNS) -> Field:
    """A list with an item for each name. Nothing rests on the order of a JSON object."""

    def read(stored: Document, scope: Scope) -> list[Any]:
        wanted = getattr(scope, names)
        if lacking := [name for name in wanted if name not in stored]:
            raise MusciError(f"its {what} lack {listing(lacking, 3)}.")
        if extra := sorted(set(stored) - set(wanted)):
            raise MusciError(f"its {what} have {listing(extra, 3)}, which the analysis does not.")
        return [stored[name] for name in wanted]

    def write(values: Iterable[Any], scope: Scope) -> Document:
        wanted = getattr(scope, names)
        if len(set(wanted)) < len(wanted):
            raise MusciError("Two columns of the design have one name. Rename a column or a level.")
        return dict(zip(wanted, values, strict=True))

    return mapping(item, most).adapt(read, write)


def vector(names: str, what: str, item: Field = NUMBER, most: int = MOST_COLUMNS) -> Field:
    return by_name(unsigned_zero(item), names, what, most).convert(partial(np.array, dtype=float))


def partial_vector(names: str, what: str, item: Field = NUMBER) -> Field:
    """Of which some numbers may be withheld."""
    return vector(names, what, or_nan(item))


def coefficients(names: str) -> Field:
    """One array: an intercept, then the slopes."""
    return record(
        lambda linear: np.r_[linear.intercept, linear.slopes],
        intercept=NUMBER.at(itemgetter(0)),
        slopes=vector(names, "slopes").at(lambda values: values[1:]),
    )


def keyed(item: Field, *keys: str) -> Field:
    """A list, such as the rows of a matrix, with each item under its own fixed key."""
    return record(
        lambda holder: [getattr(holder, key) for key in keys],
        **{key: item.at(itemgetter(at)) for at, key in enumerate(keys)},
    )


def symmetric(rows: Sequence[Any], size: int, what: str) -> Array:
    """The matrix of which these rows are the lower half."""
    half = list(map(len, rows)) == list(range(1, size + 1))
    require(half, f"its {what} is not half of a matrix with {size} rows")
    matrix = np.zeros((size, size))
    for at, row in enumerate(rows):
        matrix[at, : at + 1] = matrix[: at + 1, at] = row
    return matrix


def triangle(size: Callable[[Scope], int], what: str) -> Field:
    """A symmetric matrix, written as its lower half without names."""
    return array(array(NUMBER, 2 * MOST_COLUMNS), 2 * MOST_COLUMNS).adapt(
        lambda rows, scope: symmetric(rows, size(scope), what),
        lambda matrix, _: [row[: at + 1] + 0.0 for at, row in enumerate(matrix)],
    )


def named_triangle(names: str, what: str) -> Field:
    """The same with names, and of which some numbers may be withheld."""
    row = partial_vector("earlier", what)

    def rows(convert: Conversion, values: Iterable[Any], scope: Scope) -> list[Any]:
        wanted = getattr(scope, names)
        return [convert(v, Scope(earlier=wanted[: at + 1])) for at, v in enumerate(values)]

    return by_name(row.raw(), names, what).adapt(
        lambda stored, scope: symmetric(rows(row.read, stored, scope), len(stored), what),
        lambda matrix, scope: rows(row.write, (v[: at + 1] for at, v in enumerate(matrix)), scope),
    )
