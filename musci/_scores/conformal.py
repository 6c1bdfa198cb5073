"""The fitted score: how far an outcome lies from a band, and the interval at a threshold."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from musci._base import Array
from musci._learners.predictors import Predictor


@dataclass(frozen=True)
class Band:
    """Per-row values. The interval at threshold r is [lower - r unit, upper + r unit]."""

    centre: Array
    lower: Array
    upper: Array
    unit: Array | float
    side: str

    def score(self, y: Array) -> Array:
        below, above = (self.lower - y) / self.unit, (y - self.upper) / self.unit
        if self.side == "both":
            return np.maximum(below, above)
        return above if self.side == "upper" else below

    def interval(self, threshold: float) -> tuple[Array, Array, Array]:
        """Prediction, lower and upper."""
        reach = threshold * self.unit + 1e-14 * np.abs(self.centre)  # rounding must not exclude
        lower, upper = self.lower - reach, self.upper + reach
        if self.side == "upper":
            return self.centre, np.full_like(lower, -np.inf), upper
        if self.side == "lower":
            return self.centre, lower, np.full_like(upper, np.inf)
        if threshold < 0:  # an empty set is reported as its last point
            middle = (self.lower + self.upper) / 2
            lower, upper = np.minimum(lower, middle), np.maximum(upper, middle)
        return np.clip(self.centre, lower, upper), lower, upper


@dataclass(frozen=True)
class Yardstick:
    """All of a score but its location.

    Nothing gives ASR, a scale gives local ASR, and quantiles give CQR. The quantiles are those of
    the residual, in units of the scale if there is one.
    """

    scale: Predictor | None = None
    quantiles: list[Predictor] | None = None

    def band(self, X: Array, centre: Array, side: str) -> Band:
        scale = None if self.scale is None else self.scale(X)
        quantiles = [quantile(X) for quantile in self.quantiles] if self.quantiles else None
        return assemble(centre, scale, quantiles, side)


@dataclass(frozen=True)
class ScoreModel:
    """The mean of the folds' bands.

    A fold's scale and quantiles make up for the errors of its own location. Averaged part by part
    they no longer would, and with a skewed outcome the band could miss nearly everything.
    """

    location: Predictor
    yardsticks: list[Yardstick]  # one for each fold
    side: str

    def score(self, X: Array, y: Array) -> Array:
        return self.band(X).score(y)

    def band(self, X: Array) -> Band:
        centre = self.location(X)
        bands = [yardstick.band(X, centre, self.side) for yardstick in self.yardsticks]

        def mean(part: str) -> Any:
            return sum(getattr(band, part) for band in bands) / len(bands)

        return Band(centre, mean("lower"), mean("upper"), mean("unit"), self.side)


def assemble(centre: Array, scale: Array | None, quantiles: list[Array] | None, side: str) -> Band:
    unit = 1.0 if scale is None else scale
    if quantiles is None:
        return Band(centre, centre, centre, unit, side)
    first, last = quantiles[0], quantiles[-1]  # sorted, because fitted quantiles can cross
    lower, upper = unit * np.minimum(first, last), unit * np.maximum(first, last)
    return Band(centre, centre + lower, centre + upper, 1.0, side)
