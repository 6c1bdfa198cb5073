"""From the model's levels to those that hold for the patients to be predicted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from musci._base import Array
from musci._censoring import normal_scores
from musci._learners.linear import effective_size
from musci._nuisances.cdf import ConditionalCdf
from musci._scores.interface import SCORES

MODEL_ROWS = 120.0  # the model's own levels count as so many of the target's outcomes
GUARD = 1.5  # standard errors of the target's own level, by which the model may move it
STRETCH = 1.0  # squared standard errors, at which half of an excess in the errors is believed
STRETCH_ROWS = 12.0  # outcomes, below which their errors' size is mostly chance
SMOOTHING = 0.5  # the kernel's width, over the cube root of the size
_KERNEL = normal_scores((np.arange(21) + 0.5) / 21)
_EVEN = (np.arange(40) + 0.5) / 40
_WILD = 2.3  # a larger residual counts as this large in the stretch
_LEVELS = ndtr(SCORES)
_LEAST_SLOPE = 0.1  # of a residual in the normal score, so that no level repeats another


@dataclass(frozen=True)
class Residuals:
    """The distribution of the target's held-out quantile residuals Z, by the doubly robust equation

        H(z) = sum over observed of W 1(Z <= z) + sum of (population - W) m(z, X).

    ``weights``, ``population`` and ``observed`` have an entry for each calibrating row.
    """

    values: Array  # (observed rows, draws): several for an outcome known only to lie in a range
    known: Array  # how much of each observed outcome is known: less for an unfinished stay
    weights: Array
    population: Array
    observed: Array
    groups: Array | None
    cdf: ConditionalCdf | None

    @cached_property
    def size(self) -> float:
        """What the outcomes are worth in finished, equally weighted patients."""
        weights = self.weights[self.observed]
        # A stay of which little is known adds next to nothing, to the sum or to its variance.
        shares = weights * self.known
        return effective_size(shares, self.groups) * float(
            shares @ self.known / (shares.sum() or 1)
        )

    def among(self, rows: Array) -> Residuals:
        """The same for one group of the rows."""
        weights, population = self.weights * rows, self.population * rows
        weights = weights / (weights.sum() or 1.0)
        population = population / population.sum() if population.any() else weights
        return replace(self, weights=weights, population=population)

    def quantiles(self, levels: Array) -> Array:
        """A new patient's residual is below each with that chance."""
        (shares, points), wanted = self._curve, normal_scores(levels)
        scores = normal_scores(plotting_position(shares, self.size))
        return np.interp(wanted, scores, points) + wanted - np.clip(wanted, scores[0], scores[-1])

    def levels(self, points: Array, share: float = 1.0) -> Array:
        """The inverse of ``quantiles``, but with this ``share`` of the step to k / (n + 1)."""
        shares, known = self._curve
        scores = normal_scores(shares + share * (plotting_position(shares, self.size) - shares))
        return ndtr(
            np.interp(points, known, scores) + points - np.clip(points, known[0], known[-1])
        )

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        weights = self.weights[self.observed]
        values, weights = self.values[weights > 0], weights[weights > 0]
        points, places = np.unique(values.round(9), return_inverse=True)
        masses = np.bincount(places.ravel(), np.repeat(weights / values.shape[1], values.shape[1]))
        points, levels = _smoothed(points, np.cumsum(masses) - masses / 2, self.size)
        levels = np.sort(np.clip(levels + self.correction(points), levels[0], levels[-1]))
        return levels, points

    def correction(self, points: Array) -> Array:
        """The equation's second sum, which mends the weights where m is right."""
        if self.cdf is None:
            return np.zeros(len(points))
        steps = self.cdf.total(self.population - self.weights)
        return np.interp(points, steps.points, np.cumsum(steps.masses) - steps.masses / 2, 0, 0)


def plotting_position(levels: Array, size: float) -> Array:
    """The chance that a new value is below a sample's quantile: k / (n + 1) for the kth of n."""
    return (levels * size + 0.5) / (size + 1)


def _smoothed(points: Array, levels: Array, size: float) -> tuple[Array, Array]:
    """A kernel estimate, scaled so as to leave a normal distribution of like spread as it is."""
    width, centre = SMOOTHING * max(size, 1) ** (-1 / 3), np.interp(0.5, levels, points)
    spread = np.ptp(np.interp(ndtr(np.array([-1, 1])), levels, points)) / 2
    at = np.union1d(np.interp(_LEVELS, levels, points), points[[0, -1]])
    shifted = centre + np.hypot(1, width) * (at - centre) + spread * width * _KERNEL[:, None]
    return at, np.interp(shifted, points, levels, 0, 1).mean(axis=0)


def own_share(size: float) -> float:
    """The weight of the target's own levels against the model's."""
    return size / (size + MODEL_ROWS)


def calibrated(residuals: Residuals, share: float) -> Array:
    """z(p) at each of SCORES: the model's levels, moved this ``share`` toward the target's."""
    if not (size := residuals.size):
        return SCORES
    stretch, theirs = _stretch(residuals), residuals.quantiles(_LEVELS)
    points = np.union1d(stretch * SCORES, theirs)
    empirical, modelled = residuals.levels(points), ndtr(points / stretch)
    # The n + 1 correction pays for the levels' variance, which falls with the share's square.
    levels = modelled + share * (residuals.levels(points, share) - modelled)
    reach = GUARD * np.sqrt(np.maximum(levels * (1 - levels), empirical * (1 - empirical)) / size)
    levels = np.maximum.accumulate(np.clip(levels, empirical - reach, empirical + reach))
    return increasing(np.interp(SCORES, normal_scores(levels), points))


def within_group(overall: Array, group: Residuals, reliance: float) -> Array:
    """z(p) for one level of ``within``, which leans on ``overall`` if the level is small."""
    return (
        increasing(overall + reliance * (group.quantiles(_LEVELS) - overall))
        if reliance
        else overall
    )


def increasing(values: Array) -> Array:
    """Strictly so. It is mended outward from the middle, so that a repair widens an interval."""
    excess, middle = values - _LEAST_SLOPE * SCORES, len(values) // 2
    lower = np.minimum.accumulate(excess[middle::-1])[:0:-1]
    return np.r_[lower, np.maximum.accumulate(excess[middle:])] + _LEAST_SLOPE * SCORES


def _stretch(residuals: Residuals) -> float:
    """The factor by which the held-out errors are plainly larger than the model says, or one."""
    sizes = np.minimum(np.abs(residuals.quantiles(_EVEN)), _WILD)
    ratio = np.linalg.norm(sizes) / np.linalg.norm(normal_scores(_EVEN))
    excess, size = np.log(max(float(ratio), 1.0)), residuals.size
    surprise = 2 * size * excess**2
    return float(
        np.exp(excess * surprise / (surprise + STRETCH) / (1 + (STRETCH_ROWS / size) ** 2))
    )
