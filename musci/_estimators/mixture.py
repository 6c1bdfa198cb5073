"""Rate the sources, pool their scores with the target's, and guard the result."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from musci._base import Array
from musci._estimators.doubly_robust import DoublyRobust, Equation, conformal_level, coverage_error
from musci._estimators.estimate import Contribution, Estimate, Verdict
from musci._nuisances.cdf import Series
from musci._patients import by_patient
from musci._sites.messages import ScoreReply, Tilt

_LEAST_SPREAD = 1e-6  # of a cosine; it has none if all of the target's scores are tied


@dataclass(frozen=True)
class Comparison:
    """A source and the target, both weighted to where they overlap."""

    target_weights: Array  # on the target's observed calibrating rows
    reply: ScoreReply
    imbalance: float
    tilt: Tilt  # toward the target's whole population


@dataclass(frozen=True)
class Pool:
    """F = F_0 + the sum of c_k D_k, where D_k is a source's distribution less the target's.

    If the source is like the target, D_k has mean zero and cancels part of the target's noise.
    """

    target: DoublyRobust
    comparisons: dict[str, Comparison]
    unused: dict[str, Contribution]
    series: Series  # in which the sources were asked to answer

    def estimate(self) -> Estimate:
        target, shares = self.target, self._shares
        alpha, levels, lent = target.settings.alpha, 1 - target.alphas, shares.sum()
        size = 1 / (
            np.square(self._weights - shares @ self._overlap).sum() + shares**2 @ self._noise
        )
        points, kernel = self._grid
        target_part = self._own
        # The target's jumps are smoothed as far as smooth differences cancel them.
        borrowed = (lent * self._smooth + shares @ self._differences) @ kernel
        pooled = Equation(points, (1 - lent) * target_part.values + borrowed)
        # A smooth curve is ahead of a step function by half a step.
        rows = size * target.size_in_rows / target.size
        free = pooled.root(conformal_level(levels, size, rows) - lent / (2 * rows))
        centre = conformal_level(levels, target.size, target.size_in_rows)
        error = coverage_error(target.alphas, target.size)
        low, alone, high = (target_part.root(centre + k * GUARD * error) for k in (-1, 0, 1))
        guarded = np.maximum.accumulate(np.clip(free, low, high)[::-1])[::-1]
        thresholds, at = target.tabulate(guarded), np.searchsorted(target.alphas, alpha)
        moved = guarded[at] != free[at] and np.isfinite(thresholds.values[at])
        own_error = target.equation.standard_error(alpha, target.size)
        return Estimate(
            target,
            thresholds,
            own_error if moved or not lent else pooled.standard_error(alpha, size),
            size,
            Contribution(1 - lent, target.size, target.tabulate(alone).values[at], own_error, 1.0),
            self.unused | self._contributions(pooled),
            self._without,
            float(free[at]) if moved else None,
        )

    def _without(self, site: str) -> Estimate:
        others = {name: kept for name, kept in self.comparisons.items() if name != site}
        return replace(self, comparisons=others).estimate()

    @cached_property
    def _row_weights(self) -> Array:
        return self.target.weights[self.target.observed]

    @cached_property
    def _weights(self) -> Array:
        """Variances come from patients' total weights, as one patient's rows may move as one."""
        return by_patient(self._row_weights, self.target.groups)

    @cached_property
    def _overlap(self) -> Array:
        """(sources, target patients)."""
        return by_patient(self._row_overlap, self.target.groups)

    @cached_property
    def _row_overlap(self) -> Array:
        weights = [comparison.target_weights for comparison in self.comparisons.values()]
        return np.reshape(weights, (len(weights), len(self._row_weights)))

    @cached_property
    def _noise(self) -> Array:
        """Each source's variance, in units of one row's."""
        return np.array([1 / c.reply.tilt.effective_size for c in self.comparisons.values()])

    @cached_property
    def _variances(self) -> Array:
        """Of each D_k."""
        return np.square(self._overlap).sum(axis=1) + self._noise

    @cached_property
    def _terms(self) -> Array:
        return self.series.terms(self.target.scores[self.target.observed])

    @cached_property
    def _smooth(self) -> Array:
        return self.series.summarise(self.target.steps)

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        points = self.series.grid(self.target.equation.points)
        return points, self.series.kernel(points)

    @cached_property
    def _own(self) -> Equation:
        """The target's equation. With sources, each step is climbed gradually, by one row at most.

        Whole steps give split conformal's order statistic, which overcovers by half a row.
        """
        exact, (points, _) = self.target.equation, self._grid
        position = np.interp(points, exact.points, np.arange(len(exact.points)))
        step = position.astype(int)
        rises = np.clip(np.diff(exact.values, append=exact.values[-1]), 0, self._row_weights.max())
        climb = (position - step) * rises[step] if self.comparisons else 0.0
        return Equation(points, exact.values[step] + climb)

    @cached_property
    def _differences(self) -> Array:
        """(sources, terms): the series of each D_k."""
        theirs = [comparison.reply.scores for comparison in self.comparisons.values()]
        return np.reshape(theirs, (-1, self._terms.shape[1])) - self._row_overlap @ self._terms

    @cached_property
    def _gaps(self) -> Array:
        """(sources, 2): how much smaller a source's scores are, overall and at the threshold.

        In units of one row's standard deviation. The overall gap is the sharper test, and hardly
        shares the noise of the target's threshold; the other catches a tail that alone differs.
        """
        alpha, first = self.target.settings.alpha, self._terms[:, 1]
        spread = np.sqrt(self._row_weights @ (first - self._row_weights @ first) ** 2)
        kernel = self.series.kernel(self.target.equation.root(np.array([1 - alpha])))
        tail = self._differences @ kernel[:, 0] / np.sqrt(2 * alpha * (1 - alpha))
        return np.column_stack([self._differences[:, 1] / max(spread, _LEAST_SPREAD), tail])

    @cached_property
    def _ratings(self) -> Array:
        comparable = [c.imbalance <= MAX_IMBALANCE for c in self.comparisons.values()]
        distances = np.abs(self._gaps).max(axis=1) / np.sqrt(self._variances)
        return rating(distances, ALONE) * comparable

    @cached_property
    def _unshrunk(self) -> Array:
        """The c of least variance, with a low rating counted as extra variance."""
        if not self._ratings.any():
            return np.zeros(len(self._noise))
        # Scaled by the root of the rating, the problem stays well posed as a rating nears zero.
        scale = np.sqrt(self._ratings)
        overlap = scale[:, None] * self._overlap
        extra = self._ratings * self._noise + (1 - self._ratings) * self._variances
        factor = np.linalg.cholesky(overlap @ overlap.T + np.diag(extra))
        shares = scale * nnls(factor.T, np.linalg.solve(factor, overlap @ self._weights))[0]
        return shares / max(shares.sum(), 1)

    @cached_property
    def _joint_rating(self) -> float:
        """Sources that each pass may together be clearly off."""
        shares = self._unshrunk
        variance = np.square(shares @ self._overlap).sum() + shares**2 @ self._noise
        return joint_rating(shares @ self._gaps, variance)

    @cached_property
    def _shares(self) -> Array:
        return self._unshrunk * self._joint_rating

    def _contributions(self, pooled: Equation) -> dict[str, Contribution]:
        alpha, (points, kernel) = self.target.settings.alpha, self._grid
        alone = np.square(self._weights - self._overlap).sum(axis=1) + self._noise
        unit_error = pooled.standard_error(alpha, self.target.size) * np.sqrt(self.target.size)
        return {
            site: Contribution(
                self._shares[at],
                1 / self._noise[at],
                float(Equation(points, (self._smooth + difference) @ kernel).root(1 - alpha)),
                unit_error * np.sqrt(alone[at]),
                self._ratings[at] * self._joint_rating,
                tilt=comparison.tilt,
                verdict=self._verdict(at, comparison),
            )
            for at, ((site, comparison), difference) in enumerate(
                zip(self.comparisons.items(), self._differences, strict=True)
            )
        }

    def _verdict(self, at: int, comparison: Comparison) -> Verdict:
        gap = np.nan if comparison.imbalance > MAX_IMBALANCE else _largest(-self._gaps[at])
        jointly = _largest(-self._unshrunk @ self._gaps)
        return verdict(self._ratings[at], self._joint_rating, gap, jointly)


def _largest(gaps: Array) -> float:
    return float(gaps[np.abs(gaps).argmax()])


# How far to believe a source, from its distance to the target in standard errors.

# The distance at which a rating falls to one half: for one source, and for all of them together.
# Narrowing the interval is the dangerous direction.
ALONE = 3.0
_TOGETHER_NARROWER = 1.6
_TOGETHER_WIDER = 2.0
_AGREES = 0.8  # the least rating that is called agreement
GUARD = 1.0  # standard errors of the target's own coverage, by which borrowing may move it
MAX_IMBALANCE = 1.0  # standard deviations of a covariate, after reweighting
_FARTHEST = 1e30  # its fourth power is still finite


def rating(distance: Array, half: float) -> Array:
    """1 / (1 + (distance / half)^4): near one for a distance that chance explains."""
    return 1 / (1 + np.minimum(distance / half, _FARTHEST) ** 4)


def joint_rating(gaps: Array, variance: float) -> float:
    """Sources that each pass may together be clearly off. A positive gap would narrow."""
    half = _TOGETHER_NARROWER if gaps.sum() > 0 else _TOGETHER_WIDER
    return float(rating(np.abs(gaps).max() / np.sqrt(variance), half)) if variance else 1.0


def verdict(alone: float, together: float, gap: float, joint_gap: float) -> Verdict:
    """From the two ratings. A gap is positive where the sources' errors are the larger."""
    if math.isnan(gap):
        return Verdict.NO_OVERLAP
    if alone < 0.5:
        return Verdict.LARGER if gap > 0 else Verdict.SMALLER
    if together < 0.5:
        return Verdict.TOGETHER_LARGER if joint_gap > 0 else Verdict.TOGETHER_SMALLER
    if alone * together > _AGREES:
        return Verdict.AGREES
    return Verdict.PERHAPS_LARGER if gap > 0 else Verdict.PERHAPS_SMALLER
