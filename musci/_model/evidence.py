"""Bring each site's summary to the network's columns, standing in for what the site withheld."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from musci._base import ROUNDING, Array
from musci._model.likelihood import semidefinite
from musci._model.summary import Parameters, Summary

_RIDGE = 0.02  # on the regression of withheld columns on the rest, in standard units
_LEAST_EIGENVALUE = 0.1  # of correlations that were partly guessed, and need not fit together


@dataclass(frozen=True)
class Recoded:
    """A summary, and the network's columns as [1, the site's columns] times ``recoding``.

    A column that does not follow from the site's has NaN in the first row.
    """

    summary: Summary
    patients: int
    recoding: Array

    def moments(self) -> tuple[Array, Array]:
        """The means and covariance of the network's columns; NaN where a withheld one is needed."""
        M = self.recoding[1:]

        def times(values: Array) -> Array:
            gaps = np.isnan(values)
            return np.where(gaps @ (M != 0), np.nan, np.where(gaps, 0, values) @ M)

        means = self.recoding[0] + times(self.summary.means)
        covariance = times(times(self.summary.cross_products).T) / self.patients
        return means, np.where(np.isnan(means) | np.isnan(means)[:, None], np.nan, covariance)


def pooled_moments(sites: Sequence[Recoded]) -> tuple[Array, Array]:
    """The means and covariance of the columns, over all patients of the sites that gave them."""
    patients = np.array([site.patients for site in sites], dtype=float)
    means, covariances = map(np.array, zip(*(site.moments() for site in sites), strict=True))
    mean = _average(means, patients)
    covariance = _average(covariances + np.einsum("ki,kj->kij", *[means - mean] * 2), patients)
    if np.isnan(covariances).any():
        varies = np.diag(covariance) > np.square(ROUNDING * mean)
        covariance *= np.outer(varies, varies)
        correlation, deviations = _correlation(covariance)
        covariance = semidefinite(correlation) * np.outer(deviations, deviations)
    return mean, covariance


def completed(site: Recoded, mean: Array, covariance: Array) -> Recoded:
    """Without the withheld columns, and with no gap among the rest.

    The site's slopes have taken up those of the columns that it left out, so each such column is
    replaced by its regression on the others. A withheld cross-product gets the network's
    correlation.
    """
    own, M = site.summary, site.recoding[1:]
    given, follows = ~np.isnan(own.means), ~np.isnan(site.recoding[0])
    gram = own.cross_products[np.ix_(given, given)]
    exact = follows & ~(M[~given] != 0).any(axis=0)
    if exact.all() and given.all() and not np.isnan(gram).any():
        return site
    back = _inverse(M[:, follows])[:, given]
    across = back.T @ covariance[follows]
    correlation, deviations = _correlation(across[:, follows] @ back)
    units = np.where(deviations > 0, deviations, np.inf)[:, None]
    slopes = np.linalg.solve(correlation + _RIDGE * np.eye(len(gram)), across / units) / units
    usual = (mean - site.recoding[0])[follows] @ back
    recoding = np.where(
        exact, site.recoding[np.r_[True, given]], np.vstack([mean - usual @ slopes, slopes])
    )
    if np.isnan(gram).any():
        varies = np.diag(gram) > site.patients * (ROUNDING * own.means[given]) ** 2
        guessed, deviations = _correlation(gram * np.outer(varies, varies))
        values, vectors = np.linalg.eigh(np.where(np.isnan(gram), correlation, guessed))
        guessed = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
        gram = guessed * np.outer(deviations, deviations)
    summary = replace(
        own,
        means=own.means[given],
        centre=own.centre[given],
        cross_products=gram,
        estimates=Parameters(own.estimates.h, own.estimates.slopes[:, given]),
        scores=Parameters(own.scores.h, own.scores.slopes[:, given]),
        directions=own.directions[given],
    )
    return Recoded(summary, site.patients, recoding)


def _inverse(M: Array) -> Array:
    """The pseudo-inverse, exactly zero between rows and columns that no chain of entries links.

    Rounding there would make a constant or unused column vary, and give it a vast slope.
    """
    rows, columns = M.shape
    blocks = connected_components(np.pad(M != 0, [(0, columns), (rows, 0)]), directed=False)[1]
    return np.linalg.pinv(M) * (blocks[rows:, None] == blocks[:rows])


def _average(values: Array, weights: Array) -> Array:
    """Over the first axis, of the values that are known; zero if none is."""
    known = ~np.isnan(values)
    total = np.tensordot(weights, np.where(known, values, 0), 1)
    return total / np.maximum(np.tensordot(weights, known, 1), 1)


def _correlation(covariance: Array) -> tuple[Array, Array]:
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
    units = np.where(deviations > 0, deviations, np.inf)
    return np.clip(covariance / units / units[:, None], -1, 1), deviations
