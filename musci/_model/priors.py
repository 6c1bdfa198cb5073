"""Normal priors whose variances are estimated, and the fit of one site under such a prior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from musci._base import Array
from musci._model.columns import Coordinates
from musci._model.knots import Margin
from musci._model.likelihood import (
    Layout,
    LogLikelihood,
    Observations,
    inverse,
    newton_step,
)

DEGREES = 4.0  # of Student's t, by which one variance may stray from others of its family
REACH = 4.0  # in marginal log odds: the distance over which h's log rises stay alike
# The variances of the ridge before the data: h's wiggles and jumps; then a term's slopes and a
# measurement's curves, in beta, in gamma and in delta.
RIDGE = np.array([0.05, 0.3, 0.03, 0.003, 0.003, 0.0005, 0.01, 0.001])
# The kinds of difference between sites, and the variance of each before the data.
USUAL = {
    "level": 0.2,
    "scale": 0.02,  # of the errors
    "signal": 0.01,  # all of beta together
    "shape": 0.03,  # h's log rises
    "heap": 0.1,
    "line": 0.003,  # a term's slopes in beta
    "curve": 0.0005,
    "spread": 0.0003,  # gamma
    "mass": 0.003,  # delta
}
FIRST_SLOPES = 1.0  # a term's first variance in beta and delta, which is slow to grow from little
RIDGE_DEGREES = 2.0  # those count as so many estimated slopes
_MOST_STEPS = 50
_FARTHEST_START = 30.0  # in log odds
_CONVERGED = 1e-2  # Newton's decrement, in log likelihood
_SETTLED = 0.3  # a change in log variance
MOST_VARIANCE = 1e4  # as good as infinite on the logistic scale, and it keeps the arithmetic sound
LOGISTIC_VARIANCE = np.pi**2 / 3
FIXED = -1


@dataclass(frozen=True)
class Prior:
    """theta = mean + G v, where the v are independent normals whose variances go by group.

    A group's variance is estimated, and shrunk toward that of its family. That makes the group's
    v Student's t.
    """

    mean: Array
    G: Array
    groups: Array  # of each column of G; FIXED for a variance of one
    variances: Array  # of each group
    families: Array  # of each group
    usual: Array  # each family's variance
    usual_degrees: float = np.inf  # what ``usual`` is worth, if the data are to correct it

    @classmethod
    def fixed(cls, mean: Array, root: Array) -> Prior:
        """With the covariance root root', of which nothing is estimated."""
        none = np.empty(0)
        return cls(mean, root, np.full(root.shape[1], FIXED), none, none.astype(int), none)

    @cached_property
    def root(self) -> Array:
        return self.G * np.sqrt(np.append(self.variances, 1.0)[self.groups])

    @cached_property
    def covariance(self) -> Array:
        return self.root @ self.root.T

    @cached_property
    def precision(self) -> Array:
        return inverse(self.covariance)

    def posterior(self, information: Array, pull: Array) -> tuple[Array, Array]:
        """theta's mean and covariance, from a log likelihood that is quadratic."""
        covariance = inverse(information + self.precision)
        return self.mean + covariance @ (pull - information @ self.mean), covariance

    def refitted(self, mean: Array, covariance: Array) -> Prior:
        """With the variances that this posterior suggests, by MacKay's rule."""
        estimated = self.groups != FIXED
        groups, size = self.groups[estimated], len(self.variances)
        reach = self.root[:, estimated].T @ self.precision
        learnt = np.einsum("ij,ij->i", reach @ (self.covariance - covariance), reach)
        squares = self.variances * np.bincount(groups, (reach @ (mean - self.mean)) ** 2, size)
        degrees, common = np.bincount(groups, np.maximum(learnt, 0), size), self.usual
        if np.isfinite(weight := self.usual_degrees):
            sums = [np.bincount(self.families, x, len(common)) for x in (squares, degrees)]
            common = (sums[0] + weight * common) / (sums[1] + weight)
        variances = (squares + DEGREES * common[self.families]) / (degrees + DEGREES)
        return replace(self, variances=np.minimum(variances, MOST_VARIANCE))


def smooth_rises(margin: Margin) -> Array:
    """A root of the correlation among h's log rises, which falls with their distance."""
    middles = (margin.logits[1:] + margin.logits[:-1]) / 2
    correlation = np.exp(-np.abs(middles[:, None] - middles) / REACH)
    return np.linalg.cholesky(correlation + 1e-9 * np.eye(len(middles)))


def ridge_prior(margin: Margin, layout: Layout, basis: Coordinates) -> Prior:
    """Shrinks h toward a Box-Cox transformation, and each term's slopes toward zero."""
    spline, eye, rises = margin.spline, np.eye(layout.size), np.diff(margin.logits)
    smooth, mean = ~margin.heaps, np.zeros(layout.size)
    slope = rises[smooth].sum() / (spline.lengths[smooth].sum() or 1)
    mean[0] = margin.logits[spline.anchor]
    mean[layout.rises] = np.log(np.where(smooth, slope * spline.lengths, rises))
    middles = (spline.places[1:] + spline.places[:-1]) / 2 - spline.places[spline.anchor]
    of_h = eye[:, layout.rises]
    # Next to nothing is assumed of the level, the scale and the power.
    vague = np.column_stack(
        [10 * eye[0], 2 * of_h.sum(axis=1), of_h @ (slope * middles * smooth) / 4]
    )
    # h's wiggles and its jumps are a group each, and so is each term in beta, gamma and delta.
    sizes, families = [3, spline.segments, margin.heaps.sum()], np.arange(2)
    for at, columns in enumerate(layout.columns):
        _, first, widths = np.unique(basis.terms[columns], return_index=True, return_counts=True)
        sizes, families = (
            [*sizes, *widths],
            np.r_[families, 2 + 2 * at + basis.curves[columns][first]],
        )
    groups = np.repeat(np.arange(FIXED, len(families)), sizes)
    G = np.hstack(
        [vague, of_h @ smooth_rises(margin), of_h[:, margin.heaps], eye[:, layout.ends[0] :]]
    )
    return Prior(
        mean,
        G,
        groups,
        np.where(np.isin(families, (2, 6)), FIRST_SLOPES, RIDGE[families]),
        families,
        RIDGE,
        RIDGE_DEGREES,
    )


def marginal_fit(margin: Margin, layout: Layout) -> Array:
    """theta with no slopes."""
    theta = np.zeros(layout.size)
    theta[0] = margin.logits[margin.spline.anchor]
    theta[layout.rises] = np.log(np.diff(margin.logits))
    return theta


def least_squares_fit(sample: Observations, margin: Margin, prior: Prior) -> Array:
    """A start near the mode, from a ridge regression of the outcomes' marginal log odds."""
    theta, beta = marginal_fit(margin, sample.layout), sample.layout.slopes[0]
    ends, weights = sample.counts[:2].sum(axis=0), sample.weights
    if not sample.layout.segments or not (weights := weights * (ends > 0)).any():
        return theta
    # A short outer segment would put an outcome beyond it too far out for Newton's steps to return.
    rises = sample.layout.rises
    reach = np.abs(sample.basis[:2, :, rises]).max(axis=(0, 1), initial=1)
    theta[rises] = np.minimum(theta[rises], np.log(_FARTHEST_START / reach))
    # An outcome that is open at one end lies about a unit beyond the other.
    latent = replace(sample, offsets=None).at(theta).z[:2]
    z = (latent * sample.counts[:2]).sum(axis=0) / np.maximum(ends, 1)
    z = z.clip(margin.logits[0] - 1, margin.logits[-1] + 1) + sample.counts[1] - sample.counts[0]
    z -= weights @ z / weights.sum()
    weighted, penalty = sample.B.T * weights, LOGISTIC_VARIANCE / np.diag(prior.covariance)[beta]
    slopes = np.linalg.solve(weighted @ sample.B + np.diag(penalty), weighted @ z)
    left = weights @ np.square(z - sample.B @ slopes) + LOGISTIC_VARIANCE
    factor = np.sqrt((weights @ np.square(z) + LOGISTIC_VARIANCE) / left)
    theta[0], theta[beta] = factor * theta[0], factor * slopes
    theta[rises] += np.log(factor)
    return theta


@dataclass(frozen=True)
class Fit:
    """A posterior, by Laplace's approximation."""

    prior: Prior
    theta: Array
    terms: LogLikelihood
    information: Array

    @cached_property
    def covariance(self) -> Array:
        return inverse(self.information + self.prior.precision)

    @property
    def log_evidence(self) -> float:
        away, prior = self.theta - self.prior.mean, self.prior
        volumes = [np.linalg.slogdet(matrix)[1] for matrix in (self.covariance, prior.covariance)]
        return self.terms.value + float(volumes[0] - volumes[1] - away @ prior.precision @ away) / 2


def fit(
    sample: Observations, prior: Prior, start: Array, refits: int = 8, tolerance: float = _CONVERGED
) -> Fit:
    """The posterior mode. At up to ``refits`` steps, the prior's variances are estimated anew."""
    theta, terms = start, sample.at(start)
    for step in range(_MOST_STEPS):
        information, settled = terms.information, True
        if step < refits:
            before = prior.variances
            prior = prior.refitted(*prior.posterior(information, terms.score + information @ theta))
            settled = np.abs(np.log(prior.variances / before)).max(initial=0) < _SETTLED
        moved = newton_step(terms, theta, prior.mean, prior.precision, information, tolerance)
        if not moved and settled:
            break
        theta, terms = moved or (theta, terms)
    return Fit(prior, theta, terms, terms.information)
