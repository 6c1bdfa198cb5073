"""The target's own fit, under the prior that the other sites give."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import softmax

from musci._base import Array
from musci._model import priors
from musci._model.columns import Coordinates, Expansion
from musci._model.distribution import Coefficients
from musci._model.knots import Margin
from musci._model.likelihood import Layout, Observations, with_offsets
from musci._model.meta_analysis import MetaAnalysis, SiteMap, differences
from musci._model.priors import FIXED, Fit, Prior
from musci._model.slopes import Projection, Quadratic, Slopes, slopes_of
from musci._patients import renumbered

UNRELATED = 0.005  # the chance, beforehand, that the sources say nothing of the target
_QUADRATIC_REACH = 50  # log likelihood for each parameter; a quadratic cannot judge a farther mode
_BLOCK = 2048  # rows whose derivatives are formed at once


@dataclass(frozen=True)
class Posterior:
    fit: Fit
    basis: Coordinates
    influence: Array  # each pooled site's share in the predictions, through the prior

    @property
    def coefficients(self) -> Coefficients:
        sample, theta, root = self.fit.terms.sample, self.fit.theta, self.basis.root
        layout, h, known = sample.layout, sample.coefficients(theta), sample.layout.ends[1]
        rates = block_diag(sample.chain(theta)[: layout.ends[0]], root)
        covariance = rates @ self.fit.covariance[:known, :known] @ rates.T
        return Coefficients(h, layout.matrix(theta) @ root.T, (covariance + covariance.T) / 2)

    def strength_of_offsets(self) -> float:
        """The posterior mean of a multiple of them, which varies as a site's signal does."""
        terms = self.fit.terms
        assert terms.sample.offsets is not None
        weights = terms.row_weights()[0, 0]
        offsets = terms.sample.offsets[:, 0]
        offsets = offsets - weights @ offsets / (weights.sum() or 1)
        score = (terms.derivatives[0] * terms.loads[0]).sum(axis=0) @ offsets
        steps, usual = np.linspace(-1, 1, 401), priors.USUAL["signal"]
        prior = stats.t.logpdf(steps, priors.DEGREES, scale=np.sqrt(usual))
        return 1 + float(
            softmax(prior + score * steps - weights @ offsets**2 * steps**2 / 2) @ steps
        )

    def held_out(self, groups: Array | None) -> tuple[Array, Array]:
        """For each row, as the other patients would have it: h's level and rises, and (3, rows)
        linear predictors.
        """
        sample, thetas = self.fit.terms.sample, self.fit.theta - _influences(self.fit, groups)
        layout = sample.layout
        predictors = [
            np.einsum("ij,ij->i", thetas[:, at], sample.B[:, columns])
            for at, columns in zip(layout.slopes, layout.columns, strict=True)
        ]
        return sample.coefficients(thetas), with_offsets(np.array(predictors), sample.offsets)


@dataclass(frozen=True)
class Target:
    """The target's observed rows."""

    margin: Margin  # with the knots of its h
    B: Array  # centred on all of its patients
    cells: tuple[Array, Array]
    weights: Array
    offsets: Array | None = None

    def sample(self, layout: Layout, basis: Coordinates) -> Observations:
        target_layout = replace(layout, segments=self.margin.spline.segments)
        observations = Observations.of(
            target_layout, self.margin.spline, self.B @ basis.root, *self.cells, self.weights
        )
        return replace(observations, offsets=self.offsets)


def fit_alone(target: Target, basis: Coordinates) -> Posterior:
    layout = Layout.of(target.margin.spline.segments, basis.narrow, target.margin.has_mass)
    prior = priors.ridge_prior(target.margin, layout, basis)
    sample = target.sample(layout, basis)
    fit = priors.fit(sample, prior, priors.least_squares_fit(sample, target.margin, prior))
    return Posterior(fit, basis, np.empty(0))


def slopes_alone(
    posterior: Posterior, target: Target, expansion: Expansion, centre: Array
) -> Slopes:
    """As ``Network.slopes``, for a target that was fitted alone. B was taken about ``centre``."""
    fit, basis, weights = posterior.fit, posterior.basis, target.weights / target.weights.sum()
    mean, layout = weights @ target.B, fit.terms.sample.layout
    covariance = ((target.B - mean).T * weights) @ (target.B - mean)
    total = fit.information, fit.terms.score + fit.information @ fit.theta
    shares, patients = np.diff(target.margin.shares), round(target.weights.sum())
    site = Quadratic(*total, fit.theta, -mean @ basis.root, shares, patients)
    projection = Projection.of(expansion, centre + mean, covariance)
    return slopes_of([site], projection, expansion, basis, layout, fit.prior, total)


def fit_borrowing(
    target: Target, network: MetaAnalysis, place: int | None, centre: Array, level: float | None
) -> Posterior | None:
    """None if the target's rows show that the sources say nothing of it.

    ``place`` is the target's among the pooled sites, and ``centre`` the mean of its columns.
    ``level`` is its h at the anchor if covariates did nothing, or None if its rows cannot say.
    """
    basis, layout = network.basis, network.layout
    theta, covariance = network.estimate(without=place)
    site_map = SiteMap.of(
        network.margin, layout, target.margin, (centre - network.mean) @ basis.root
    )
    mean, rates = site_map.at(theta)
    J = site_map.through(np.eye(len(mean)), rates)
    F, kinds = differences(target.margin, layout, basis, theta[layout.slopes[0]])
    # It may be odd in any way that a source may, so those variances are estimated again.
    values, vectors = np.linalg.eigh(J @ covariance @ J.T)
    G = np.hstack([vectors * np.sqrt(np.maximum(values, 0) + 1e-10 * values[-1]), F])
    groups, families = np.r_[np.full(len(mean), FIXED), kinds], np.arange(len(network.variances))
    variances = network.predictive_variances(without=place)
    prior = Prior(mean, G, groups, variances, families, variances)
    start = mean if level is None else np.r_[level, mean[1:]]
    try:
        fit = priors.fit(target.sample(layout, basis), prior, start)
        suspect = level is not None and _may_be_unrelated(fit, target.margin, basis)
    except np.linalg.LinAlgError:  # sources so unlike one another that their prior is absurd
        if level is None:
            raise
        return None
    if suspect and not _related(fit, fit_alone(target, basis).fit):
        return None
    # The estimate is a matrix-weighted mean of the sites' own. A site's influence is the trace of
    # its weight over the level and beta.
    theirs, ours = (
        np.r_[0, np.arange(s.size)[s.slopes[0]]] for s in (layout, fit.terms.sample.layout)
    )
    passed = (fit.covariance @ fit.prior.precision)[ours] @ J @ covariance
    passed = np.linalg.solve(J[np.ix_(ours, theirs)], passed)
    traced = np.zeros_like(covariance)
    traced[theirs] = passed
    influence = np.tensordot(network.likelihoods.information, traced)
    influence = np.maximum(influence, 0) * (np.arange(len(influence)) != place)
    target_degrees = max(np.einsum("ij,ij->", fit.covariance[ours], fit.information[ours]), 0)
    return Posterior(fit, basis, influence / (target_degrees + influence.sum() or 1))


def _related(borrowing: Fit, alone: Fit) -> bool:
    return borrowing.log_evidence > alone.log_evidence + np.log(UNRELATED)


def _may_be_unrelated(fit: Fit, margin: Margin, basis: Coordinates) -> bool:
    """By the fit's own quadratic, which saves fitting the target alone when there is no doubt."""
    prior = priors.ridge_prior(margin, fit.terms.sample.layout, basis)
    pull = fit.terms.score + fit.information @ fit.theta
    prior = prior.refitted(*prior.posterior(fit.information, pull))
    alone = replace(fit, prior=prior)
    gradient = fit.terms.score - prior.precision @ (fit.theta - prior.mean)
    gain = gradient @ alone.covariance @ gradient / 2
    trusted = 0 <= gain < _QUADRATIC_REACH * len(gradient)
    return not (trusted and fit.log_evidence > alone.log_evidence + gain)


def _influences(fit: Fit, groups: Array | None) -> Array:
    """(rows, theta): how far each row's patient moves the estimate, by one Newton step."""
    sample, V = fit.terms.sample, fit.covariance
    steps = np.empty((len(sample.B), len(V)))
    patients = np.arange(len(steps)) if groups is None else renumbered(groups)
    sizes = np.bincount(patients)[patients]
    order = np.lexsort([patients, sizes])
    for size in np.unique(sizes):
        alike, length = order[sizes[order] == size], size * max(_BLOCK // size, 1)
        for rows in np.split(alike, range(length, len(alike), length)):
            terms = sample.take(rows).at(fit.theta)
            first, second = (d.T.reshape(len(rows) // size, -1, 1) for d in terms.derivatives)
            J = terms.jacobian().reshape(len(first), -1, len(V))
            gains = (J.reshape(-1, len(V)) @ V).reshape(J.shape)
            second = second * (1 - 1e-6)  # a patient may be all that is known of a parameter
            if J.shape[1] <= len(V):  # Woodbury's identity
                left = np.eye(J.shape[1]) - second * (gains @ J.swapaxes(1, 2))
                step = (gains * np.linalg.solve(left, first)).sum(axis=1)
            else:
                left = np.eye(len(V)) - gains.swapaxes(1, 2) @ (second * J)
                step = np.linalg.solve(left, gains.swapaxes(1, 2) @ first)[..., 0]
            steps[rows] = np.repeat(step, size, axis=0)
    # As in the fit itself, a step in a log rise is trusted only so far.
    return steps / np.abs(steps[:, sample.layout.rises]).max(axis=1, keepdims=True, initial=1)
