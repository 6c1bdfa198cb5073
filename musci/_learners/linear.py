"""Linear algebra for many small regressions at once.

Throughout the learners a batch runs along the first axis: responses and training masks are
(models, rows), and coefficients are (models, 1 + columns) with the intercept first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from musci._base import Array
from musci._patients import by_patient

_RANK_TOLERANCE = 1e-11
_MAX_PAIR_CELLS = 4_000_000


@dataclass(frozen=True)
class Basis:
    """Uncorrelated unit-variance coordinates, without constant or collinear directions.

    A penalty in these coordinates does not depend on units, column order or factor coding.
    """

    mean: Array
    rotation: Array

    @classmethod
    def of(cls, X: Array) -> Basis:
        mean = X.sum(axis=0) / max(len(X), 1)
        centred = X - mean
        covariance = centred.T @ centred / max(len(X), 1)
        spread = np.sqrt(np.diag(covariance))
        spread = np.where(spread > _RANK_TOLERANCE * np.abs(mean), spread, np.inf)
        values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
        keep = values > _RANK_TOLERANCE * values.max(initial=1.0)
        return cls(mean, vectors[:, keep] / np.sqrt(values[keep]) / spread[:, None])

    def coordinates(self, X: Array) -> Array:
        """(1 + rank, rows): a row of ones, then the whitened columns."""
        Z = np.empty((1 + self.rotation.shape[1], len(X)))
        Z[0] = 1
        np.matmul(self.rotation.T, (X - self.mean).T, out=Z[1:])
        return Z

    def restore(self, coefficients: Array) -> Array:
        """Coefficients of the coordinates as coefficients of the original columns."""
        slopes = coefficients[:, 1:] @ self.rotation.T
        return np.column_stack([coefficients[:, 0] - slopes @ self.mean, slopes])


def linear_predictor(coefficients: Array, X: Array) -> Array:
    return coefficients[..., 1:] @ X.T + coefficients[..., :1]


def gram_maker(Z: Array, models: int) -> Callable[[Array], Array]:
    """A function from weights (models, rows) to each model's Z diag(w) Z'."""
    size, rows = Z.shape
    if size > 2 * models or size * size * rows > _MAX_PAIR_CELLS:
        return lambda weights: np.stack([(Z * w) @ Z.T for w in weights])
    pairs = (Z[:, None] * Z).reshape(size * size, rows).T
    return lambda weights: (weights @ pairs).reshape(-1, size, size)


def solve(matrices: Array, vectors: Array) -> Array:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def masked_mean(values: Array, rows: Array) -> Array:
    """Each model's mean over its own rows, as a column; zero if it has none."""
    return ((values * rows).sum(axis=-1) / np.maximum(rows.sum(axis=-1), 1))[..., None]


def effective_size(weights: Array, groups: Array | None = None) -> float:
    """Kish's effective sample size, (sum w)^2 / sum w^2, where w is a patient's total weight."""
    weights = by_patient(weights, groups)
    squares = float(weights @ weights)
    return float(weights.sum()) ** 2 / squares if squares else 0.0
