"""Location and scale that a wild outcome barely moves, as ridge fits to working responses."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from musci._base import Array
from musci._learners.ridge import Ridge

HUBER = 2.0  # typical residuals, or 1.6 standard deviations: 97% efficient for normal errors
SCALE_RANGE = 20.0  # the scale stays within this factor of the typical residual
_STEPS = 3  # each fit starts from a consistent one, so a few leave less error than sampling does
_WILD = 5  # median sizes: 3.4 standard deviations of a normal error, so that little else is cut
_ROUNDING = 1e-10  # of the largest residual
_MOSTLY = 0.75  # with fewer residuals above rounding, the zeros would drag the median to nothing
_FEWEST_INSIDE = 0.5  # a smaller share inside Huber's corner would make a step overshoot

# The scale solves mean log(1 + |e| / (2 scale)) = _LEVEL, which gives the mean absolute deviation
# of normal errors. One wild residual barely moves it, and a zero does no harm.
_NODES = 2000  # of the midpoint rule for those normal means
_HALVES = ndtri(0.5 + (np.arange(_NODES) + 0.5) / (2 * _NODES)) / np.sqrt(2 / np.pi) / 2
_LEVEL = np.log1p(_HALVES).mean()
_SLOPE = (_HALVES / (1 + _HALVES)).mean()
# For normal errors, the variance of a residual over its scale, and of the working log scale.
NORMAL_VARIANCE = np.pi / 2
LOG_SCALE_VARIANCE = float(np.log1p(_HALVES).var() / _SLOPE**2)


def typical_size(residuals: Array, rows: Array) -> float:
    """A positive, outlier-resistant size of the residuals."""
    sizes = np.abs(residuals[rows])
    if not sizes.any():
        return 1.0
    # A row alone in its level is fitted exactly, and rounding decides whether that leaves 0.
    real = sizes > _ROUNDING * sizes.max()
    middle = np.median(sizes if real.mean() > _MOSTLY else sizes[real])
    return float(np.minimum(sizes, _WILD * middle).mean())


def working_log_scale(residuals: Array, log_scale: Array) -> Array:
    """log s + (log(1 + |e| / (2 s)) - level) / slope, whose mean is a better log s."""
    return log_scale + (np.log1p(np.abs(residuals) / 2 * np.exp(-log_scale)) - _LEVEL) / _SLOPE


def tamed(ridge: Ridge, responses: Array, scales: Array | float = 1.0) -> Array:
    """Huber's working responses: the fit, plus the clipped residual over the share not clipped.

    ``scales`` says how the rows' errors compare in size.
    """
    working, taught = responses, ridge.weights > 0
    for _ in range(_STEPS if taught.any() else 0):
        fitted = ridge.fitted(working)
        errors = (responses - fitted) / scales
        corner = HUBER * np.array([[typical_size(row, taught)] for row in errors])
        # Counted smoothly, so that a rounding error cannot move a row across the corner.
        inside = np.clip(1.5 - np.abs(errors[:, taught]) / corner, 0, 1).mean(1, keepdims=True)
        step = np.clip(errors, -corner, corner) / np.maximum(inside, _FEWEST_INSIDE)
        working = fitted + scales * step
    return working


def working_log_scales(ridge: Ridge, residuals: Array) -> Array:
    """For each row of ``residuals``, the response whose ridge fit is its log scale."""
    typical = np.log([[typical_size(row, ridge.weights > 0)] for row in residuals])
    working = working_log_scale(residuals, typical)
    for _ in range(_STEPS - 1):
        working = working_log_scale(residuals, within_range(ridge.fitted(working), typical))
    return working


def within_range(log_scale: Array, typical: Array | float) -> Array:
    return np.clip(log_scale, typical - np.log(SCALE_RANGE), typical + np.log(SCALE_RANGE))
