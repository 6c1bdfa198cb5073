"""The conditional distribution of the score: the paper's m(t, x)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from musci._base import Array
from musci._learners.folds import Folds
from musci._nuisances.curves import Steps
from musci._nuisances.probabilities import fit_probabilities
from musci._settings import Settings

# The knots' tail probabilities as powers of alpha: for 0.1, from 0.71 down to 0.04.
_KNOT_POWERS = np.array([0.15, 0.4, 0.7, 1.0, 1.4])
_SLACK = 1e-12  # a rank that equals a level must not miss it by rounding


@dataclass(frozen=True)
class ConditionalCdf:
    """m(t, x) = P(S <= t | x) among observed rows.

    It is a binary regression at each of a few knots, sorted so that m is monotone in t. Between
    knots, m follows the shape of the training scores' own distribution.
    """

    points: Array  # the distinct training scores
    ranks: Array  # their distribution function
    knots: Array  # its values at the knots, with 0 and 1
    probabilities: Array  # (knots, rows): m at the knots for each row that was asked for

    def total(self, weights: Array) -> Steps:
        """t -> the weighted sum of m(t, x) over the rows."""
        values = np.interp(self.ranks, self.knots, self.probabilities @ weights)
        return Steps(self.points, np.diff(values, prepend=0.0))

    def at(self, threshold: float) -> Array:
        """m(threshold, x) for each row."""
        rank = np.r_[0.0, self.ranks][np.searchsorted(self.points, threshold, side="right")]
        shares = [np.interp(rank, self.knots, unit) for unit in np.eye(len(self.knots))]
        return np.array(shares) @ self.probabilities


def fit_cdf(
    X: Array,
    scores: Array,
    folds: Folds,
    new: Array,
    new_folds: Folds,
    settings: Settings,
    levels: Array | None = None,
) -> ConditionalCdf:
    """Fit on out-of-sample ``scores``, and evaluate each ``new`` row with its own fold's model.

    The knots are the scores' quantiles at ``levels``; by default, levels that suit the fit's alpha.
    """
    levels = 1 - settings.alpha**_KNOT_POWERS if levels is None else levels
    points, counts = np.unique(scores[folds.fitting], return_counts=True)
    ranks = np.cumsum(counts) / counts.sum()
    at = np.unique(np.searchsorted(ranks, levels - _SLACK))
    at = at[at < len(points) - 1]
    inner = np.empty((0, len(new)))
    if len(at):
        events = scores <= points[at, None]
        predict = fit_probabilities("cdf", X, events, folds.train[folds.final], settings)
        inner = np.sort(predict(new, new_folds.fold - folds.final.start), axis=0)
    probabilities = np.vstack([np.zeros(len(new)), inner, np.ones(len(new))])
    return ConditionalCdf(points, ranks, np.r_[0.0, ranks[at], 1.0], probabilities)
