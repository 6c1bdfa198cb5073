"""Which rows train which model, and which model scores each row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from musci._base import Array
from musci._data.rows import Rows
from musci._patients import by_patient, renumbered
from musci._settings import Settings


@dataclass(frozen=True)
class Folds:
    """Row ``i`` is predicted by model ``fold[i]``, which did not train on it.

    Under a single split the second part is one more fold that nothing trains on. The first part
    is still cross-fitted, so that the conditional CDF learns from out-of-sample scores.
    """

    fold: Array
    count: int
    split: bool

    @classmethod
    def draw(cls, rows: Rows | Array, settings: Settings) -> Folds:
        """Folds of whole patients, balanced on whether they have an outcome.

        They do not depend on the site's name or position. For rows that are each a patient, it is
        enough to say which are observed.
        """
        observed = rows.observed if isinstance(rows, Rows) else rows
        if isinstance(rows, Rows) and rows.groups is not None:
            patients = cls.draw(by_patient(observed, rows.groups) > 0, settings)
            return patients.take(renumbered(rows.groups))
        fold = np.empty(len(observed), dtype=np.intp)
        for stream, group in enumerate((observed, ~observed)):
            size = int(group.sum())
            rank = np.random.default_rng([settings.random_state, stream]).permutation(size)
            first = size if settings.split is None else min(round(size * settings.split), size - 1)
            fold[group] = np.where(rank < max(first, 1), rank % settings.folds, settings.folds)
        split = settings.split is not None
        return cls(fold, settings.folds + split, split)

    @classmethod
    def none(cls, rows: int) -> Folds:
        """One model, which trains on every row that it predicts."""
        return cls(np.zeros(rows, dtype=np.intp), 1, False)

    def take(self, rows: Array) -> Folds:
        return Folds(self.fold[rows], self.count, self.split)

    @cached_property
    def train(self) -> Array:
        """One row of booleans for each model."""
        others = (self.fold != np.arange(self.count)[:, None]) | (self.count == 1)
        return others & ~self.calibrating if self.split else others

    @cached_property
    def calibrating(self) -> Array:
        """The rows that enter the estimating equation."""
        return self.fold == self.count - 1 if self.split else np.ones(len(self.fold), dtype=bool)

    @property
    def fitting(self) -> Array:
        """The rows that some model trains on."""
        return ~self.calibrating if self.split else self.calibrating

    @property
    def final(self) -> slice:
        """The models that score the calibrating rows; their average predicts new rows."""
        return slice(self.count - 1 if self.split else 0, self.count)

    def held_out(self, predictions: Array) -> Array:
        """From every model's predictions for every row, each row's out-of-sample one."""
        return predictions[self.fold, np.arange(len(self.fold))]
