"""The paper's federated weights."""

from __future__ import annotations

import numpy as np

from musci._base import TINY, Array, MusciError

# Candidate penalties, in units of the target's variance per squared standard error of discrepancy.
PENALTIES = np.array([0.0, 0.01, 0.1, 1.0])
_LEAST_VARIANCE = 1e-9  # of the mean; with none, a site would leave the weights undetermined
# Past these, in the same units, a source has no weight anyway, and the solver would lose precision.
_MOST_DISCREPANCY_SQUARED = 1e4
_MOST_VARIANCE = 1e6
_TIE = 1e-4  # losses this close differ by the solver's rounding, so the smaller penalty is taken


def federated_weights(squares: Array, discrepancies: Array) -> tuple[Array, Array]:
    """The sources' weights on the simplex, and with each capped at one over the number of sites.

    ``squares`` is (sites, folds), the target first: sums of squared influence terms. No row is at
    two sites, so the appendix's loss is a constant plus

        (1 - sum w)^2 V_0 + sum w_k^2 V_k + lambda sum w_k (r_k - r_0)^2.

    The penalty lambda minimises that loss, without its last term, on held-out folds.
    """
    count, folds = len(discrepancies), squares.shape[1]
    # A fixed order makes the solver's rounding independent of the sites' names.
    order = np.lexsort([discrepancies, squares[1:].sum(axis=1)])
    squares = squares[np.r_[0, order + 1]] + _LEAST_VARIANCE * squares.mean() + TINY
    squares = squares / squares[0].sum()
    total = squares.sum(axis=1)
    training = (total[:, None] - squares).T * folds / (folds - 1)
    variances = np.tile(np.vstack([training, total, total]), (len(PENALTIES), 1))
    caps = np.tile(np.r_[np.ones(folds + 1), 1 / (count + 1)], len(PENALTIES))
    gaps = np.minimum(discrepancies[order] ** 2, _MOST_DISCREPANCY_SQUARED)
    costs = np.outer(np.repeat(PENALTIES, folds + 2), gaps)
    solved = _solve(variances, costs, caps).reshape(len(PENALTIES), folds + 2, count)
    trial = solved[:, :folds]
    losses = (1 - trial.sum(axis=2)) ** 2 * squares[0] + (trial**2 * squares[1:].T).sum(axis=2)
    loss = losses.sum(axis=1)
    best = solved[np.argmax(loss <= loss.min() * (1 + _TIE))][:, np.argsort(order)]
    return best[folds], best[folds + 1]


def _solve(variances: Array, costs: Array, caps: Array) -> Array:
    """Every fold and penalty as one programme, because compiling costs more than solving."""
    import cvxpy as cp

    w = cp.Variable((len(costs), 1 + costs.shape[1]), nonneg=True)
    linear = np.column_stack([np.zeros(len(costs)), costs])
    limits = np.column_stack([np.ones(len(costs)), np.broadcast_to(caps[:, None], costs.shape)])
    roots = np.sqrt(np.minimum(variances, _MOST_VARIANCE))
    loss = cp.sum_squares(cp.multiply(roots, w)) + cp.sum(cp.multiply(linear, w))
    problem = cp.Problem(cp.Minimize(loss), [cp.sum(w, axis=1) == 1, w <= limits])
    problem.solve(solver=cp.CLARABEL)
    if w.value is None:
        raise MusciError(f"The weight programme is {problem.status}; try method='adaptive'.")
    solved = np.clip(w.value[:, 1:], 0, limits[:, 1:])
    return solved / np.maximum(solved.sum(axis=1, keepdims=True), 1)
