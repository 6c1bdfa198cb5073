"""The threshold at every alpha, as one table whose size does not depend on the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from musci._base import Array
from musci._model.ranks import Ranks
from musci._scores.distribution import Recalibration

_ALPHAS = np.r_[1e-6, 1e-5, 5e-5, np.arange(1, 100) / 10_000, np.arange(10, 1000) / 1000]


@dataclass(frozen=True)
class Thresholds:
    alphas: Array
    values: Array
    recalibration: Recalibration | None = None  # under score="distribution"
    ranks: Ranks | None = None  # under exact=True, these give an interval's ends

    def at(self, alpha: Array | float) -> Array:
        """The threshold at the nearest tabulated alpha that is no larger."""
        return np.r_[self.values, np.inf][self.index(alpha)]

    def index(self, alpha: Array | float) -> Array:
        return np.searchsorted(self.alphas, np.asarray(alpha) * (1 + 1e-9), side="right") - 1


def alpha_grid(alpha: float) -> Array:
    return np.union1d(_ALPHAS[~np.isclose(_ALPHAS, alpha, rtol=1e-9, atol=0)], [alpha])


@dataclass(frozen=True)
class Equation:
    """The estimated distribution function F of the score, on increasing ``points``."""

    points: Array
    values: Array

    def root(self, levels: Array | float) -> Array:
        """The smallest point at which F reaches each level; F may fall back afterwards."""
        reached = np.maximum.accumulate(self.values)
        position = np.searchsorted(reached, np.asarray(levels) - 1e-10)
        return self.points[np.minimum(position, len(self.points) - 1)]

    def standard_error(self, alpha: float, size: float) -> float:
        """Of the root, had it come from ``size`` rows: Woodruff's inversion of the level's."""
        error = float(coverage_error(alpha, size))
        reach = min(max(2 * error, alpha / 4), 0.8 * alpha, 0.8 * (1 - alpha))
        low, high = self.root(1 - alpha + np.array([-reach, reach]))
        return float((high - low) / (2 * reach) * error)


def coverage_error(alpha: Array | float, size: float) -> Array:
    """The standard error of the coverage of a threshold calibrated on ``size`` rows."""
    return np.sqrt(alpha * (1 - np.asarray(alpha)) / size)


def self_reliance(tails: Array | float, size: float) -> Array:
    """How far a sample of ``size`` stands alone at a level with ``tails`` beyond it.

    It is 0 if less than one of its values is expected there, and rises evenly to 1 at two, so that
    nothing jumps as a sample grows.
    """
    return np.clip(np.asarray(tails) * (size + 1) - 1, 0, 1)


def conformal_level(level: Array, patients: float, rows: float) -> Array:
    """The level at which a step function's root covers ``level`` of new patients on average.

    p + (p - 1/2) / patients + 1 / (2 rows): the first correction is for the noise of the sample,
    the second for half a step. With one row each, this is split conformal's p (n + 1) / n.
    """
    return level + (level - 0.5) / patients + 0.5 / rows


def tabulate(alphas: Array, values: Array, size: float, padding: float) -> Thresholds:
    """Infinite where ``size`` rows cannot support alpha. ``padding`` keeps tied outcomes inside."""
    return Thresholds(alphas, np.where(alphas * (size + 1) < 1 - 1e-9, np.inf, values + padding))
