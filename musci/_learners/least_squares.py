"""Least squares on each fold, plain or shrunk toward other sites' slopes."""

from __future__ import annotations

import numpy as np

from musci._base import TINY, Array
from musci._learners.linear import Basis

# The prior variance of each whitened slope around its centre, in units of its sampling variance.
# The first value takes the centre as it is; the last borrows nothing.
_SPREADS = np.array([0, 0.25, 1, 2, 4, 8, 16, 64, 512, 1e4, 1e6, 1e12])
# The prior weight of the first value against each other one: a little more than all of them
# together, so that a few rows need evidence to move the slopes from their centre.
_WEIGHT_OF_CENTRE = 16.0
_LOG_PRIOR = np.log(np.r_[_WEIGHT_OF_CENTRE, np.ones(len(_SPREADS) - 1)])
_RANK_TOLERANCE = 1e-9  # per row; a whitened direction with less variance is rounding
_LEAST_UNEXPLAINED = 1e-12  # of the sum of squares, so that an exact fit has finite evidence


class LeastSquares:
    """Regressions on one design, each on its own training rows, factorised once."""

    def __init__(self, X: Array, rows: Array, basis: Basis | None = None) -> None:
        self.X, self.rows = X, rows.astype(float)
        self.basis = basis or Basis.of(X)
        self.Z = self.basis.coordinates(X)[1:]
        self.count = np.maximum(self.rows.sum(axis=1, keepdims=True), 1)
        self.centre = self.rows @ self.Z.T / self.count
        whole = self.Z @ self.Z.T
        grams = np.stack([whole - (out := self.Z[:, ~train]) @ out.T for train in rows])
        grams -= self.count[..., None] * self.centre[:, :, None] * self.centre[:, None, :]
        values, self.vectors = np.linalg.eigh(grams)
        self.identified = values > _RANK_TOLERANCE * max(len(X), 1)
        self.values = np.where(self.identified, values, 1.0)

    def plain(self, response: Array) -> Array:
        """Ordinary least squares, with the shortest slopes where they are not identified."""
        mean, score, _ = self._project(response)
        return self._coefficients(mean, score / self.values)

    def shrunk(self, response: Array, borrowed: Array | None) -> Array:
        """The posterior mean, averaged over how far to shrink and whether to ``borrowed`` or zero.

        For a centre b and a prior variance s / n, the slopes are b + (X'X + n / s)^-1 X'(y - X b),
        in whitened columns. The averaging weights are marginal likelihoods on each model's own
        training rows.
        """
        centres = np.zeros((1, self.X.shape[1]))
        responses = [response]
        if borrowed is not None:
            centres = np.vstack([centres, borrowed])
            responses.append(response - self.X @ borrowed)
        spread = _SPREADS[:, None, None] / self.count
        ratio = spread * self.values * self.identified
        gain = spread / (1 + ratio)
        occam = _LOG_PRIOR[:, None] - 0.5 * np.log1p(ratio).sum(axis=-1)
        projected = [self._project(values) for values in responses]
        evidence = np.empty((len(centres), *occam.shape))
        for at, (_, score, total) in enumerate(projected):
            unexplained = np.maximum(
                total - (gain * score**2).sum(axis=-1), _LEAST_UNEXPLAINED * total + TINY
            )
            evidence[at] = occam - 0.5 * (self.count[:, 0] - 1) * np.log(unexplained)
        weights = np.exp(evidence - evidence.max(axis=(0, 1)))
        weights /= weights.sum(axis=(0, 1))
        shares = weights.sum(axis=1)
        mean = sum(share[:, None] * part[0] for share, part in zip(shares, projected, strict=True))
        slopes = sum(
            (weight[..., None] * gain).sum(axis=0) * part[1]
            for weight, part in zip(weights, projected, strict=True)
        )
        coefficients = self._coefficients(np.asarray(mean), np.asarray(slopes))
        coefficients[:, 1:] += shares.T @ centres
        return coefficients

    def _project(self, response: Array) -> tuple[Array, Array, Array]:
        """Each model's mean, its X'y along the eigenvectors, and its sum of squares."""
        mean = (self.rows * response).sum(axis=1, keepdims=True) / self.count
        centred = self.rows * (response - mean)
        score = ((centred @ self.Z.T)[:, None, :] @ self.vectors)[:, 0] * self.identified
        return mean, score, np.einsum("bn,bn->b", centred, centred)

    def _coefficients(self, mean: Array, rotated: Array) -> Array:
        slopes = (self.vectors @ rotated[..., None])[..., 0]
        intercept = mean[:, 0] - (slopes * self.centre).sum(axis=1)
        return self.basis.restore(np.column_stack([intercept, slopes]))
