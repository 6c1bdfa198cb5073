"""Scores that the user writes."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from musci._base import Array, MusciError
from musci._learners.folds import Folds


@runtime_checkable
class Score(Protocol):
    """What ``score=`` needs from an object of your own.

    ``X`` is the design without its intercept, and ``y`` is on the modelled scale. Each fold fits
    its own copy; a new row gets the average of the copies' intervals.

    Examples
    --------
    >>> import numpy as np
    >>> class AroundTheMedian:
    ...     def fit(self, X, y):
    ...         self.median = np.median(y)
    ...     def predict(self, X):
    ...         return np.full(len(X), self.median)
    ...     def score(self, X, y):
    ...         return np.abs(y - self.median)
    ...     def interval(self, X, threshold):
    ...         return self.predict(X) - threshold, self.predict(X) + threshold
    >>> isinstance(AroundTheMedian(), Score)
    True
    """

    def fit(self, X: Array, y: Array) -> Any:
        """Learn from rows with an observed outcome."""

    def predict(self, X: Array) -> Array:
        """A point prediction for each row."""

    def score(self, X: Array, y: Array) -> Array:
        """How badly each outcome conforms."""

    def interval(self, X: Array, threshold: float) -> tuple[Array, Array]:
        """The lower and upper ends of the outcomes whose score is at most ``threshold``."""


@dataclass(frozen=True)
class CustomModel:
    copies: list[Score]

    def score(self, X: Array, y: Array) -> Array:
        return np.mean([_checked(own.score(X, y), len(X)) for own in self.copies], axis=0)

    def band(self, X: Array) -> CustomBand:
        return CustomBand(self.copies, X, np.full((len(self.copies), len(X)), True))

    def relocated_score(self, X: Array, y: Array) -> Array:
        """Another site's scores, once its constant offset is taken out."""
        return self.score(X, y - np.mean(y - self.band(X).centre))


@dataclass(frozen=True)
class CustomBand:
    """Averages, for each row, the copies that ``uses`` marks."""

    copies: list[Score]
    X: Array
    uses: Array

    @property
    def centre(self) -> Array:
        return self._average([own.predict(self.X) for own in self.copies])

    def score(self, y: Array) -> Array:
        return self._average([_checked(own.score(self.X, y), len(y)) for own in self.copies])

    def interval(self, threshold: float) -> tuple[Array, Array, Array]:
        ends = [own.interval(self.X, threshold) for own in self.copies]
        lower, upper = (self._average([end[at] for end in ends]) for at in (0, 1))
        if not (lower <= upper).all():
            raise MusciError("Your score's interval() gave NaN, or a lower end above its upper.")
        return self.centre, lower, upper

    def _average(self, values: list[Array]) -> Array:
        return np.where(self.uses, values, 0.0).sum(axis=0) / self.uses.sum(axis=0)


def fit_custom(score: Score, X: Array, y: Array, folds: Folds) -> tuple[CustomBand, CustomModel]:
    copies = [copy.deepcopy(score) for _ in range(folds.count)]
    for own, rows in zip(copies, folds.train, strict=True):
        own.fit(X[rows], y[rows])
    held_out = folds.fold == np.arange(folds.count)[:, None]
    return CustomBand(copies, X, held_out), CustomModel(copies[folds.final])


def _checked(scores: Any, rows: int) -> Array:
    scores = np.asarray(scores, dtype=float)
    if scores.shape != (rows,) or not np.isfinite(scores).all():
        raise MusciError("Your score's score() must give one finite number for each row.")
    return scores
