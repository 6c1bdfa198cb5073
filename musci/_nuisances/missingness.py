"""Weights that make observed rows stand for the population: the paper's eta and q0."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from musci._base import Array
from musci._learners.folds import Folds
from musci._nuisances.probabilities import fit_probabilities
from musci._settings import Settings

_FLOOR = 1e-6  # a learner may give a chance of exactly 0 or 1, whose odds are not finite
_CAP = 2  # times sqrt(n) times the expected weight: twice the usual truncation, to cut fewer rows
RARELY_OBSERVED = 0.1  # relative to the overall chance of being observed


@dataclass(frozen=True)
class Weights:
    values: Array  # for each row; they sum to one over the observed calibrating rows
    capped: int  # how many were cut down
    unsupported: float  # the share of the population that is rarely observed


def population_weights(
    X: Array, observed: Array, at_target: Array, population: Array, folds: Folds, settings: Settings
) -> Weights:
    """W, proportional to P(in the population | x) / P(observed | x).

    For the target's missing rows that is eta(x) q_0(x), where eta is the odds of being missing
    and q_0 = P(at the target | missing, x), which is 1 unless sites are pooled.
    """

    def probability(event: Array, among: Array) -> Array:
        if event[among].all():
            return np.ones(calibrating.sum())
        train = folds.train[folds.final] & among
        predict = fit_probabilities("propensity", X, event[None], train, settings)
        values = predict(X[calibrating], folds.fold[calibrating] - folds.final.start)[0]
        return np.clip(values, _FLOOR, 1 - _FLOOR)

    calibrating, everyone = folds.calibrating, np.ones(len(X), dtype=bool)
    seen = probability(observed, everyone)
    if settings.population == "missing":
        ratio = (1 - seen) / seen * probability(at_target, ~observed)
    else:
        ratio = probability(at_target, everyone) / seen
    rows = observed[calibrating]
    # The cap grows with the sample, so it tames a wild propensity without lasting bias.
    cap = _CAP * np.sqrt(rows.sum()) * population.sum() / observed.sum()
    values = np.zeros(len(X))
    values[calibrating] = np.minimum(ratio, cap) * rows
    rare = seen[population[calibrating]] < RARELY_OBSERVED * observed.mean()
    return Weights(values / values.sum(), int((ratio[rows] > cap).sum()), float(rare.mean()))
