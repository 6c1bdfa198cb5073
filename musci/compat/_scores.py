"""R's three score models."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from musci._base import Array
from musci.compat._penalties import Penalties
from musci.compat._regressions import fit_rq, with_intercept

# How many penalties one fit of each score model cross-validates.
PENALTIES_PER_FIT = {"ASR": 1, "localASR": 2, "CQR": 0}


@dataclass(frozen=True)
class ScoreModel:
    """Coefficients of a band and of a scale; the score is the scaled distance outside the band."""

    low: Array
    high: Array
    scale: Array

    def parts(self, X: Array) -> tuple[Array, Array, Array]:
        design = with_intercept(X)
        return design @ self.low, design @ self.high, design @ self.scale

    def scores(self, X: Array, y: Array) -> Array:
        low, high, scale = self.parts(X)
        return np.maximum(low - y, y - high) / scale


def fit_score(
    name: str, X: Array, y: Array, alpha: float, penalties: Penalties, where: str
) -> ScoreModel:
    """Fit a score model to observed rows. As in R, nothing keeps the scale positive."""
    one = np.eye(1 + X.shape[1])[0]
    if name == "CQR":
        return ScoreModel(fit_rq(X, y, alpha / 2, where), fit_rq(X, y, 1 - alpha / 2, where), one)
    mean = penalties.ridge(X, y)
    plain = ScoreModel(mean, mean, one)
    if name == "ASR":
        return plain
    return ScoreModel(mean, mean, penalties.ridge(X, plain.scores(X, y)))
