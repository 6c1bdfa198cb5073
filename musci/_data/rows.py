"""One site's rows, as arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from musci._base import Array


@dataclass(frozen=True)
class Rows:
    X: Array  # the design, without its intercept
    H: Array  # the tilt's basis; often the same array
    y: Array  # NaN where the outcome is missing
    terms: Array  # the formula term of each column of X

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.y)

    def take(self, rows: Array) -> Rows:
        X = self.X[rows]
        return Rows(X, X if self.H is self.X else self.H[rows], self.y[rows], self.terms)
