"""The distribution of the target's standardised errors."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from musci._base import Array
from musci._legacy.completion import Completed
from musci._legacy.distribution import NODES, increasing
from musci._legacy.prior import Prior

_TAIL_ROWS = 15.0  # the sources' quantile counts as so many of the target's rows beyond it
_CHANCE_MISFIT = 0.9  # Anderson and Darling's statistic is rarely above this if shapes agree
_SMOOTHING = 1.0  # in normal scores, over the cube root of the number of patients
_BLUR = 0.25  # of a typical residual
_LEVELS = ndtr(NODES)
_TAILS = np.minimum(_LEVELS, 1 - _LEVELS)
_CENTRAL = np.abs(NODES) <= 2


def own_shape(prior: Prior, errors: Array, whole: Completed) -> tuple[Array, float]:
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
