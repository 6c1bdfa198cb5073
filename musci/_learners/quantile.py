"""Many linear quantile regressions at once, by a primal-dual interior point method.

scipy's simplex solves the same programme, but its time grows much faster than the rows.
"""

from __future__ import annotations

import numpy as np

from musci._base import Array
from musci._learners.linear import Basis, gram_maker, solve

_MAX_STEPS = 60
_GAP = 1e-9


def fit_quantiles(X: Array, y: Array, rows: Array, levels: Array) -> Array:
    """Coefficients (models, 1 + columns) at ``levels`` (models,), on masks ``rows`` (models, rows).

    Solves the dual, max y'a over 0 <= a <= 1 with X'a = (1 - level) X'1, by Mehrotra's
    predictor-corrector steps. ``y`` is shared, or has a row for each model.
    """
    used = rows.any(axis=0)
    if not used.any():
        return np.zeros((len(rows), 1 + X.shape[1]))
    X, y, mask = X[used], y[..., used], rows[:, used].astype(float)
    basis = Basis.of(X)
    Z = basis.coordinates(X)
    centre, unit = y.mean(), y.std() or 1.0
    y = mask * (y - centre) / unit
    grams, identity = gram_maker(Z, len(mask)), np.eye(len(Z))

    def factor(weights: Array) -> Array:
        gram = grams(weights)
        return gram + identity * (1e-14 * gram[:, :1, :1] + 1e-9)

    coefficients = solve(factor(mask), y @ Z.T)
    residual = y - mask * (coefficients @ Z)
    a = np.broadcast_to(1 - levels[:, None], y.shape).copy()
    b = 1 - a
    # The residual's positive and negative parts, kept off zero.
    above, below = np.maximum(residual, 0) + 0.1, np.maximum(-residual, 0) + 0.1
    for _ in range(_MAX_STEPS):
        gap = _dot(a, below) + _dot(b, above)
        active = gap > _GAP * len(X)
        if not active.any():
            break
        below_rate, above_rate = below / a, above / b
        weight = 1 / (below_rate + above_rate)
        masked = mask * weight
        system = factor(masked)
        residual = above - below
        push_below: Array | float = 0.0
        push_above: Array | float = 0.0
        for corrected in (False, True):
            pull = residual + (push_below - push_above)
            step = solve(system, (masked * pull) @ Z.T)
            d_a = weight * pull - masked * (step @ Z)
            d_below = push_below - below - below_rate * d_a
            d_above = push_above - above + above_rate * d_a
            primal = _reach(-d_a / a, d_a / b) * active
            dual = _reach(-d_below / below, -d_above / above) * active
            if not corrected:
                reached = _dot(a + primal * d_a, below + dual * d_below)
                reached += _dot(b - primal * d_a, above + dual * d_above)
                aim = gap * (reached / gap) ** 3 / (2 * len(X))
                push_below, push_above = (aim - d_a * d_below) / a, (aim + d_a * d_above) / b
        a += primal * d_a
        b -= primal * d_a
        below += dual * d_below
        above += dual * d_above
        coefficients += dual * step
    coefficients = basis.restore(coefficients * unit)
    coefficients[:, 0] += centre
    return coefficients


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("bn,bn->b", left, right)[:, None]


def _reach(first: Array, second: Array) -> Array:
    """The longest step, at most one, that keeps both variables positive."""
    worst = np.maximum(first.max(axis=1), second.max(axis=1))[:, None]
    return 0.9995 / np.maximum(worst, 0.9995)
