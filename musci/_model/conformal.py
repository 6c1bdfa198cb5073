"""Conformal prediction from a fixed model: order statistics of the outcomes' quantile residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp
from scipy.stats import binom, norm

from musci._base import Array
from musci._model.distribution import CumulativeModel
from musci._scores.lattice import Lattice, on_lattice

# An outcome beyond this residual, or beyond the model's limits, is ranked by its value alone.
FAR = 30.0
_PADDING = 1e-8  # keeps an outcome that ties with an order statistic inside, despite rounding
FALSE_ALARM = 0.01  # the size of the test for patients unlike those on record


@dataclass(frozen=True)
class Ranks:
    """The two order statistics at each tabulated alpha, and who gave them."""

    model: CumulativeModel  # fitted without the calibrating rows
    cuts: Array  # (lower and upper, residual and outcome, alphas)
    patients: int
    moments: Array  # (mean, variance and range, columns of B) of the calibrating rows
    limits: tuple[float, float]  # of an open end

    def ends(self, X: Array, at: int) -> Array:
        """(2, rows) at the alpha with this index; -1 is too small for any."""
        return self.ends_of(X, self.cuts[..., at] if at >= 0 else cuts_of(np.empty((2, 0)), 0, 0))

    def ends_of(self, X: Array, cuts: Array) -> Array:
        curves, lattice, ends = self.model.band(X), self.model.lattice, []
        for lean, (z, y) in zip((-1, 1), cuts, strict=True):
            values = lattice.nearest(curves.at(z + lean * _PADDING), lean)
            ends.append(values if abs(z) < FAR else (np.fmax if z > 0 else np.fmin)(values, y))
        return np.clip(ends, *self.limits)

    def shifted(self, X: Array) -> Array:
        """Which of the design's columns have another distribution in these rows.

        Each column of B gets a two-sample z test, with Yates's and Bonferroni's corrections.
        """
        B, (mean, variance, reach) = columns_of(self.model, X), self.moments
        gap, share = B.mean(axis=0) - mean, len(B) / (len(B) + self.patients)
        pooled = share * B.var(axis=0) + (1 - share) * (variance + share * gap**2)
        reach = np.maximum(reach, np.ptp(B, axis=0))
        inverse = 1 / len(B) + 1 / self.patients
        limit = norm.isf(FALSE_ALARM / 2 / max(len(gap), 1)) * np.sqrt(pooled * inverse)
        differs = np.abs(gap) > limit + reach * inverse / 2 + 1e-9 * np.abs(mean)
        parents = self.model.columns.expansion.parents[differs]
        return np.unique(parents[parents < X.shape[1] - 2 * bool(self.model.columns.codes)])


def columns_of(model: CumulativeModel, X: Array) -> Array:
    return model.columns.expansion(model.columns.extended(X))


def excluded(size: int, alphas: Array, confidence: float | None) -> Array:
    """How many of the size + 1 gaps between the sorted residuals an interval may leave out.

    With m left out, the coverage is Beta(size + 1 - m, m), whose mean is 1 - m / (size + 1).
    """
    most = np.floor(alphas * (size + 1) + 1e-9).astype(int)
    if confidence is None or not size:
        return most
    # The coverage reaches 1 - alpha with the chance that Binomial(size, alpha) is m or more.
    return np.minimum(most, binom.ppf(1 - confidence + 1e-12, size, alphas).astype(int))


def for_outcomes(model: CumulativeModel, y: Array) -> CumulativeModel:
    """The model, without its rounding unless these outcomes share it."""
    lattice = model.lattice
    step = lattice.step if lattice.step and on_lattice(y, lattice.step).all() else 0.0
    return replace(model, lattice=Lattice.of(y, step, lattice.low, lattice.high))


def scores_of(model: CumulativeModel, X: Array, y: Array) -> Array:
    """(residual and outcome, rows). A rounded outcome has the middle of its levels."""
    low, high = model.band(X).between(*model.lattice.cells(y))
    sign = np.where(low > -high, -1, 1)  # work in the nearer tail, where levels keep their digits
    z = sign * ndtri_exp(np.logaddexp(log_ndtr(sign * low), log_ndtr(sign * high)) - np.log(2))
    z = np.where(y < model.lattice.low, -FAR, np.where(y > model.lattice.high, FAR, z))
    return np.array([z.clip(-FAR, FAR), y])


def cuts_of(scores: Array, below: Array | int, above: Array | int) -> Array:
    """Those of the sorted ``scores`` that leave out so many gaps. An end with none is open."""
    padded = np.column_stack([[-FAR, -np.inf], scores, [FAR, np.inf]])
    padded[1, np.abs(padded[0]) < FAR] = 0  # not needed, and a saved fit should not hold it
    return np.array([padded[:, below], padded[:, -1 - np.asarray(above)]])


def cuts_for(scores: Array, gaps: Array, side: str) -> Array:
    below = {"lower": gaps, "upper": 0 * gaps, "both": gaps // 2}[side]
    cuts = cuts_of(scores, below, gaps - below)
    if side == "both" and (reach := np.abs(scores[0]).max(initial=0)) < FAR:
        cuts[:, 0, gaps == 1] = [[-reach], [reach]]  # one gap cannot be shared, so rank |residual|
    elif side == "both" and scores[0].max() < FAR:  # the largest |residual| is at the lower end
        cuts[..., gaps == 1] = cuts_of(scores, 1, 0)[..., None]
    return cuts
