"""Rate the sources, pool their scores with the target's, and guard the result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from musci._base import Array
from musci._estimators.calibration import Calibration
from musci._estimators.estimate import Contribution, Estimate
from musci._estimators.thresholds import Equation, coverage_error
from musci._sites.messages import ScoreReply, Tilt

RATING_SCALE = 1.5
RATING_POWER = 4
JOINT_SCALE = 2.0
TAIL_SHARE = 0.5
GUARD_NARROWER = 1.0
GUARD_WIDER = 1.0
MAX_IMBALANCE = 1.0


@dataclass(frozen=True)
class Comparison:
    """A source and the target, both weighted to where they overlap."""

    target_weights: Array  # on the target's observed calibrating rows
    reply: ScoreReply
    imbalance: float
    tilt: Tilt  # toward the target's whole population


@dataclass(frozen=True)
class Pool:
    """F = F_0 + sum of c_k D_k, where D_k is the source's distribution less the target's.

    D_k has mean zero if the source is like the target, and then cancels the target's noise.
    """

    target: Calibration
    comparisons: dict[str, Comparison]
    unused: dict[str, Contribution]

    @cached_property
    def overlap(self) -> Array:
        """(sources, target rows)."""
        weights = [comparison.target_weights for comparison in self.comparisons.values()]
        return np.reshape(weights, (len(weights), self.target.observed.sum()))

    @cached_property
    def sizes(self) -> Array:
        return np.array([c.reply.tilt.effective_size for c in self.comparisons.values()])

    @cached_property
    def terms(self) -> Array:
        return self.target.series.terms(self.target.scores[self.target.observed])

    @cached_property
    def differences(self) -> Array:
        """(sources, terms): the series of each D_k."""
        theirs = [comparison.reply.scores for comparison in self.comparisons.values()]
        return np.reshape(theirs, (len(theirs), self.terms.shape[1])) - self.overlap @ self.terms

    def distance(self, mix: Array) -> Array:
        target = self.target
        alpha = target.settings.alpha
        weights = target.weights[target.observed]
        variance = np.square(mix @ self.overlap).sum(axis=-1) + mix**2 @ (1 / self.sizes)
        difference = mix @ self.differences
        root = target.equation.root(np.array([1 - alpha]))
        tail = (difference @ target.series.kernel(root))[..., 0] ** 2 / (alpha * (1 - alpha))
        first = self.terms[:, 1]
        bulk = difference[..., 1] ** 2 / max(weights @ (first - weights @ first) ** 2, 1e-12)
        return np.sqrt((TAIL_SHARE * tail + (1 - TAIL_SHARE) * bulk) / np.maximum(variance, 1e-300))

    @cached_property
    def ratings(self) -> Array:
        ratings = 1 / (1 + (self.distance(np.eye(len(self.sizes))) / RATING_SCALE) ** RATING_POWER)
        return ratings * [c.imbalance <= MAX_IMBALANCE for c in self.comparisons.values()]

    @cached_property
    def shares(self) -> Array:
        if not self.ratings.any():
            return np.zeros(len(self.sizes))
        weights = self.target.weights[self.target.observed]
        scale = np.sqrt(self.ratings)
        covariance = (self.overlap @ self.overlap.T) * scale * scale[:, None]
        factor = np.linalg.cholesky(covariance + np.diag(1 / self.sizes))
        shares = (
            scale * nnls(factor.T, np.linalg.solve(factor, scale * (self.overlap @ weights)))[0]
        )
        shares /= max(shares.sum(), 1)
        return shares / (1 + (self.distance(shares) / JOINT_SCALE) ** RATING_POWER)

    def estimate(self) -> Estimate:
        target, shares, series = self.target, self.shares, self.target.series
        alpha, levels = target.settings.alpha, 1 - target.alphas
        weights = target.weights[target.observed]
        size = 1 / (np.square(weights - shares @ self.overlap).sum() + shares**2 @ (1 / self.sizes))
        points = series.grid(target.equation.points)
        kernel, smooth, lent = series.kernel(points), series.summarise(target.steps), shares.sum()
        pooled = (1 - lent) * target.steps(points) + (
            lent * smooth + shares @ self.differences
        ) @ kernel
        equation = Equation(points, pooled)
        unguarded = equation.root(
            levels
            * (1 + (1 - lent) / target.size + shares @ (0.5 / self.sizes) * 0 + lent * 0.5 / size)
        )
        own = levels * (1 + 1 / target.size)
        error = coverage_error(target.alphas, target.size)
        low = target.equation.root(own - GUARD_NARROWER * error)
        high = target.equation.root(own + GUARD_WIDER * error)
        values = np.clip(unguarded, low, high)
        values = np.maximum.accumulate(values[::-1])[::-1]
        return Estimate(
            target,
            target.tabulate(values),
            equation.standard_error(alpha, size),
            size,
            Contribution(1 - lent),
        )
