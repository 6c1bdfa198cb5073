"""What may be computed from a site's rows without singling anyone out."""

from __future__ import annotations

import numpy as np

from musci._base import Array

MIN_CELL = 11
# The share of a direction's variation that a small group must hold to count as singled out.
_ISOLATED = 0.98


def window_quantiles(values: Array, levels: Array, min_cell: int) -> Array:
    """Quantiles as means of neighbouring values, which leave out the two extremes if they can.

    The window is never narrower than ``MIN_CELL``, so a fit in memory and one between sites agree.
    """
    ordered = np.sort(values)
    width = max(min_cell, MIN_CELL)
    if len(ordered) >= width + 2:
        ordered = ordered[1:-1]
    width = min(width, len(ordered))
    centres = np.asarray(levels) * (len(ordered) - 1)
    starts = np.clip(np.round(centres - (width - 1) / 2).astype(int), 0, len(ordered) - width)
    return ordered[starts[:, None] + np.arange(width)].mean(axis=1)


def shown(count: int, min_cell: int) -> int | None:
    """A count, or None if it is too small to report."""
    return None if 0 < count < min_cell else int(count)


def varies_in_few(X: Array, min_cell: int) -> Array:
    """Which columns are constant but for fewer than ``min_cell`` rows."""
    if min_cell <= 1 or len(X) < min_cell:
        return np.full(X.shape[1], min_cell > 1)
    unusual = (np.quantile(X, 0.5, axis=0, method="lower") != X).sum(axis=0)
    return (unusual > 0) & (unusual < min_cell)


def safe_columns(X: Array, min_cell: int) -> Array:
    """Columns of which no combination picks out fewer than ``min_cell`` rows.

    That covers a rare reference level, ``I(age > 96) + I(age > 97)`` and a wild value.
    """
    keep = ~varies_in_few(X, min_cell)
    while min_cell > 1 and len(active := np.flatnonzero(keep & (np.ptp(X, axis=0) > 0))):
        standard = (X[:, active] - X[:, active].mean(axis=0)) / X[:, active].std(axis=0)
        left, singular, right = np.linalg.svd(standard, full_matrices=False)
        rank = singular > 1e-12 * singular[0]
        direction = _isolating_direction(left[:, rank], min_cell - 1)
        if direction is None:
            break
        loadings = np.abs(right[rank].T @ (direction / singular[rank]))
        keep[active[np.argmax(np.round(loadings / loadings.max(), 6))]] = False
    return keep


def _isolating_direction(basis: Array, size: int) -> Array | None:
    """A direction of an orthonormal basis that lies almost wholly on ``size`` rows."""
    rows = len(basis)
    basis = np.column_stack([np.full(rows, rows**-0.5), basis])
    leverage = np.square(basis).sum(axis=1)
    # Such a group has a member with high leverage, whose nearest rows are the others.
    suspects = np.flatnonzero(leverage >= _ISOLATED / size)
    for row in suspects[np.argsort(-leverage[suspects], kind="stable")]:
        group = np.argsort(-np.abs(basis @ basis[row]), kind="stable")[:size]
        _, singular, right = np.linalg.svd(basis[group], full_matrices=False)
        if singular[0] ** 2 > _ISOLATED:
            return right[0, 1:]
    return None


def safe_pairs(X: Array, terms: Array, min_cell: int) -> Array:
    """Which cross-products may leave: none between two terms whose cross-table has a small cell."""
    safe = np.ones((X.shape[1],) * 2, dtype=bool)
    if min_cell <= 1:
        return safe
    patterns = {}
    for term in np.unique(terms):
        marks = [mark for column in X.T[terms == term] if (mark := _marks(column)) is not None]
        if marks:
            patterns[term] = np.unique(np.column_stack(marks), axis=0, return_inverse=True)[1]
    for first, a in patterns.items():
        for second, b in patterns.items():
            if first < second:
                counts = np.unique(a * (b.max() + 1) + b, return_counts=True)[1]
                if counts.min() < min_cell:
                    safe[np.ix_(terms == first, terms == second)] = False
    return safe & safe.T


def _marks(column: Array) -> Array | None:
    """The rows that a dummy or sparse column picks out; None for a column that involves all."""
    values, counts = np.unique(column, return_counts=True)
    return column != values[counts.argmax()] if counts.max() >= len(column) / 2 else None
