"""Models of the residuals' scale and quantiles, as repeated least squares on a working response.

In that form they can be shrunk toward other sites' slopes just as the outcome model is.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from musci._base import Array
from musci._learners.linear import linear_predictor, masked_mean
from musci._learners.logistic import logistic
from musci._learners.resistant import SCALE_RANGE, working_log_scale

Regress = Callable[[Array], Array]

# Each fit starts from a consistent constant, so a few steps leave less error than sampling does.
_SCALE_STEPS = 3
_QUANTILE_STEPS = 2
# The density is measured between the levels this share of the tail to either side of the quantile:
# wide, for the sake of small samples, yet short of the sample's extreme.
_WINDOW = 0.8
# In an exponential tail, that window's length times the density, over the tail: log 9.
_WINDOW_LENGTH = np.log((1 + _WINDOW) / (1 - _WINDOW))
_LEAST_SPARSITY = 1.0  # tied errors would give none, and the quantile could not move
# The indicator is smoothed over this share of the tail's length. More would bias the quantile; with
# less, a small site's working response would rest on a row or two.
_BLUR = 0.35
_BLUR_ROWS = 500  # beyond so many rows, the blur shrinks at the usual rate of rows^(-1/3)


def fit_log_scale(
    X: Array, residuals: Array, typical: float, regress: Regress
) -> tuple[Array, Array]:
    """Coefficients of the log scale, and the working response that they were regressed on."""
    fitted = np.full_like(residuals, np.log(typical))
    for _ in range(_SCALE_STEPS):
        working = working_log_scale(residuals, fitted)
        coefficients = regress(working)
        fitted = log_scale(coefficients, X, typical)
    return coefficients, working


def log_scale(coefficients: Array, X: Array, typical: float) -> Array:
    limits = np.log([typical / SCALE_RANGE, typical * SCALE_RANGE])
    return np.clip(linear_predictor(coefficients, X), limits[0], limits[1])


def fit_smooth_quantile(
    X: Array, errors: Array, rows: Array, level: float, regress: Regress
) -> tuple[Array, Array]:
    """Coefficients of a quantile of standardised errors, and the working response.

    Each step regresses q + (mean B - B) / density, where B is a smoothed 1(error <= q).
    """
    tail = min(level, 1 - level)
    low, fitted, high = _quantiles(errors, rows, level + _WINDOW * tail * np.array([-1, 0, 1]))
    # One over the density at the quantile, exact for an exponential tail.
    sparsity = np.maximum((high - low) / (_WINDOW_LENGTH * tail), _LEAST_SPARSITY)
    blur = _BLUR * tail * sparsity * min(1.0, (_BLUR_ROWS / len(X)) ** (1 / 3))
    for _ in range(_QUANTILE_STEPS):
        below = logistic((fitted - errors) / blur)
        working = fitted + (masked_mean(below, rows) - below) * sparsity
        coefficients = regress(working)
        fitted = linear_predictor(coefficients, X)
        (shift,) = _quantiles(errors - fitted, rows, np.array([level]))
        coefficients[:, :1] += shift
        fitted += shift
    return coefficients, working


def blurred_quantile(errors: Array, level: float) -> float:
    """Harrell and Davis's quantile: a weighted mean of all the errors, and so no row's value."""
    from scipy.stats.mstats import hdquantiles  # slow to import

    return float(hdquantiles(errors, [level])[0])


def _quantiles(values: Array, rows: Array, levels: Array) -> Array:
    """(levels, models, 1): quantiles of each model's own rows."""
    ordered = np.sort(np.where(rows, values, values.max()), axis=1)
    last = np.maximum(rows.sum(axis=1) - 1, 0)
    position = np.clip(levels[:, None] * (last + 1) - 0.5, 0, last)
    below, model = position.astype(int), np.arange(len(rows))
    left, right = ordered[model, below], ordered[model, np.minimum(below + 1, last)]
    return (left + (position - below) * (right - left))[..., None]


def quantile_levels(alpha: float, side: str) -> list[float]:
    return {"both": [alpha / 2, 1 - alpha / 2], "lower": [alpha], "upper": [1 - alpha]}[side]
