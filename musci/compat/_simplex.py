"""Quantile regression by the pivots of Barrodale and Roberts (1973), which ``rq`` uses.

With a binary covariate a whole face of solutions is often optimal, and scipy's solvers may end
at another of its vertices than R. Ties and rounding decide which one R reaches, so the order of
the rows, of the columns and of the arithmetic all matter here.
"""

from __future__ import annotations

import numpy as np

from musci._base import Array, MusciError

TOLERANCE = np.finfo(float).eps ** (2 / 3) / 2


class _Tableau:
    """A row for each basic variable, its value last; then a row of each column's marginal gain."""

    def __init__(self, design: Array, y: Array, level: float) -> None:
        signs = np.where(y < 0, -1.0, 1.0)[:, None]
        rows = np.column_stack([design, y])
        gains = (rows * signs * (signs < 0)).sum(axis=0) + rows.sum(axis=0) * level
        self.cells = np.vstack([rows * signs, gains])
        self.fixed = 0  # This many leading rows hold coefficients, and never leave again.

    @property
    def gains(self) -> Array:
        return self.cells[-1, :-1]

    def descend(self, column: int) -> int:
        """Pass the residuals that change sign while the loss still falls; pivot on the next."""
        cells = self.cells
        rows = self.fixed + np.flatnonzero(cells[self.fixed : -1, column] > TOLERANCE)
        distances = cells[rows, -1] / cells[rows, column]
        for last in reversed(range(len(rows))):
            nearest = distances[: last + 1].argmin()
            row = int(rows[nearest])
            if cells[-1, column] - cells[row, column] <= TOLERANCE:
                self._pivot(row, column)
                return row
            cells[-1] = cells[-1] - cells[row] / 2 - cells[row] / 2  # rounds as R does
            cells[row] *= -1
            rows[nearest], distances[nearest] = rows[last], distances[last]
        raise MusciError("A quantile regression is ill-conditioned. Rescale or drop covariates.")

    def _pivot(self, row: int, column: int) -> None:
        entering, pivot = self.cells[:, column].copy(), self.cells[row, column]
        leaving = self.cells[row] / pivot
        self.cells -= np.outer(entering, leaving)
        self.cells[row] = leaving
        self.cells[:, column] = -entering / pivot
        self.cells[row, column] = 1 / pivot


def quantile_vertex(design: Array, y: Array, level: float) -> tuple[Array, bool]:
    """The coefficients of a full-rank design, and whether an edge from them is just as good."""
    tableau = _Tableau(design, y, level)
    cells, size = tableau.cells, design.shape[1]
    entered: list[int] = []
    signs: list[int] = []
    # Bring the coefficients in one at a time, the most profitable first.
    while len(entered) < size:
        column = max(set(range(size)) - {*entered}, key=lambda j: (abs(tableau.gains[j]), -j))
        signs.append(-1 if tableau.gains[column] < 0 else 1)
        cells[:, column] *= signs[-1]
        row = tableau.descend(column)
        cells[[row, tableau.fixed]] = cells[[tableau.fixed, row]]
        tableau.fixed += 1
        entered.append(column)
    # Then exchange interpolated rows, each of which can be released to either side.
    for _ in range(100 * len(y)):
        gains = np.maximum(tableau.gains, -tableau.gains - 1)
        column = int(gains.argmax())
        if gains[column] <= TOLERANCE:
            beta = np.empty(size)
            beta[entered] = cells[:size, -1] * signs
            return beta, bool(gains[column] >= -TOLERANCE)
        if tableau.gains[column] <= 0:
            cells[:, column] *= -1
            cells[-1, column] -= 1
        tableau.descend(column)
    raise MusciError("A quantile regression did not converge. Drop near-duplicate covariates.")
