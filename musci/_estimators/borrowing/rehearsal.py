"""Calibrate for a target with few outcomes, by putting each source in its place."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from musci._base import Array
from musci._estimators.borrowing.adaptation import between
from musci._estimators.borrowing.prior import Prior, shape_of
from musci._learners.resistant import (
    HUBER,
    LOG_SCALE_VARIANCE,
    NORMAL_VARIANCE,
    working_log_scale,
)
from musci._scores.distribution import NODES, extend, increasing
from musci._sites.messages import Moments

FEWEST_SITES = 8  # with fewer, how much sites differ is itself too uncertain
LEAST_TAIL = 0.005  # the sources' shapes say little of rarer outcomes
POSITIONS = np.sinh(np.linspace(-4.5, 4.5, 61))  # far out, as a site may lie far from the rest
_TRIALS = 600  # samples of a target's size, over all the sources
_FEWEST_TRIALS = 4  # at each
_MOST_OUTCOMES = 40  # with more, the error of an intercept and a scale no longer matters


def rehearse(prior: Prior, at: int, sites: Sequence[Moments], used: Array, outcomes: int) -> Array:
    """(sites, POSITIONS): at each source, the share of outcomes below each position.

    The source's outcomes are drawn from its own intercept, scale and shape under power ``at``.
    ``outcomes`` of them adapt an intercept and a scale, as the target's do, with the priors that
    the other sources give. No row is needed, and no source learns how small the target is.
    """
    count, size = len(prior.sites), min(outcomes, _MOST_OUTCOMES)
    others = (np.arange(count)[:, None] + np.arange(1, count)) % count
    level, level_variance = between(prior.levels[others], LOG_SCALE_VARIANCE)
    own = [sites[k] for k in prior.sites]
    usual = np.mean([site.means[used] for site in own], axis=0) @ prior.log_scale
    unit = np.exp(level + usual)
    start, variance = between(prior.intercepts[others], NORMAL_VARIANCE * unit**2)
    offsets = (prior.intercepts - start) / unit
    scales = np.exp(prior.levels - level) * [
        _misfit(site, at, prior.location, used) for site in own
    ]
    shapes = [increasing(shape_of(site.shapes[at])) for site in own]
    quantiles = offsets[:, None] + scales[:, None] * np.array(shapes)

    draws = _draws(max(_TRIALS // count, _FEWEST_TRIALS), size)
    samples = np.array([np.interp(draws, NODES, row) for row in quantiles])
    intercepts, log_scales = _adapt(samples, variance[:, None, None], level_variance[:, None, None])
    ends = intercepts + np.exp(log_scales) * extend(POSITIONS, NODES, prior.shape)
    scores = [np.interp(end, row, NODES) for end, row in zip(ends, quantiles, strict=True)]
    return ndtr(scores).mean(axis=1)


def _draws(trials: int, size: int) -> Array:
    """Normal scores in a Latin hypercube. They are fixed, so no seed moves an interval."""
    ranks = np.tile(np.arange(trials)[:, None], (1, size))
    return ndtri((np.random.default_rng(0).permuted(ranks, axis=0) + 0.5) / trials)


def _adapt(samples: Array, variance: Array, level_variance: Array) -> tuple[Array, Array]:
    """Each sample's intercept and log scale, shrunk toward zero."""
    size = samples.shape[-1]
    if not size:
        zeros = np.zeros((*samples.shape[:-1], 1))
        return zeros, zeros

    def shrunk(values: Array, variance: Array) -> Array:
        return values.sum(axis=-1, keepdims=True) / (size + 1 / variance)

    tamed = samples
    for _ in range(2):
        fitted = shrunk(tamed, variance)
        corner = HUBER * np.abs(samples - fitted).mean(axis=-1, keepdims=True)
        tamed = fitted + np.clip(samples - fitted, -corner, corner)
    errors = samples - (tamed.sum(axis=-1, keepdims=True) - tamed) / (size - 1 + 1 / variance)
    log_scales = np.zeros(())
    for _ in range(3):
        log_scales = shrunk(working_log_scale(errors, log_scales), level_variance)
    return shrunk(tamed, variance), log_scales


def _misfit(site: Moments, at: int, slopes: Array, used: Array) -> float:
    """How much larger the site's errors are about the network's slopes than about its own."""
    explained = slopes @ (2 * site.products[at, 0, used] - site.gram[np.ix_(used, used)] @ slopes)
    left, own = site.squares[at] - explained / site.patients, site.variances[at, 0]
    return float(np.sqrt(max(left / own, 1))) if own else 1.0
