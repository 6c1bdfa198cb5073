"""The unpenalised fits: SuperLearner's simplest wrappers, and ``rq``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
from scipy.special import expit, logit, xlogy

from musci._base import Array, MusciError, tell
from musci.compat._simplex import quantile_vertex

EPSILON = np.finfo(float).eps


def with_intercept(X: Array) -> Array:
    return np.column_stack([np.ones(len(X)), X])


def _with_products(X: Array) -> Array:
    return np.column_stack([with_intercept(X), *(a * b for a, b in combinations(X.T, 2))])


# Each of these wrappers is a logistic regression on some design.
DESIGNS: dict[str, Callable[[Array], Array]] = {
    "SL.glm": with_intercept,
    "SL.glm.interaction": _with_products,
    "SL.mean": lambda X: np.ones((len(X), 1)),
}


def _triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def independent_columns(design: Array, tolerance: float) -> list[int]:
    """The columns R keeps: those that the columns to their left do not explain."""
    kept: list[int] = []
    for j, column in enumerate(design.T):
        if len(kept) < len(design):
            rest = _triangle(design[:, [*kept, j]])[-1, -1]
            if abs(rest) > tolerance * np.linalg.norm(column):
                kept.append(j)
    return kept


def _probability(link: Array) -> Array:
    return np.where(abs(link) > 30, np.where(link > 0, 1 - EPSILON, EPSILON), expit(link))


def fit_glm(design: Array, y: Array) -> Array:
    """Logistic coefficients from ``glm``'s start, stopping rule and limit of 25 steps.

    High thresholds separate the rows, so that no maximum exists and those three things
    decide the answer.
    """
    fitted = (y + 0.5) / 2
    link, deviance = logit(fitted), np.inf
    for _ in range(25):
        root = np.sqrt(fitted * (1 - fitted))
        response = link * root + (y - fitted) / root
        triangle = _triangle(np.column_stack([design * root[:, None], response]))
        size = design.shape[1]
        beta = np.linalg.solve(triangle[:size, :size], triangle[:size, size])
        link = design @ beta
        fitted = _probability(link)
        before, deviance = deviance, -2 * (xlogy(y, fitted) + xlogy(1 - y, 1 - fitted)).sum()
        if abs(deviance - before) < 1e-8 * (deviance + 0.1):
            break
    return beta


def _predict(design: Array, y: Array, new: Array) -> Array:
    if design.shape[1] == 1:  # A mean is exact, where a fit would stop within 1e-8 of it.
        return np.full(len(new), y.mean())
    return _probability(new @ fit_glm(design, y))


class Library:
    """Each learner's own probabilities on ``new``; R never combines them."""

    def __init__(self, names: Sequence[str], X: Array, new: Array) -> None:
        self._designs = []
        for name in names:
            design = DESIGNS[name](X)
            kept = independent_columns(design, 1e-11)
            self._designs.append((design[:, kept], DESIGNS[name](new)[:, kept]))
        self._answers: dict[bytes, Array] = {}

    def predict(self, event: Array) -> Array:
        """Fit to a Boolean outcome, and return a row of probabilities for each learner."""
        key = event.tobytes()  # A root search keeps returning to the same outcome.
        if key not in self._answers:
            y = event.astype(float)
            self._answers[key] = np.array(
                [_predict(design, y, new) for design, new in self._designs]
            )
        return self._answers[key]


def fit_rq(X: Array, y: Array, level: float, where: str) -> Array:
    """The coefficients that ``rq`` returns, intercept first."""
    design = with_intercept(X)
    size = design.shape[1]
    if len(independent_columns(design, 1e-7)) < size:
        raise MusciError(
            f"The covariates are collinear or constant among the observed rows of {where}, which "
            "R's rq() refuses. Drop the redundant covariate, or use musci.MuSCI."
        )
    beta, tied = quantile_vertex(design, y, level)
    if tied:
        tell(
            f"The {level:g} quantile regression for {where} may have several solutions. Rounding "
            "decides among them, so R on another machine may choose another.",
        )
    return beta
