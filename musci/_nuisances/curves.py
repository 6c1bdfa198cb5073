"""Functions of the threshold: exact step functions, and a fixed-size smooth summary of one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import ndtri

from musci._base import Array
from musci._disclosure import window_quantiles

TERMS = 24
_GRID = 400


@dataclass(frozen=True)
class Steps:
    """t -> the sum of the masses at points <= t. Masses may be negative."""

    points: Array
    masses: Array

    def __add__(self, other: Steps) -> Steps:
        return Steps(np.r_[self.points, other.points], np.r_[self.masses, other.masses])

    def __call__(self, thresholds: Array) -> Array:
        order = np.argsort(self.points, kind="stable")
        totals = np.r_[0.0, np.cumsum(self.masses[order])]
        return totals[np.searchsorted(self.points[order], thresholds, side="right")]


@dataclass(frozen=True)
class Series:
    """A cosine series for functions of the score, finest around ``centre``.

    Each coefficient is a bounded sum over all of a site's rows. A list of jumps, or a histogram
    fine enough for a tail quantile, would show single patients.
    """

    centre: float
    spread: float

    @classmethod
    def around(cls, scores: Array, level: float, min_cell: int) -> Series:
        """The series that resolves the ``level`` quantile of ``scores``."""
        tamed = np.clip(scores, *np.quantile(scores, [0.05, 0.95]))
        mean = tamed.mean()
        deviation = np.abs(tamed - mean).mean() or np.abs(scores - mean).mean() or 1.0
        (quantile,) = window_quantiles(scores, np.array([level]), min_cell)
        reach = max(quantile - mean, 1.3 * ndtri(level) * deviation)
        return cls(float(mean + 0.75 * reach), float(max(1.2 * deviation, 0.5 * reach)))

    def terms(self, scores: Array) -> Array:
        """(rows, 1 + TERMS): cos(j angle) for j from 0."""
        return chebvander(np.cos(self._angle(scores)), TERMS)

    def summarise(self, steps: Steps) -> Array:
        return steps.masses @ self.terms(steps.points)

    def kernel(self, thresholds: Array) -> Array:
        """(1 + TERMS, thresholds): ``summary @ kernel`` is the smoothed step function."""
        angle, orders = self._angle(thresholds), np.arange(1, TERMS + 1)[:, None]
        return np.vstack([angle, 2 * np.sin(orders * angle) / orders]) / np.pi

    def grid(self, jumps: Array) -> Array:
        """Where to look for a crossing: at every jump, and finely between the outer ones."""
        low, high = self._angle(np.array([jumps.min(), jumps.max()]))
        between = self.centre - self.spread / np.tan(np.linspace(low, high, _GRID)[1:-1])
        return np.unique(np.r_[jumps, np.clip(between, jumps.min(), jumps.max())])

    def _angle(self, scores: Array) -> Array:
        return np.pi / 2 + np.arctan((scores - self.centre) / self.spread)
