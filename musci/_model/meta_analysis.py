"""Pool the sites by a multivariate random-effects meta-analysis.

Site k's own parameters are f_k(theta) + F_k u_k. Here theta is the network's, and f_k reads its h
at the site's own knots. The columns of F_k are the ways in which sites differ. Each kind has an
estimated variance, and its u_k follow Student's t, so that an odd site counts for little.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from musci._base import ROUNDING, Array
from musci._data.rows import Term
from musci._model import priors
from musci._model.columns import Coordinates, Expansion
from musci._model.knots import Margin, lattice_of, pooled_margin
from musci._model.likelihood import Layout, inverse, semidefinite
from musci._model.priors import USUAL, Prior
from musci._model.site_summary import Parameters, Summary
from musci._model.slopes import Projection, Quadratic, Slopes, slopes_of
from musci._scores.lattice import Lattice

PRIOR_SITES = 2.0  # the usual variances count as so many sites
HELD = 0.9  # the share of the sites' levels that the prior for one more site must hold
_MULTIPLIERS = slice(1, 3)  # the columns of F for the scale and the signal
_SWEEPS = 5


@dataclass(frozen=True)
class SiteMap:
    """f: the network's parameters, as a site with other knots and another centre has them."""

    layout: Layout  # the network's
    bases: Array  # of the network's h: at the site's anchor, and over each of its segments
    jumps: Array  # the site's rise where the network's h is flat, as at a heap of its own
    centre: Array  # of Z

    @classmethod
    def of(cls, network: Margin, layout: Layout, site: Margin, centre: Array) -> SiteMap:
        at = network.spline.basis(site.knots, site.before_jump)
        bases = np.vstack([at[site.spline.anchor], np.diff(at, axis=0)])
        return cls(layout, bases, np.diff(site.logits) * ~bases[1:].any(axis=1), centre)

    def at(self, theta: Array) -> tuple[Array, Array]:
        """The site's parameters, and the derivatives of its h in theta. Its slopes are theta's."""
        layout, coefficients = self.layout, self.layout.coefficients(theta)
        h = self.bases @ coefficients + np.concatenate([[0], self.jumps])
        rates = np.zeros((len(h), layout.size))
        rates[:, layout.h] = self.bases * np.concatenate([[1], coefficients[1:]])
        rates[0, layout.slopes[0]] = -self.centre
        rates[1:] /= h[1:, None]
        level = h[0] - self.centre @ theta[layout.slopes[0]]
        return np.concatenate([[level], np.log(h[1:]), theta[layout.ends[0] :]]), rates

    def through(self, matrix: Array, rates: Array) -> Array:
        """``matrix`` times the derivatives of all of the site's parameters in theta."""
        product = matrix[..., : len(rates)] @ rates
        product[..., self.layout.ends[0] :] += matrix[..., len(rates) :]
        return product


def differences(
    margin: Margin, layout: Layout, basis: Coordinates, signal: Array
) -> tuple[Array, Array]:
    """F for a site with these knots, and the kind of each column. ``signal`` is the usual beta."""
    local = replace(layout, segments=margin.spline.segments)
    eye = np.eye(local.size)
    rises, (beta, gamma, delta) = (eye[:, local.rises], (eye[:, at] for at in local.slopes))
    # A curve's variance stands to a line's in gamma and delta as it does in beta.
    sizes = np.where(basis.curves, np.sqrt(USUAL["curve"] / USUAL["line"]), 1)
    blocks = [
        eye[:, :1],
        (beta @ signal + rises.sum(axis=1))[:, None] * (layout.segments > 0),
        (beta @ signal)[:, None],
        rises @ priors.smooth_rises(margin),
        rises[:, margin.heaps],
        beta[:, ~basis.curves],
        beta[:, basis.curves],
        gamma * sizes[layout.columns[1]],
        delta * sizes[layout.columns[2]],
    ]
    return np.hstack(blocks), np.repeat(np.arange(len(USUAL)), [b.shape[1] for b in blocks])


@dataclass(frozen=True)
class MarginalLikelihoods:
    """What each site says of theta once its own u_k is integrated out. Sites are the first axis."""

    information: Array
    pull: Array
    # Each site's scale and signal is ``multipliers`` - ``gains`` theta, with this covariance.
    multipliers: Array
    gains: Array
    errors: Array

    @cached_property
    def _sums(self) -> list[Array]:
        return [getattr(self, part.name).sum(axis=0) for part in fields(self)]

    def total(self, without: int | None = None) -> tuple[Array, Array]:
        """The information and the pull, given that the sites' scales and signals average zero.

        Otherwise the ridge could shrink beta to nothing and leave it to those.
        """
        information, pull, multipliers, gains, errors = (
            total if without is None else total - getattr(self, part.name)[without]
            for total, part in zip(self._sums, fields(self), strict=True)
        )
        solved = np.linalg.pinv(errors, hermitian=True) @ gains
        return information + gains.T @ solved, pull + multipliers @ solved


@dataclass(frozen=True)
class MetaAnalysis:
    margin: Margin
    layout: Layout
    basis: Coordinates
    mean: Array  # of B, at which the level is taken
    covariance: Array  # of B
    prior: Prior
    likelihoods: MarginalLikelihoods
    variances: Array  # of each kind of difference
    levels: Array  # each site's own, less the network's
    scales: Array  # (sites, 2): each one's mean log rise less the network's, and its variance
    summaries: Sequence[Recoded]
    expansion: Expansion

    @cached_property
    def slopes(self) -> Slopes:
        """For reporting. Prediction does not use them."""
        theta, sites = self.estimate()[0], []
        for summary in self.summaries:
            complete = completed(summary, self.mean, self.covariance)
            site = _Site(complete, self.margin, self.layout, self.basis, self.mean)
            usual, shares = site.site_map.at(theta)[0], np.diff(site.summary.margin.shares)
            parts = usual, site.site_map.centre, shares, summary.patients
            touches = None if self.layout.segments else site.touches()
            withheld = tuple(np.flatnonzero(summary.withheld[: len(self.expansion.gain)]).tolist())
            sites.append(Quadratic(site.information, site.pull, *parts, touches, withheld))
        projection = Projection.of(self.expansion, self.mean, self.covariance)
        model = self.expansion, self.basis, self.layout, self.prior
        return slopes_of(sites, projection, *model, self.likelihoods.total())

    def estimate(self, without: int | None = None) -> tuple[Array, Array]:
        """The mean and covariance of theta."""
        return self.prior.posterior(*self.likelihoods.total(without))

    def predictive_variances(self, without: int | None) -> Array:
        """For one more site. Student's t sets odd levels aside, but a new site may be as odd.

        So the level's variance is at least that of a normal which holds most of the sites' own.
        """
        sizes, variances = (
            np.abs(self.levels[np.arange(len(self.levels)) != without]),
            self.variances.copy(),
        )
        reach = np.quantile(sizes, min(HELD * (1 + 1 / len(sizes)), 1), method="inverted_cdf")
        variances[0] = max(variances[0], (reach / ndtri((1 + HELD) / 2)) ** 2)
        return variances


class _Site:
    """One site's quadratic, in its own h and the network's kind of slopes."""

    def __init__(
        self, site: Recoded, margin: Margin, layout: Layout, basis: Coordinates, mean: Array
    ) -> None:
        self.summary, maps = site.summary, site.recoding[1:] @ basis.root
        centre = (site.recoding[0] - mean) @ basis.root + self.summary.centre @ maps
        self.site_map = SiteMap.of(margin, layout, self.summary.margin, centre)
        self.maps, self.patients = maps, site.patients
        self.information, self.pull = self.summary.quadratic([maps[:, at] for at in layout.columns])

    def touches(self) -> Array:
        """For two values, the parameters about which the quadratic was taken."""
        fitted, gram = self.summary.estimates, self.maps.T @ self.summary.cross_products
        return np.r_[fitted.h, np.linalg.lstsq(gram @ self.maps, gram @ fitted.slopes[0], 1e-10)[0]]

    def aim(self, basis: Coordinates, signal: Array) -> None:
        F, self.kinds = differences(self.summary.margin, self.site_map.layout, basis, signal)
        self.F, self.informed = F, F.T @ self.information
        self.gram = self.informed @ F

    def marginal(self, theta: Array, variances: Array, inflation: Array) -> tuple[Array, ...]:
        (values, rates), through = self.site_map.at(theta), self.site_map.through
        if self.summary.level_only:  # a count in a range is far from quadratic
            quadratic = self.summary.quadratic_at(values, self.maps, self.patients)
            self.information, self.pull = quadratic
            self.informed = self.F.T @ self.information
            self.gram = self.informed @ self.F
        # Or a flat h would pass for sites that are alike, and levels would drag its rises down.
        rates[0, self.site_map.layout.rises] = 0
        information = through(self.information, rates)
        pull = self.pull - self.information @ values + information @ theta
        self.each = np.minimum(variances * inflation, priors.MOST_VARIANCE)[self.kinds]
        self.errors = inverse(self.gram + np.diag(1 / self.each))
        cross = through(self.informed, rates)
        self.gains, self.free = self.errors @ cross, self.errors @ (pull @ self.F)
        at, weights = _MULTIPLIERS, 1 / inflation[_MULTIPLIERS]
        return (
            through(information.T, rates) - cross.T @ self.gains,
            through(pull, rates) - self.free @ cross,
            weights * self.free[at],
            weights[:, None] * self.gains[at],
            np.outer(weights, weights) * self.errors[at, at],
        )

    def differing(self, mean: Array, covariance: Array) -> Array:
        """By kind, the sum of squares of its estimated u_k, and their degrees of freedom."""
        unknown = np.diag(self.errors) + np.einsum("ij,ij->i", self.gains @ covariance, self.gains)
        parts = (self.free - self.gains @ mean) ** 2, np.maximum(1 - unknown / self.each, 0)
        return np.array([np.bincount(self.kinds, part, len(USUAL)) for part in parts])

    def scale(self, theta: Array) -> tuple[float, float]:
        summary, shares = self.summary, np.diff(self.summary.margin.shares)
        if not len(shares):
            return np.nan, np.nan
        gaps = summary.estimates.h[1:] - self.site_map.at(theta)[0][1 : 1 + len(shares)]
        precision = max(summary.precision[1:, 1:].sum(), 1e-9)
        return float(np.average(gaps, weights=shares)), 1 / precision


def pool(
    summaries: Sequence[Recoded],
    expansion: Expansion,
    structure: Sequence[Term],
    known: Lattice,
    censored: bool = False,
) -> MetaAnalysis:
    """By a Gauss-Newton step for theta and MacKay's rule for the variances, in turn."""
    margins = [site.summary.margin for site in summaries]
    margin = pooled_margin(margins, lattice_of(margins, known, np.empty(0), censored))
    mean, covariance = pooled_moments(summaries)
    basis = Coordinates.of(expansion, structure, mean, covariance)
    layout = Layout.of(margin.spline.segments, basis.narrow, margin.has_mass)
    sites = [_Site(completed(s, mean, covariance), margin, layout, basis, mean) for s in summaries]
    prior, theta = priors.ridge_prior(margin, layout, basis), priors.marginal_fit(margin, layout)
    if gaps := [site.scale(theta)[0] for site in sites if site.summary.margin.spline.segments]:
        theta[layout.rises] += np.median(gaps)
    usual = np.array(list(USUAL.values()))
    variances, inflation = usual, np.ones((len(sites), len(usual)))
    for sweep in range(_SWEEPS):
        if sweep < 2:  # later, directions that followed the estimate would collapse the slopes
            for site in sites:
                site.aim(basis, theta[layout.slopes[0]])
        parts = (
            site.marginal(theta, variances, factor)
            for site, factor in zip(sites, inflation, strict=True)
        )
        likelihoods = MarginalLikelihoods(*map(np.array, zip(*parts, strict=True)))
        posterior = prior.posterior(*likelihoods.total())
        step = posterior[0] - theta
        theta = theta + step / max(1, np.abs(step[layout.rises]).max(initial=0))
        if sweep < _SWEEPS - 1:
            prior = prior.refitted(*posterior)
        if 0 < sweep < _SWEEPS - 1:
            squares, degrees = np.stack([site.differing(*posterior) for site in sites], axis=1)
            inflation = (priors.DEGREES + squares / variances) / (priors.DEGREES + degrees)
            total = (squares / inflation).sum(axis=0) + PRIOR_SITES * usual
            variances = np.minimum(
                total / (degrees.sum(axis=0) + PRIOR_SITES), priors.MOST_VARIANCE
            )
    levels = np.array([site.free[0] - site.gains[0] @ posterior[0] for site in sites])
    scales = np.array([site.scale(theta) for site in sites])
    pooled = prior, likelihoods, variances, levels, scales
    return MetaAnalysis(margin, layout, basis, mean, covariance, *pooled, summaries, expansion)


# Bring each site's summary to the network's columns, standing in for what the site withheld.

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

    @property
    def withheld(self) -> Array:
        """Booleans: the network's columns that do not follow from those that the site gave."""
        needs_more = (self.recoding[1:][np.isnan(self.summary.means)] != 0).any(axis=0)
        return np.isnan(self.recoding[0]) | needs_more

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
    theirs, M = site.summary, site.recoding[1:]
    given, follows = ~np.isnan(theirs.means), ~np.isnan(site.recoding[0])
    gram = theirs.cross_products[np.ix_(given, given)]
    exact = ~site.withheld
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
        varies = np.diag(gram) > site.patients * (ROUNDING * theirs.means[given]) ** 2
        guessed, deviations = _correlation(gram * np.outer(varies, varies))
        values, vectors = np.linalg.eigh(np.where(np.isnan(gram), correlation, guessed))
        guessed = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
        gram = guessed * np.outer(deviations, deviations)
    summary = replace(
        theirs,
        means=theirs.means[given],
        centre=theirs.centre[given],
        cross_products=gram,
        estimates=Parameters(theirs.estimates.h, theirs.estimates.slopes[:, given]),
        scores=Parameters(theirs.scores.h, theirs.scores.slopes[:, given]),
        directions=theirs.directions[given],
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
