"""The doubly robust equation on rows in hand: the target's, or everyone's for ``pooled``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from musci._base import Array
from musci._data.rows import Rows
from musci._disclosure import rows_for
from musci._learners.folds import Folds
from musci._learners.linear import Basis, effective_size
from musci._model.conformal import Ranks
from musci._nuisances.cdf import ConditionalCdf, Series, Steps, fit_cdf
from musci._nuisances.weights import Weights, population_weights
from musci._parallel import progress
from musci._patients import among
from musci._scores.bands import Band, CustomBand, CustomModel, ScoreModel, rejoin_ties, resolution
from musci._scores.fitting import Borrowed, fit_score
from musci._scores.interface import Curves, Distribution, Recalibration
from musci._settings import Settings


@dataclass(frozen=True)
class HeldOut:
    """Rows scored by a model that did not see them, and weighted to the population.

    ``weights`` and ``scores`` have an entry for each calibrating row.
    """

    rows: Rows
    folds: Folds
    settings: Settings
    model: ScoreModel | CustomModel | Distribution
    bands: Band | CustomBand | Curves  # for every observed row
    weighting: Weights
    scores: Array  # NaN where the outcome is missing

    @cached_property
    def observed(self) -> Array:
        return ~np.isnan(self.scores)

    @cached_property
    def weights(self) -> Array:
        return self.weighting.values[self.folds.calibrating]

    @cached_property
    def size(self) -> float:
        """What the observed calibrating patients are worth, once weighted."""
        return effective_size(self.weights[self.observed], self.groups)

    @cached_property
    def size_in_rows(self) -> float:
        return effective_size(self.weights[self.observed])

    @cached_property
    def groups(self) -> Array | None:
        """The patient of each observed calibrating row."""
        return among(self.rows.groups, self.rows.observed & self.folds.calibrating)


@dataclass(frozen=True)
class DoublyRobust(HeldOut):
    """F(t) = mean over the population of m(t, X) + sum over observed of W [1(S <= t) - m(t, X)]."""

    model: ScoreModel | CustomModel
    final_scores: Array  # for every observed row, by the model for new rows
    cdf: ConditionalCdf
    population: Array  # for each calibrating row; weights that sum to one

    @cached_property
    def cell(self) -> int:
        """How many of those rows are sure to be ``min_cell`` patients'."""
        return rows_for(self.settings.min_cell, self.groups)

    @cached_property
    def steps(self) -> Steps:
        jumps = Steps(self.scores[self.observed], self.weights[self.observed])
        return jumps + self.cdf.total(self.population - self.weights)

    @cached_property
    def equation(self) -> Equation:
        points = np.unique(self.steps.points)
        return Equation(points, self.steps(points))

    @cached_property
    def series(self) -> Series:
        level = 1 - self.settings.alpha
        return Series.around(self.scores[self.observed], level, self.cell)

    @cached_property
    def alphas(self) -> Array:
        return alpha_grid(self.settings.alpha)

    def tabulate(self, values: Array) -> Thresholds:
        return tabulate(self.alphas, values, self.size, resolution(self.scores[self.observed]))

    def within(self, group: Array, overall: Thresholds) -> tuple[Thresholds, float]:
        """The thresholds of a group of the rows, which lean on ``overall`` if it is small."""
        values, population = (
            self.weighting.values * group,
            self.population * group[self.folds.calibrating],
        )
        if not values.any():
            return overall, 0.0
        values = values / values.sum()
        population = population if population.any() else values[self.folds.calibrating]
        weighting = replace(self.weighting, values=values)
        in_group = replace(self, weighting=weighting, population=population / population.sum())
        levels = conformal_level(1 - self.alphas, in_group.size, in_group.size_in_rows)
        roots = self.tabulate(in_group.equation.root(levels)).values
        reliance = self_reliance(self.alphas, in_group.size)
        finite = np.isfinite(roots) & np.isfinite(overall.values)
        mixed = overall.values.copy()
        mixed[finite] += reliance[finite] * (roots[finite] - mixed[finite])
        return Thresholds(self.alphas, np.maximum.accumulate(mixed[::-1])[::-1]), in_group.size


def calibrate(
    rows: Rows,
    at_target: Array,
    folds: Folds,
    settings: Settings,
    borrowed: Borrowed | None = None,
) -> DoublyRobust:
    observed, calibrating = rows.observed, folds.calibrating
    population = population_of(rows, settings) & at_target
    X, y, observed_folds = rows.X[observed], rows.y[observed], folds.take(observed)
    with progress("Calibrating", 3) as bar:
        held_out, model = fit_score(X, y, observed_folds, settings, borrowed, Basis.of(rows.X))
        seen, final = held_out.score(y), model.score(X, y)
        if not folds.split:
            seen = rejoin_ties(seen, final)
        bar.update()
        weighting = population_weights(rows.X, observed, at_target, population, folds, settings)
        bar.update()
        cdf = fit_cdf(
            X, seen, observed_folds, rows.X[calibrating], folds.take(calibrating), settings
        )
    scores = np.full(len(observed), np.nan)
    scores[observed] = seen
    share = population[calibrating] / population[calibrating].sum()
    return DoublyRobust(
        rows, folds, settings, model, held_out, weighting, scores[calibrating], final, cdf, share
    )


def population_of(rows: Rows, settings: Settings) -> Array:
    """The rows whose kind the intervals are calibrated for."""
    return ~rows.observed | (settings.population == "all")


# The threshold at every alpha, as one table whose size does not depend on the data.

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
