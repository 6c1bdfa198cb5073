"""Many ridge logistic regressions at once: a GLM call for each fold and threshold is too slow."""

from __future__ import annotations

import numpy as np

from musci._base import TINY, Array
from musci._learners.linear import Basis, gram_maker, masked_mean, solve

MOST_SHRINKAGE = 0.9  # a tenth of each slope is kept even where the score test finds nothing
_MAX_STEPS = 100  # only a backstop: the damped steps converge long before
_LEAST_RATE = 1e-9  # stands for a class that never occurs, whose logit would be infinite
_JITTER = 1e-10  # lets a model with no rows be solved with the rest
_LARGEST_EXPONENT = 700  # exp overflows at 710
_TOLERANCE = 1e-4  # on the last step; Newton's next one would be about its square


def fit_logistic(
    X: Array,
    Y: Array,
    rows: Array,
    penalty: float | None = None,
    most_shrinkage: float = MOST_SHRINKAGE,
) -> Array:
    """Coefficients (models, 1 + columns) for 0/1 responses ``Y`` and masks ``rows`` (models, rows).

    Maximises sum [y log p + (1 - y) log(1 - p)] - penalty |b|^2 / 2, with logit p = a + b'z for
    whitened columns z. By default each model takes the empirical Bayes penalty
    of its score test, which keeps at least ``1 - most_shrinkage`` of each slope, fades as rows
    accumulate, and gives finite coefficients under separation.
    """
    basis = Basis.of(X)
    Z = basis.coordinates(X)
    size = len(Z)
    rows, Y = rows.astype(float), Y.astype(float)
    rate = np.clip(masked_mean(Y, rows), _LEAST_RATE, 1 - _LEAST_RATE)
    # With one class, the intercept is the answer.
    rows = rows * ((rate > _LEAST_RATE) & (rate < 1 - _LEAST_RATE))
    if penalty is None:
        information = np.maximum(rows.sum(axis=1) * (rate * (1 - rate))[:, 0], _LEAST_RATE)
        statistic = np.square((rows * (Y - rate)) @ Z[1:].T).sum(axis=1) / information
        signal = np.maximum(statistic / max(size - 1, 1) - 1, 1 / most_shrinkage - 1)
        penalties = information / signal
    else:
        penalties = np.full(len(rows), penalty)
    ridge = penalties[:, None] * np.r_[0.0, np.ones(size - 1)]
    curvature = (ridge + _JITTER)[:, :, None] * np.eye(size)
    grams = gram_maker(Z, len(rows))
    coefficients = np.zeros((len(rows), size))
    coefficients[:, :1] = np.log(rate / (1 - rate))
    for _ in range(_MAX_STEPS):
        fitted = logistic(coefficients @ Z)
        gradient = (rows * (Y - fitted)) @ Z.T - ridge * coefficients
        step = solve(grams(rows * fitted * (1 - fitted)) + curvature, gradient)
        # This damping never overshoots, since the logistic loss is self-concordant.
        reach = np.abs(step @ Z).max(axis=1, initial=TINY)
        coefficients += step * np.where(reach > 1, np.log1p(reach) / reach, 1)[:, None]
        if reach.max() < _TOLERANCE:
            break
    return basis.restore(coefficients)


def logistic(values: Array) -> Array:
    """The inverse logit; several times faster than scipy's on these arrays."""
    return 1 / (1 + np.exp(np.minimum(-values, _LARGEST_EXPONENT)))
