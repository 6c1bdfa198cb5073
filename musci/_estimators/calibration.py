"""The doubly robust equation on rows in hand: the target's, or everyone's for ``pooled``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from musci._base import Array
from musci._data.rows import Rows
from musci._estimators.thresholds import Equation, Thresholds, alpha_grid, tabulate
from musci._learners.folds import Folds
from musci._learners.linear import Basis, effective_size
from musci._nuisances.cdf import ConditionalCdf, fit_cdf
from musci._nuisances.curves import Series, Steps
from musci._nuisances.missingness import Weights, population_weights
from musci._parallel import progress
from musci._patients import among, rows_for
from musci._scores.custom import CustomBand, CustomModel
from musci._scores.fitting import Borrowed, fit_score
from musci._scores.model import Band, ScoreModel
from musci._scores.ties import rejoin_ties, resolution
from musci._settings import Settings


@dataclass(frozen=True)
class Calibration:
    """F(t) = mean over the population of m(t, X) + sum over observed of W [1(S <= t) - m(t, X)].

    ``cdf``, ``weights``, ``scores`` and ``population`` have an entry for each calibrating row.
    """

    rows: Rows
    folds: Folds
    settings: Settings
    model: ScoreModel | CustomModel
    held_out: Band | CustomBand  # for every observed row
    final_scores: Array  # likewise, by the model for new rows
    cdf: ConditionalCdf
    weighting: Weights
    scores: Array  # NaN where the outcome is missing
    population: Array  # weights that sum to one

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


def calibrate(
    rows: Rows,
    at_target: Array,
    folds: Folds,
    settings: Settings,
    borrowed: Borrowed | None = None,
) -> Calibration:
    observed, calibrating = rows.observed, folds.calibrating
    population = population_of(rows, settings) & at_target
    X, y, own = rows.X[observed], rows.y[observed], folds.take(observed)
    with progress("Calibrating", 3) as bar:
        held_out, model = fit_score(X, y, own, settings, borrowed, Basis.of(rows.X))
        seen, final = held_out.score(y), model.score(X, y)
        if not folds.split:
            seen = rejoin_ties(seen, final)
        bar.update()
        weighting = population_weights(rows.X, observed, at_target, population, folds, settings)
        bar.update()
        cdf = fit_cdf(X, seen, own, rows.X[calibrating], folds.take(calibrating), settings)
    scores = np.full(len(observed), np.nan)
    scores[observed] = seen
    share = population[calibrating] / population[calibrating].sum()
    return Calibration(
        rows, folds, settings, model, held_out, final, cdf, weighting, scores[calibrating], share
    )


def population_of(rows: Rows, settings: Settings) -> Array:
    """The rows whose kind the intervals are calibrated for."""
    return ~rows.observed | (settings.population == "all")
