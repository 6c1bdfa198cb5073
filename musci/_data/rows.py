"""One site's rows, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from musci._base import Array
from musci._data.scale import Scale

_OPTIONAL = ("groups", "censored", "strata", "codes", "offsets")


@dataclass(frozen=True)
class Term:
    """What a prior must know of a formula's term, so as not to depend on its coding."""

    columns: Array  # its places in the design
    order: int = 1  # the number of factors in it
    contrasts: Array | None = None  # (levels, columns), for the main effect of a factor


@dataclass(frozen=True)
class Codes:
    """The columns of the terms ``(1 | code)``."""

    places: Array  # (rows, terms): of each row's level among its term's
    levels: tuple[tuple[str, ...], ...]

    def __getitem__(self, rows: Array) -> Codes:
        return Codes(self.places[rows], self.levels)


@dataclass(frozen=True)
class Rows:
    X: Array  # the design, without its intercept
    H: Array  # the tilt's basis; often the same array
    y: Array  # NaN where the outcome is missing
    terms: Array  # the formula term of each column of X
    groups: Array | None = None  # a whole number for each patient, if patients have several rows
    censored: Array | None = None  # under Surv(), true where y is only the time so far
    strata: Array | None = None  # the position of each row's level of within=
    scale: Scale = field(default_factory=Scale)
    structure: tuple[Term, ...] = ()  # of X
    codes: Codes | None = None
    offsets: Array | None = None  # (rows, 2): what the codes add to the location and the log scale

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.y)

    @property
    def finished(self) -> Array:
        """Which rows have an outcome that is final, and not only the time so far."""
        return self.observed if self.censored is None else self.observed & ~self.censored

    def take(self, rows: Array) -> Rows:
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        X = self.X.take(rows, axis=0)  # several times quicker than indexing
        extra = {name: v[rows] for name in _OPTIONAL if (v := getattr(self, name)) is not None}
        return replace(
            self, X=X, H=X if self.H is self.X else self.H[rows], y=self.y[rows], **extra
        )


def stacked(sites: Sequence[Rows]) -> Rows:
    """Several sites' rows as one site's. Two sites never share a patient."""
    first = sites[0]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(rows, name) for rows in sites])
        for name in ("X", "y", "groups", "censored", "strata", "offsets")
        if getattr(first, name) is not None
    }
    arrays["H"] = arrays["X"] if first.H is first.X else np.vstack([rows.H for rows in sites])
    if first.codes:
        places = np.vstack([rows.codes.places for rows in sites if rows.codes])
        arrays["codes"] = replace(first.codes, places=places)
    if first.groups is not None:
        site = np.repeat(np.arange(len(sites)), [len(rows.y) for rows in sites])
        arrays["groups"] = arrays["groups"].astype(np.int64) * len(sites) + site
    return replace(first, **arrays)
