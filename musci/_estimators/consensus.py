"""Combine sites' slopes into one set to shrink toward."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from musci._base import TINY, Array
from musci._learners.linear import solve
from musci._scores.fitting import Borrowed
from musci._sites.messages import Slopes

_REWEIGHTINGS = 4  # by then the weights have all but settled
_USUAL_MISFIT = 2  # a misfit is about 1 by chance alone; only beyond twice that is a site cut
_RANK_TOLERANCE = 1e-9  # of the largest eigenvalue; a smaller one is rounding
_RIDGE = 1e-6  # of each column's own precision: it settles collinear columns and moves no other
_LEAST_RIDGE = 1e-12  # of the largest ridge, for a column that has no precision
_SHAPE_REACH = 1  # around the median, in the standardised residuals' units


class Consensus:
    """Precision-weighted slopes, in which a site far from the rest counts for less.

    b = (sum w_k G_k)^-1 sum w_k G_k b_k, for site k's slopes b_k and cross-products G_k, where
    w_k is one over its residual variance, cut by its misfit. A column in no G_k gets the slope 0.
    """

    def __init__(self, sites: Sequence[Slopes]) -> None:
        # A fixed order: collinear columns magnify the rounding of the sums a million times.
        self.order = np.lexsort([[s.variances[0] for s in sites], [s.rows for s in sites]])
        self.sites = sites = [sites[at] for at in self.order]
        grams = np.array([site.gram for site in sites])
        # The median keeps one site with wrong units from setting the scale of the ridge.
        variances = np.einsum("kii->ki", grams) / [[site.rows] for site in sites]
        typical = np.where((middle := np.median(variances, axis=0)) > 0, middle, variances.max(0))
        self.unit = np.sqrt(np.where(typical > 0, typical, 1.0))
        # Withheld cross-products can leave a matrix indefinite.
        values, vectors = np.linalg.eigh(grams / self.unit / self.unit[:, None])
        values = np.where(
            values > _RANK_TOLERANCE * values.max(axis=1, keepdims=True, initial=0), values, 0
        )
        mended = (vectors * values[:, None, :]) @ vectors.transpose(0, 2, 1)
        # Mending leaves rounding noise in a column that a site lacks or withholds. Were no site
        # to inform that column, its slope would be noise divided by noise.
        informs = variances > 0
        self.grams = np.where(informs[:, :, None] & informs[:, None, :], mended, 0.0)
        self.ranks = np.maximum((values > 0).sum(axis=1), 1)

    def borrowed(self) -> Borrowed:
        models = len(self.sites[0].slopes)
        slopes = [self._combine(*(p.sum(axis=0) for p in self._parts(at))) for at in range(models)]
        rows = np.array([site.rows for site in self.sites])
        shapes = np.array([site.shape for site in self.sites])
        return Borrowed(
            slopes[0],
            slopes[1] if models > 1 else None,
            np.array(slopes[2:]) if models > 2 else None,
            _resistant_mean(shapes, rows) if models > 2 else None,
            np.median([site.variances[2:] for site in self.sites], axis=0) if models > 2 else None,
            int(rows.sum()),
        )

    def location_without_each(self) -> Array:
        """(sites, columns): a site's own rows must stay out of what it shrinks toward."""
        slopes = self._combine(*map(_sum_of_others, self._parts(0)))
        return slopes[np.argsort(self.order)]

    def _parts(self, model: int) -> tuple[Array, Array]:
        """Each site's weighted precision, and that times its slopes."""
        slopes = np.array([site.slopes[model] for site in self.sites]) * self.unit
        variances = np.array([site.variances[model] for site in self.sites])
        variances = np.maximum(variances, np.median(variances) or variances.max() or 1.0)
        pulls = np.einsum("kij,kj->ki", self.grams, slopes)
        weights = 1 / variances
        for _ in range(_REWEIGHTINGS):
            gaps = slopes - _solve(np.tensordot(weights, self.grams, 1), weights @ pulls)
            misfit = np.einsum("ki,kij,kj->k", gaps, self.grams, gaps) / variances / self.ranks
            weights = 1 / variances / np.maximum(misfit / max(_USUAL_MISFIT, np.median(misfit)), 1)
        return weights[:, None, None] * self.grams, weights[:, None] * pulls

    def _combine(self, precision: Array, pull: Array) -> Array:
        """Solve, then shrink toward zero by James and Stein's factor."""
        slopes = _solve(precision, pull)
        signal = np.maximum((slopes * pull).sum(axis=-1, keepdims=True), TINY)
        return slopes * np.maximum(1 - self.ranks.max() / signal, 0) / self.unit


def _sum_of_others(parts: Array) -> Array:
    """For each site, the sum over the rest. Subtracting it from the total would leave noise."""
    others = np.zeros_like(parts)
    others[1:] += np.cumsum(parts[:-1], axis=0)
    others[:-1] += np.cumsum(parts[:0:-1], axis=0)[::-1]
    return others


def _solve(precision: Array, pull: Array) -> Array:
    ridge = _RIDGE * np.einsum("...ii->...i", precision).clip(0)
    ridge = ridge + _LEAST_RIDGE * ridge.max(axis=-1, keepdims=True, initial=0) + TINY
    return solve(precision + ridge[..., None] * np.eye(pull.shape[-1]), pull)


def _resistant_mean(values: Array, rows: Array) -> Array:
    """The row-weighted mean of each column, once values far from its median are pulled in."""
    middle = np.median(values, axis=0)
    return rows @ np.clip(values, middle - _SHAPE_REACH, middle + _SHAPE_REACH) / rows.sum()
