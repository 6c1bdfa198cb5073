"""Sizes of errors that a wild outcome barely moves."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from musci._base import Array

SCALE_RANGE = 20.0  # the scale stays within this factor of the typical residual
_WILD = 5  # median sizes: 3.4 standard deviations of a normal error, so that little else is cut
_ROUNDING = 1e-10  # of the largest residual
_MOSTLY = 0.75  # with fewer residuals above rounding, the zeros would drag the median to nothing

# The scale solves mean log(1 + |e| / (2 scale)) = _LEVEL, which gives the mean absolute deviation
# of normal errors. One wild residual barely moves it, and a zero does no harm.
_NODES = 2000  # of the midpoint rule for those normal means
_HALVES = ndtri(0.5 + (np.arange(_NODES) + 0.5) / (2 * _NODES)) / np.sqrt(2 / np.pi) / 2
_LEVEL = np.log1p(_HALVES).mean()
_SLOPE = (_HALVES / (1 + _HALVES)).mean()
# For normal errors, the variance of the working log scale.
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
