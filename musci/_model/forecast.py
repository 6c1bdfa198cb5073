"""Intervals, quantiles, chances and means, also for stays that are going on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from musci._base import Array
from musci._model.knots import FEW_VALUES
from musci._nuisances.censoring import beyond
from musci._scores.distribution import Recalibration

if TYPE_CHECKING:
    from musci._model.distribution import Curves

# The normal scores at which a quantile function is averaged, and their weights.
_NODES = np.linspace(-3.5, 4.5, 33)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@dataclass(frozen=True)
class Forecast:
    """The calibrated distribution; for an unfinished stay, given the time so far."""

    curves: Curves
    recalibration: Recalibration
    so_far: Array | None = None  # on the formula's scale
    # If ``so_far`` counts nights, the share of the discharges after so many that are already past.
    gone: float | None = None

    def interval(self, alpha: Array | float, threshold: Array | float) -> Array:
        """With equal tails, which minimise the interval score. An infinite threshold opens it."""
        side, known = self.curves.model.side, np.isfinite(threshold)
        tail = np.asarray(alpha) / (2 if side == "both" else 1)
        lower = np.where(known & (side != "upper"), self._position(tail), -np.inf)
        upper = np.where(known & (side != "lower"), self._position(1 - tail), np.inf)
        return np.array([self.mean, self._outcome(lower, -1), self._outcome(upper, 1)])

    def quantile(self, level: float) -> Array:
        if min(level, 1 - level) < self.recalibration.least_tail * (1 - 1e-9):
            return self._outcome(np.inf if level >= 0.5 else -np.inf, 0)
        return self._outcome(self._position(level), -1 if level < 0.5 else 1)

    def modelled_quantile(self, level: float) -> Array:
        return self.curves.values(self._position(level))

    def above(self, value: float) -> Array:
        return self._chance_beyond(self._score_of(value))

    @property
    def hazard(self) -> Array:
        """The chance of a stay of just ``so_far`` nights, given so many or more."""
        assert self.so_far is not None
        more, at_least = (log_ndtr(-self._outlasting(self.so_far - less)) for less in (0, 1))
        return -np.expm1(more - at_least)

    @cached_property
    def mean(self) -> Array:
        """The lowest few values are summed exactly if they matter, and the rest by quadrature."""
        model = self.curves.model
        (low, high), step = (model.lattice.low, model.lattice.high), model.lattice.step
        if not model.spline.segments:
            return low + (high - low) * self.above(low)
        coarse = step and model.spline.knots[model.spline.anchor] - low < FEW_VALUES * step / 3
        short = step and high - low <= FEW_VALUES * step
        if not (coarse or short or self.curves.lift is not None):
            return self._mean_beyond(self._start, low)
        count = min(FEW_VALUES, (high - low) / step) if coarse or short else 0
        exact = low + step * sum(self.above(low + at * step) for at in range(round(count)))
        if short:
            return np.broadcast_to(exact, len(self.curves))
        reached = low + count * step
        score = self._score_of(reached)
        start = score if self._start is None else np.maximum(score, self._start)
        return exact + self._chance_beyond(score) * (self._mean_beyond(start, reached) - reached)

    def _mean_beyond(self, start: Array | None, low: float) -> Array:
        """Of the outcomes whose calibrated normal scores exceed ``start``."""
        total, lattice = np.zeros(len(self.curves)), self.curves.model.lattice
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            score = node if start is None else beyond(start, ndtr(node))
            values = self.curves.at(self.recalibration.of_score(score))
            total += weight * np.clip(values, low, lattice.high, out=values)
        return total

    def _score_of(self, value: float) -> Array:
        """The calibrated normal score of the chance of at most ``value``."""
        edge = self.curves.model.lattice.top(np.array(float(value)))
        return self.recalibration.score(self.curves.position(np.full(len(self.curves), edge)))

    def _chance_beyond(self, scores: Array) -> Array:
        log_chance = log_ndtr(-scores)
        if self._start is not None:
            log_chance = np.minimum(log_chance - log_ndtr(-self._start), 0)
        return np.exp(log_chance)

    @cached_property
    def _start(self) -> Array | None:
        """The calibrated normal score of the time so far."""
        if self.so_far is None:
            return None
        if self.gone is None:
            return self._outlasting(self.so_far)
        with np.errstate(divide="ignore"):
            left = log_ndtr(-self._outlasting(self.so_far - 1)) + np.log1p(-self.gone * self.hazard)
        return -ndtri_exp(left)

    def _outlasting(self, times: Array) -> Array:
        return self.recalibration.score(self.curves.cells(times, np.full(len(times), True))[0])

    def _position(self, level: Array | float) -> Array:
        scores = ndtri(level) if self._start is None else beyond(self._start, level)
        return self.recalibration.of_score(scores)

    def _outcome(self, positions: Array | float, lean: float) -> Array:
        """Beyond the follow-up, a lower end (``lean`` < 0) stops and any other is infinite."""
        model, values = self.curves.model, self.curves.at(positions)
        values = np.where(values > model.follow_up, model.follow_up if lean < 0 else np.inf, values)
        values = model.lattice.nearest(values, lean)
        if self.so_far is None:
            return values
        return np.maximum(values, model.transform.recorded(self.so_far))
