"""Adapt the sources' model under one transform to the target, which has few numbers to estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from musci._base import Array
from musci._estimators.borrowing.between import UNKNOWN
from musci._estimators.borrowing.prior import Prior
from musci._learners import resistant
from musci._learners.folds import Folds
from musci._learners.predictors import Positive, average
from musci._learners.resistant import LOG_SCALE_VARIANCE, NORMAL_VARIANCE, SCALE_RANGE
from musci._learners.ridge import Ridge
from musci._learners.supplied import fit_each, predict_each
from musci._nuisances.censoring import Completed, unfloored
from musci._scores.distribution import NODES, Component, increasing
from musci._settings import Settings

# Ways in which the target may differ from the sources. Variances are over the noise's.
#   whether its intercept is free; the variance of each b; that of its slope on theirs; log odds
_DEPARTURES = np.array(
    [
        (0, 0, 0.005, 0),
        (0, 0.003, 0.005, -1),
        (0, 0.01, 0.02, -2),
        (0, 0.03, 0.02, -3),
        (1, 0, 0.005, -3),
        (1, 0.01, 0.02, -5),
        (1, 0, 1, -4),
        (1, 0.1, 0.1, -5),
        (1, 0.5, 1, -6),
        (1, 10, 1, -7),
        (1, 1e3, 1, -8),
        (1, 1e6, 1, -9),
    ]
)
_SCALE_TRUST = 5.0  # the sources' slopes of the log scale are this much less sure than their mean's
_OWN_LEARNER = 0.25  # the variance of the slope on a learner that only the target has tried
_MOST_WEIGHT = np.log(4)  # the sources' scale may weigh a row this far, in logs, from the usual
_NOISE_ROWS = 6.0  # the sources' noise counts as so many rows, less a third of the target's
_TAIL_ROWS = 15.0  # the sources' quantile counts as so many of the target's rows beyond it
_CHANCE_MISFIT = 0.9  # Anderson and Darling's statistic is rarely above this if shapes agree
_SMOOTHING = 1.0  # in normal scores, over the cube root of the number of patients
_BLUR = 0.25  # of a typical residual
_LEVELS = ndtr(NODES)
_TAILS = np.minimum(_LEVELS, 1 - _LEVELS)
_CENTRAL = np.abs(NODES) <= 2


@dataclass(frozen=True)
class Sample:
    """The target's observed rows; all but ``X`` and ``folds`` have a row for each of ``whole``."""

    whole: Completed
    B: Array
    centre: Array  # B's mean over all of the target's rows
    X: Array
    folds: Folds
    learned: Array | None  # the held-out predictions of the user's learner
    pooled: bool  # whether the sources have already given that learner its share


@dataclass(frozen=True)
class Adapted:
    """The component for new rows, and for each of the sample's rows its fit without that row."""

    component: Component
    locations: Array
    log_scales: Array
    working: Array  # the working log scale of each held-out residual
    excess: Array  # that, less the log scale that the other patients give
    inflation: float  # the log of the factor by which estimation error enlarges those residuals
    misfit: float  # of the sources' shape to those residuals


def adapt(prior: Prior, sample: Sample, settings: Settings) -> Adapted:
    """m = a + (1 + c) B mu + B b and log s = l + (1 + d) B s + B e, with b to e shrunk to zero."""
    whole, B = sample.whole, sample.B
    outcome, taught = prior.power(whole.y), whole.weights > 0
    if prior.effects:
        intercepts, levels = prior.effects
        start = intercepts.target + sample.centre @ prior.location
        level = levels.target + sample.centre @ prior.log_scale
        variance = intercepts.variance(NORMAL_VARIANCE * np.exp(2 * level))
        level_variance = levels.variance(LOG_SCALE_VARIANCE)
    else:
        start, variance, level_variance = np.median(outcome[taught]), UNKNOWN, UNKNOWN
        level = np.log(resistant.typical_size(outcome - start, taught))
    unit, B = np.exp(level), B - sample.centre
    mean, slant = B @ prior.location, B @ prior.log_scale

    relative = np.exp(np.clip(slant, -_MOST_WEIGHT, _MOST_WEIGHT))
    weights = whole.weights / relative**2
    guess = (
        np.zeros(len(B)) if sample.learned is None else prior.power(sample.learned) - start - mean
    )
    gaps = (outcome - start - mean)[None] / unit
    doubt = 0.0 if sample.pooled else _OWN_LEARNER
    extra = np.array([mean, guess]) / unit
    noise = NORMAL_VARIANCE if prior.sites else 0.0
    ridge = _ridge(sample, weights, extra, gaps[0], variance, 1.0, doubt, noise)
    edges = (prior.power(np.array(whole.edge)) - start - mean) / unit
    gaps = unfloored(ridge, gaps, edges, whole.floor, relative)
    tamed = resistant.tamed(ridge, gaps, relative)
    (fit,), (held_out,) = ridge.coefficients(tamed), ridge.held_out(tamed)
    errors = gaps[0] - held_out
    location = unit * fit[3:] + (1 + fit[1] - fit[2]) * prior.location
    intercept = start * (1 - fit[2]) + unit * fit[0] - sample.centre @ location
    sizes = whole.weights @ np.abs([errors, (errors + gaps[0] - ridge.A @ fit) / 2]).T

    model, guess = _own_scale(sample, unit * errors, settings)
    guess = np.zeros(len(B)) if guess is None else guess - level - slant
    flat = errors * np.exp(-resistant.within_range(slant, 0.0))
    rough = np.log([resistant.typical_size(flat, taught)] * len(B))
    extra, noise = np.array([slant, guess]), LOG_SCALE_VARIANCE
    ridge = _ridge(
        sample,
        whole.weights,
        extra,
        rough,
        level_variance,
        _SCALE_TRUST,
        _OWN_LEARNER,
        noise,
    )
    working = resistant.working_log_scales(ridge, flat[None])
    (spread,) = ridge.coefficients(working)
    slopes = spread[3:] + (1 + spread[1] - spread[2]) * prior.log_scale
    typical = float(level + spread[0])
    log_scales = resistant.within_range(level + slant + ridge.held_out(working)[0], typical)

    working = resistant.working_log_scale(unit * errors, log_scales)
    # What is common to all rows changes no ranks, and to leave it out as well would overcover.
    common = (working - log_scales) * whole.weights / (whole.weights.sum() + 1 / level_variance)
    shape, misfit = _shape(prior, unit * errors * np.exp(-log_scales - common), whole)
    component = Component(
        prior.power,
        np.nan,
        np.r_[intercept, location],
        np.r_[typical - level * spread[2] - sample.centre @ slopes, slopes],
        typical,
        shape,
        float(fit[2]),
        model,
        float(spread[2]),
    )
    return Adapted(
        component,
        start + mean + unit * held_out,
        log_scales + common,
        working,
        working - log_scales,
        float(np.log(sizes[0] / sizes[1])) if sizes.all() else 0.0,
        misfit,
    )


def _ridge(
    sample: Sample,
    weights: Array,
    extra: Array,
    response: Array,
    between_sites: float,
    slope_factor: float,
    learner_variance: float,
    noise: float,
) -> Ridge:
    """On an intercept, the sources' fit and the user's (the rows of ``extra``), and B."""
    free, each, slope, log_odds = _DEPARTURES.T
    patients = sample.whole.weights.sum()
    gap = sample.whole.weights @ response / max(patients, 1)
    variances = np.column_stack(
        [
            between_sites + free * (UNKNOWN + gap**2),
            slope * slope_factor,
            np.full(len(free), learner_variance),
            np.outer(each, np.ones(sample.B.shape[1])),
        ]
    )
    A = np.column_stack([np.ones(len(weights)), *extra, sample.B - sample.centre])
    known = max(_NOISE_ROWS - patients / 3, 0.0) if noise else 0.0
    return Ridge(A, weights, variances, log_odds, sample.whole.units, (known, noise))


def _own_scale(
    sample: Sample, errors: Array, settings: Settings
) -> tuple[Positive | None, Array | None]:
    """The user's ``scale``, fitted to the errors' sizes, and its held-out log."""
    if settings.scale is None or not len(errors):
        return None, None
    folds, rows = sample.folds, sample.whole.rows
    typical = resistant.typical_size(errors, sample.whole.weights > 0)
    low, high = typical / SCALE_RANGE, typical * SCALE_RANGE
    sizes = np.bincount(rows, np.abs(errors)) / np.bincount(rows)
    models = fit_each("scale", sample.X, np.maximum(sizes, low), folds.train, settings)
    model = Positive(average(models[folds.final]), False, low, high)
    return model, np.log(model.limit(predict_each("scale", models, sample.X, folds.fold)))[rows]


def _shape(prior: Prior, errors: Array, whole: Completed) -> tuple[Array, float]:
    """The sources' quantiles moved toward the target's own, and Anderson and Darling's misfit.

    The target's get the weight m / (m + 15), for m rows beyond the quantile, or more if the
    sources differ among themselves or the target plainly differs from them.
    """
    shared = prior.shape
    patients, own, share, misfit = whole.weights.sum(), shared, 0.0, 0.0
    if patients:
        taught = np.flatnonzero(whole.weights)
        order = taught[np.argsort(errors[taught], kind="stable")]
        ranks = (np.cumsum(whole.weights[order]) - whole.weights[order] / 2) / patients
        own = np.interp(_LEVELS, ranks, errors[order])
        # A blurred indicator, so that neither a tie nor rounding decides which side a row is on.
        below = np.clip((shared[_CENTRAL] - errors[:, None]) / _BLUR + 0.5, 0, 1)
        levels = _LEVELS[_CENTRAL]
        gaps = whole.weights @ below / patients - levels
        misfit = float(np.mean(patients * gaps**2 / (levels * (1 - levels))))
        beyond = patients * _TAILS
        unlike = 1 - _CHANCE_MISFIT / max(misfit, _CHANCE_MISFIT)
        odds = beyond / _TAIL_ROWS + patients * prior.shape_variance
        share = np.maximum(odds / (1 + odds), unlike * beyond / (beyond + 1))
    # Blurred, or each gap in a small sample would be a trough in every patient's distribution.
    blur = _SMOOTHING * max(patients, 1) ** (-1 / 3)
    kernel = np.exp(-np.square(np.subtract.outer(NODES, NODES) / blur) / 2)
    return increasing(shared + kernel @ (share * (own - shared)) / kernel.sum(axis=1)), misfit
