"""Each site's average slopes, level and scale, without the shrinking that serves prediction.

A measurement's curves are nearly collinear with its line, so the line's own coefficient says
little. The *average slopes* are the least-squares projection of B beta on the formula's columns,
over all sites' patients. They are linear in beta.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import chdtrc, expit, roots_hermitenorm, softmax

from musci._base import ROUNDING, Array
from musci._model.columns import DEGREE, Coordinates, Expansion
from musci._model.likelihood import Layout
from musci._model.priors import LOGISTIC_VARIANCE, MOST_VARIANCE, Prior

LEVEL, SCALE, SLOPES = 0, 1, slice(2, None)  # the order of the quantities
_ONE_PATIENT = LOGISTIC_VARIANCE  # of a slope in standard units, from one patient
_USUAL_TAU = 1.0  # in log odds for a standard unit: the scale of tau's prior
_NEXT_TO_NOTHING = 0.01  # of one patient's information
_COLLINEAR = 1e-9
_PASSES = 2
_NODES, _WEIGHTS = roots_hermitenorm(24)


@dataclass(frozen=True)
class Quadratic:
    """A site's log likelihood, pull' theta - theta' information theta / 2, in its own h."""

    information: Array
    pull: Array
    usual: Array  # theta, were the site like the network
    centre: Array  # of Z, at which its level is taken, less the network's
    shares: Array  # of its outcomes, in each segment of its h
    patients: int
    touches: Array | None = None  # for two values, the theta at which it was taken
    withheld: tuple[int, ...] = ()  # the design's columns that the site left out of its summary

    def moved(self, theta: Array) -> Quadratic:
        """Logistic regression's quadratic about ``theta``, from its quadratic about ``touches``.

        The rows x, weighted by their variances p (1 - p), have known moments and are taken to be
        normal. As 1 / (p (1 - p)) = 2 + exp(x' touches) + exp(-x' touches), the unweighted rows
        are then a mixture of three normals, over which the information is an integral.
        """
        start, total = self.touches, self.information[0, 0]
        assert start is not None
        mean = -self.information[0] / total
        covariance = self.information / total - np.outer(mean, mean)
        signs, tilt = np.array([0, 1, -1]), covariance @ start
        masses = np.where(signs, np.exp(signs * (mean @ start) + start @ tilt / 2), 2)
        weights = total * np.outer(masses, _WEIGHTS / _WEIGHTS.sum()).ravel()

        def sums(at: Array) -> tuple[Array, Array]:
            along = covariance @ at / np.sqrt(max(at @ covariance @ at, _COLLINEAR))
            x = np.vstack([mean + sign * tilt + np.outer(_NODES, along) for sign in signs])
            risks = expit(x @ at)
            variances = weights * risks * (1 - risks)
            across = variances.sum() * (covariance - np.outer(along, along))
            return weights * risks @ x, (x.T * variances) @ x + across

        expected, information = sums(theta)
        score = self.pull - self.information @ start + sums(start)[0] - expected
        return replace(self, information=information, pull=score + information @ theta)


@dataclass(frozen=True)
class Projection:
    matrix: Array  # the average slopes, for a unit of each design column, from B's slopes
    means: Array  # of the design's columns
    units: Array  # of a slope: one over its column's standard deviation, given the other columns
    estimable: Array  # booleans: false for a column that is constant, or follows from others

    @classmethod
    def of(cls, expansion: Expansion, mean: Array, covariance: Array) -> Projection:
        """``mean`` and ``covariance`` are those of B."""
        gain, lines = expansion.gain, slice(len(expansion.gain))
        deviations = np.sqrt(np.maximum(np.diag(covariance)[lines], 0))
        deviations[deviations <= ROUNDING * np.abs(mean[lines])] = np.inf
        across = covariance[lines] / deviations[:, None]
        correlation = across[:, lines] / deviations
        inverse = np.linalg.pinv(correlation, _COLLINEAR, hermitian=True)
        per_unit = gain / deviations
        return cls(
            per_unit[:, None] * (inverse @ across),
            expansion.centre + mean[lines] / np.where(gain > 0, gain, np.inf),
            np.where(per_unit > 0, per_unit * np.sqrt(np.abs(np.diag(inverse))), 1.0),
            np.einsum("ij,ji->i", inverse, correlation) > 1 - 1e-6,
        )


@dataclass(frozen=True)
class Slopes:
    """The quantities are the level, the scale, and the average slope of each design column.

    The level is the log odds of a larger outcome at the columns' means. The scale is the log of
    the size of the errors. Both are relative to the network's h, unless there are only two values.
    """

    projection: Projection
    estimates: Array  # (sites, quantities)
    errors: Array  # NaN where a site's rows say nothing
    correlation: Array  # of the quantities' errors
    patients: list[int]
    curvature: Array  # for each design column, the p-value of its curves; NaN if it has none
    layout: Layout
    withheld: list[tuple[int, ...]]  # by each site

    @cached_property
    def pooled(self) -> list[Pooled]:
        return list(map(pooled, self.estimates.T, self.errors.T))

    def mean(self) -> Array:
        """(2, quantities): the network's mean, and its standard error."""
        return np.array([(each.mean, each.se) for each in self.pooled]).T

    def at(self, site: int | None) -> Array:
        """The same for one site's own values, which borrow from the rest. None is a new site."""
        scales = _USUAL_TAU * np.r_[1, 1, self.projection.units]
        columns = zip(self.estimates.T, self.errors.T, scales, strict=True)
        return np.array([shrunk(y, errors, site, scale) for y, errors, scale in columns]).T

    @cached_property
    def new_site(self) -> Array:
        return self.at(None)

    def intercept(self, estimates: Array) -> tuple[float, float]:
        """The log odds where every column is zero, given ``mean`` or ``at``, and its error."""
        weights, used = np.r_[1, 0, -self.projection.means], ~np.isnan(estimates[1])
        # A column that only stands still adds nothing, but one of unknown slope hides the answer.
        if (~used[SLOPES] & self.projection.matrix.any(axis=1)).any():
            return np.nan, np.nan
        values, errors = (estimates * weights)[:, used]
        variance = errors @ self.correlation[np.ix_(used, used)] @ errors
        return float(values.sum()), float(np.sqrt(variance))


def slopes_of(
    sites: Sequence[Quadratic],
    projection: Projection,
    expansion: Expansion,
    basis: Coordinates,
    layout: Layout,
    ridge: Prior,
    total: tuple[Array, Array],
) -> Slopes:
    """``total`` is the information and the pull of all ``sites``, for the network's theta.

    A small site cannot estimate everything, so its curves, gamma and delta keep the ridge's
    variances about the network's values. Its other slopes get a prior worth one patient. The slope
    in question gets none.

    A site that withheld a column has no estimate of it, and its other slopes are confounded with
    it. They are adjusted by what the sites that gave the column predict for a new site. All such
    sites share that adjustment's error, so it must be smaller than the error of the mean, or else
    the site is left out of that slope too.
    """
    rest = slice(layout.ends[0], None)
    reads = np.zeros((len(projection.units), layout.size))
    reads[:, layout.slopes[0]] = projection.matrix @ basis.root
    vague = 1 / (_ONE_PATIENT * projection.units**2)
    held = np.full(layout.size, True)
    held[layout.slopes[0]] = basis.curves
    precision = ridge.precision * np.outer(held, held) + (reads.T * vague) @ reads
    precision += np.diag(~held) / MOST_VARIANCE**2
    covariance = np.linalg.inv(total[0] + precision)
    theta = covariance @ (total[1] + precision @ ridge.mean)
    curvature = np.full(len(reads), np.nan)
    curves = (layout.ends[0] + np.flatnonzero(basis.curves)).reshape(-1, DEGREE)
    for column, at in zip(np.flatnonzero(expansion.curved), curves, strict=True):
        block = np.ix_(at, at)
        curvature[column] = _wald(theta[at], covariance[block], ridge.precision[block])
    model = _Model(projection, reads[:, rest], vague, precision[rest, rest], not layout.segments)

    def of(sites: Sequence[Quadratic], so_far: Slopes | None = None) -> Slopes:
        each = [model.estimates(site, so_far) for site in sites]
        estimates, errors, informations = map(np.array, zip(*each, strict=True))
        combined = np.linalg.pinv(informations.sum(axis=0), _COLLINEAR, hermitian=True)
        deviations = np.sqrt(np.where(np.diag(combined) > 0, np.diag(combined), np.inf))
        correlation = combined / np.outer(deviations, deviations)
        about = [site.patients for site in sites], curvature, layout, [s.withheld for s in sites]
        return Slopes(projection, estimates, errors, correlation, *about)

    def adjusted(sites: Sequence[Quadratic]) -> Slopes:
        first = of(sites)
        return of(sites, first) if any(first.withheld) else first

    slopes, near = adjusted(sites), sites
    # For two values a site's quadratic is taken near the pooled slopes, which understates strong
    # slopes that differ. As in penalised quasi-likelihood, it is moved to the site's shrunk ones.
    for _ in range(_PASSES * (len(sites) > 1 and not layout.segments)):
        near = [
            site.moved(model.mode(last, slopes)) for site, last in zip(sites, near, strict=True)
        ]
        slopes = adjusted(near)
    return slopes


@dataclass(frozen=True)
class _Model:
    """How one site's quantities are read from its quadratic. The arrays leave out h."""

    projection: Projection
    reads: Array  # the average slopes, from theta
    vague: Array  # the prior precision of each
    precision: Array  # the whole prior's
    binary: bool

    def estimates(self, site: Quadratic, so_far: Slopes | None) -> tuple[Array, Array, Array]:
        """The estimates, their errors, and their information in standard units.

        ``so_far`` gives the prior of the slopes that the site withheld.
        """
        size = 1 + len(site.shares)
        prior = block_diag(np.eye(size) / MOST_VARIANCE, self.precision)
        rows = np.zeros((2 + len(self.reads), len(prior)))
        rows[LEVEL, 0], rows[LEVEL, size : size + len(site.centre)] = -1, -site.centre
        rows[SCALE, 1:size], rows[SLOPES, size:] = -site.shares / site.shares.sum(), self.reads
        usual, pull = rows @ site.usual, site.pull - site.information @ site.usual
        usual[[LEVEL, SCALE]] *= [self.binary, 0]
        withheld = np.isin(np.arange(len(rows)) - SLOPES.start, site.withheld)
        if so_far is not None:
            means, deviations = so_far.new_site
            known = withheld & np.isfinite(means)
            weighted = rows[known].T / deviations[known] ** 2
            prior, pull = prior + weighted @ rows[known], pull + weighted @ (means - usual)[known]
        gains = np.linalg.solve(site.information + prior, rows.T).T
        covariance, vague = gains @ rows.T, np.r_[0, 0, self.vague]
        variances = np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf)
        precisions = 1 / variances - vague  # the posterior's, less the prior's
        usable = precisions > _NEXT_TO_NOTHING * np.r_[[1 / _ONE_PATIENT] * 2, self.vague]
        # Where a site's columns are collinear, the other slopes' priors pass for information.
        lent = np.square(covariance / variances[:, None]) @ vague - vague
        usable[SLOPES] &= (~withheld & (lent < precisions / 2))[SLOPES] & self.projection.estimable
        precisions = np.where(usable, precisions, np.nan)
        gains /= (variances * precisions)[:, None]  # which takes each slope's own prior out
        if so_far is not None:
            sizes = np.hypot(*so_far.mean()[:, known])
            slight = np.linalg.norm(gains @ weighted * sizes, axis=1) <= so_far.mean()[1]
            precisions[SLOPES][~slight[SLOPES]] = np.nan
        units = np.outer(*[np.r_[1, 1, self.projection.units]] * 2)
        information = np.linalg.pinv(covariance / units, _COLLINEAR, hermitian=True)
        return np.where(precisions > 0, usual + gains @ pull, np.nan), precisions**-0.5, information

    def mode(self, site: Quadratic, slopes: Slopes) -> Array:
        """For two values: the site's theta, with the meta-analysis of each slope as its prior."""
        means, variances = np.array([(p.mean, p.tau**2 + p.se**2) for p in slopes.pooled]).T
        rows = np.vstack([np.r_[-1, -site.centre], np.insert(self.reads, 0, 0, axis=1)])
        weighted = rows.T * np.nan_to_num(1 / np.delete(variances, SCALE))
        gaps = np.nan_to_num(np.delete(means, SCALE) - rows @ site.usual)
        prior = block_diag(1 / MOST_VARIANCE, self.precision) + weighted @ rows
        pull = site.pull - site.information @ site.usual + weighted @ gaps
        return site.usual + np.linalg.solve(site.information + prior, pull)


def _wald(mean: Array, covariance: Array, prior: Array) -> float:
    """The p-value for zero, from a posterior with its ``prior`` precision about zero taken out."""
    precision = np.linalg.inv(covariance)
    values, vectors = np.linalg.eigh(precision - prior)
    kept = values > _NEXT_TO_NOTHING / _ONE_PATIENT
    statistic = np.sum((precision @ mean @ vectors[:, kept]) ** 2 / values[kept])
    return float(chdtrc(kept.sum(), statistic)) if kept.any() else np.nan


# Random-effects meta-analysis of one number, from each site's estimate and standard error.

_GRID = np.geomspace(1e-4, 30, 200)  # of tau, over its prior's scale


@dataclass(frozen=True)
class Pooled:
    mean: float
    se: float  # for Student's t, with one degree of freedom fewer than there are sites
    tau: float  # the standard deviation between sites
    i2: float


def pooled(estimates: Array, errors: Array) -> Pooled:
    """With Paule and Mandel's tau, and Hartung and Knapp's error. NaN marks a site with none.

    That tau makes their factor one, and where tau is zero the factor is held at one.
    """
    y, v = estimates[~np.isnan(errors)], errors[~np.isnan(errors)] ** 2
    if len(y) < 2:
        only, variance = (y[0], v[0]) if len(y) else (np.nan, np.nan)
        return Pooled(float(only), float(variance**0.5), np.nan, np.nan)

    between, usual = variance_between(y, v, len(y) - 1), len(y) - 1
    weights, q = 1 / (v + between), max(_cochran_q(y, v), usual)
    mean = float(np.average(y, weights=weights))
    return Pooled(mean, float(weights.sum() ** -0.5), between**0.5, 1 - usual / q)


def variance_between(y: Array, within: Array, q: float) -> float:
    """The variance between sites at which the generalised Q is ``q``, or else zero."""
    if not (most := 2 * len(y) * y.var() / q) or _cochran_q(y, within) <= q:
        return 0.0
    return float(brentq(lambda v: _cochran_q(y, within + v) - q, 0, most, xtol=1e-14 * most))


def _cochran_q(y: Array, variances: Array) -> float:
    return float((y - np.average(y, weights=1 / variances)) ** 2 @ (1 / variances))


def shrunk(
    estimates: Array, errors: Array, target_at: int | None, scale: float
) -> tuple[float, float]:
    """The posterior mean and standard deviation at the site ``target_at``, or else at a new site.

    To take tau as known would make the interval too short, so it is integrated out, under a
    half-normal prior of this ``scale``.
    """
    known = ~np.isnan(errors)
    if not known.any():
        return np.nan, np.nan
    between = (scale * _GRID) ** 2
    y, weights = estimates[known], 1 / (errors[known] ** 2 + between[:, None])
    total = weights.sum(axis=1)
    means = weights @ y / total
    deviance = (weights * (y - means[:, None]) ** 2 - np.log(weights)).sum(axis=1) + np.log(total)
    chances = softmax(np.log(_GRID) - (deviance + _GRID**2) / 2)
    variances = between + 1 / total
    if target_at is not None and known[target_at]:
        kept = between / (between + errors[target_at] ** 2)
        means = means + kept * (estimates[target_at] - means)
        variances = kept * errors[target_at] ** 2 + (1 - kept) ** 2 / total
    mean = float(chances @ means)
    return mean, float(np.sqrt(chances @ (variances + (means - mean) ** 2)))
