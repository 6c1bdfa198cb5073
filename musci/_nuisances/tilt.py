"""The density ratio as an exponential tilt: the paper's omega(x) = exp(a + g'h(x)).

This is the only module that stiffens a tilt, which is to raise the penalty on its slopes g.
"""

from __future__ import annotations

import numpy as np

from musci._base import ROUNDING, Array
from musci._disclosure import MIN_CELL, thin
from musci._learners.linear import Basis, effective_size, linear_predictor

_MAX_STEPS = 50  # only a backstop: Newton's method needs a handful
_PENALTY_GROWTH = 8.0  # while the means are out of reach; steep, as every try is a whole fit
_CONVERGED = 1e-9  # Newton's decrement, which is twice what the loss can still fall
# After so many steps, weights on this share of the rows required will not recover.
_STEPS_BEFORE_GIVING_UP = 3
_HOPELESS_SHARE = 0.25
_STEP_LENGTHS = 0.5 ** np.arange(40)  # halved until the step is lost in rounding
_SUFFICIENT_DECREASE = 0.1  # Armijo's share of the fall that the gradient promises
# Multiples of the penalty to try while the weights would show a few patients. The steps are
# gentle, as each costs balance; by the last, little of the tilt is left to give up.
_STIFFNESSES = (1, 4, 16, 64, 256)


def fit_shareable_tilt(
    H: Array,
    means: Array,
    balanced: Array,
    shown: Array,
    penalty: float,
    min_cell: int,
    offset: Array | None = None,
    groups: Array | None = None,
) -> Array:
    """A tilt on the ``balanced`` columns, weakened until the means of those ``shown`` may leave.

    A weaker tilt is better than no answer. The weakest is returned even if it is still too thin.
    """
    log_ratio, base = np.zeros(1 + H.shape[1]), 0.0 if offset is None else offset
    for stiffness in _STIFFNESSES:
        log_ratio[np.r_[True, balanced]] = fit_tilt(
            H[:, balanced], means[balanced], stiffness * penalty, min_cell, offset
        )
        if not thin(normalised(base + linear_predictor(log_ratio, H)), H, shown, min_cell, groups):
            break
    return log_ratio


def fit_tilt(
    H: Array, means: Array, penalty: float, min_cell: int, offset: Array | None = None
) -> Array:
    """Coefficients whose log ratio, added to ``offset``, reweights the rows toward ``means``.

    Minimises log mean exp(offset + g'(h - means)) + penalty |g|^2 / 2 in whitened coordinates.
    Where the means are out of reach, the penalty grows until the weights rest on enough rows.
    """
    basis = Basis.of(H)
    Z = basis.coordinates(H)[1:] - ((means - basis.mean) @ basis.rotation)[:, None]
    base = np.zeros(len(H)) if offset is None else offset
    fewest = min(max(min_cell, min(MIN_CELL, len(H) / 2)), effective_size(normalised(base)))
    for _ in range(_MAX_STEPS):
        slopes = _newton(Z, base, penalty, fewest)
        if slopes is not None:
            break
        penalty *= _PENALTY_GROWTH
    else:
        slopes = np.zeros(len(Z))
    raw = basis.rotation @ slopes
    logits = base + H @ raw
    return np.r_[np.log(len(H)) - _log_total(logits), raw]


def normalised(logits: Array) -> Array:
    weights = np.exp(logits - logits.max())
    return weights / weights.sum()


def _log_total(logits: Array) -> float:
    top = logits.max()
    return float(top + np.log(np.exp(logits - top).sum()))


def _newton(Z: Array, base: Array, penalty: float, fewest: float) -> Array | None:
    """The minimiser, or None if its weights rest on fewer than ``fewest`` rows."""
    slopes, ridge = np.zeros(len(Z)), penalty * np.eye(len(Z))
    logits, loss = base, _log_total(base)
    for taken in range(_MAX_STEPS):
        weights = normalised(logits)
        mean = Z @ weights
        gradient = mean + penalty * slopes
        step = np.linalg.solve((Z * weights) @ Z.T - np.outer(mean, mean) + ridge, gradient)
        decrement = gradient @ step
        if decrement < _CONVERGED:
            slopes = slopes - step
            enough = effective_size(normalised(base + slopes @ Z)) >= fewest * (1 - ROUNDING)
            return slopes if enough else None
        if taken >= _STEPS_BEFORE_GIVING_UP and effective_size(weights) < _HOPELESS_SHARE * fewest:
            return None
        for length in _STEP_LENGTHS:
            trial = slopes - length * step
            logits = base + trial @ Z
            value = _log_total(logits) + penalty * (trial @ trial) / 2
            if value <= loss - _SUFFICIENT_DECREASE * length * decrement:
                break
        slopes, loss = trial, value
    return None
