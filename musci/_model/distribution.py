"""The fitted model: a whole distribution of the outcome for each patient."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import log_expit, log_ndtr, ndtr, ndtri, ndtri_exp

from musci._base import TINY, Array
from musci._censoring import beyond
from musci._data.rows import Rows
from musci._data.scale import Scale
from musci._learners.predictors import Predictor
from musci._model.codes import CodeEffects
from musci._model.columns import Expansion
from musci._model.knots import FEW_VALUES
from musci._model.likelihood import MOST_LOG_SCALE, with_offsets
from musci._model.priors import LOGISTIC_VARIANCE
from musci._model.spline import Spline
from musci._scores.interface import Distribution, Recalibration
from musci._scores.lattice import Lattice

# The location's error joins the logistic's, whose variance is its squared scale over this.
BLUR = 1 / LOGISTIC_VARIANCE
_CACHED_VALUES = 16_384  # so many quantiles stay in the processor's cache
_CACHED_ROWS = 2048  # so many rows of B stay in the processor's cache
_FARTHEST = 1e6  # a residual; any finite outcome gets a finite one


@dataclass(frozen=True)
class Coefficients:
    h: Array  # its level and its rises; under a hurdle, those of g, and the log odds of the mass
    slopes: Array  # (3, columns of B): beta, gamma and delta
    covariance: Array  # of that level, those rises and beta


@dataclass(frozen=True)
class Columns:
    """B, from the design and the user's models: a learner's prediction, and a scale's log."""

    expansion: Expansion
    learner: Predictor | None = None
    scale: Predictor | None = None
    codes: CodeEffects | None = None  # with these, two columns of offsets follow the design

    def offsets(self, X: Array) -> Array | None:
        return X[:, -2:] if self.codes else None

    def extended(self, X: Array) -> Array:
        X = X[:, :-2] if self.codes else X
        extra = [] if self.learner is None else [self.learner(X)]
        extra += [] if self.scale is None else [np.log(self.scale(X))]
        return np.column_stack([X, *extra]) if extra else X


@dataclass(frozen=True)
class CumulativeModel(Distribution):
    """P(Y <= y | x) = expit((h(y) - B beta) / exp(B gamma)), but for a mass at the lowest y."""

    columns: Columns
    centre: Array  # of B
    spline: Spline
    coefficients: Coefficients
    lattice: Lattice
    knee: float  # above it the tail is exponential, which keeps the mean finite
    transform: Scale  # the formula's; it changes nothing, since h is estimated
    side: str
    follow_up: float = np.inf
    longest: float = np.inf
    pools_models = estimates_transform = equal_tails = True

    @property
    def two_valued(self) -> bool:
        return not self.spline.segments

    @property
    def gives_risks(self) -> bool:
        return (self.lattice.low, self.lattice.high, self.lattice.step) == (0, 1, 1)

    def band(self, X: Array) -> Curves:
        return self._curves(self.columns.extended(X), self.columns.offsets(X))

    def inputs(self, rows: Rows) -> Array:
        """What ``band`` takes for these rows, as if they were new."""
        codes = self.columns.codes
        return np.c_[rows.X, codes.offsets(rows.codes)] if codes and rows.codes else rows.X

    def learner_share(self, X: Array) -> float | None:
        if self.columns.learner is None:
            return None
        given, offsets = self.columns.extended(X), self.columns.offsets(X)
        location, at = self._curves(given, offsets).location, -1 - (self.columns.scale is not None)
        given[:, at] = given[:, at].mean()
        covariance = np.mean(
            (location - self._curves(given, offsets).location) * (location - location.mean())
        )
        return float(np.clip(covariance / location.var(), 0, 1)) if location.var() else 0.0

    def facts(self) -> dict[str, str]:
        if not self.spline.segments:
            return {"Model": "logistic regression"}
        words = f"cumulative probability model, with {len(self.spline.knots)} knots in the outcome"
        if len(self.coefficients.h) > len(self.spline.knots):
            words += f"; the chance of exactly {self.lattice.low:g} has slopes of its own"
        return {"Model": words}

    def curves_of(self, h: Array, predictors: Array, variances: Array) -> Curves:
        """From h's level and rises, which may have a row for each patient, and ``predictors``."""
        (location, log_scale, extra), size = predictors, len(self.spline.knots)
        heights, lift = self.spline.heights(h[..., :size]), None
        scale = np.exp(2 * np.clip(log_scale, -MOST_LOG_SCALE, MOST_LOG_SCALE))
        scale = np.sqrt(scale + BLUR * variances)
        if h.shape[-1] > size:
            lift = log_expit((location + extra - h[..., size]) / np.sqrt(1 + BLUR * variances))
        return Curves(self, heights, location, scale, lift)

    def predictors(self, extended: Array, offsets: Array | None) -> Array:
        """(4, rows): B beta, B gamma, B delta, and the variance of h(median) - B beta."""
        h, slopes = self.coefficients.h[: len(self.spline.knots)], self.coefficients.slopes
        covariance, predicted = self.coefficients.covariance, np.empty((4, len(extended)))
        heights, before = self.spline.heights(h), np.arange(len(h) - 1) < self.spline.anchor
        for start in range(0, len(extended), _CACHED_ROWS):
            rows = slice(start, start + _CACHED_ROWS)
            B = self.columns.expansion(extended[rows]).T
            B -= self.centre[:, None]
            predicted[:3, rows] = with_offsets(
                slopes @ B, None if offsets is None else offsets[rows]
            )
            climbed = np.clip((predicted[0, rows] - heights[:-1, None]) / h[1:, None], 0, 1)
            rates = np.vstack([-np.ones(B.shape[1]), before[:, None] - climbed, B])
            predicted[3, rows] = np.maximum(np.einsum("ij,ij->j", covariance @ rates, rates), 0)
        return predicted

    def _curves(self, extended: Array, offsets: Array | None) -> Curves:
        predicted = self.predictors(extended, offsets)
        return self.curves_of(self.coefficients.h, predicted[:3], predicted[3])


@dataclass(frozen=True)
class Curves:
    """P(Y > y) = exp(lift) expit((location - h(y)) / scale), for some rows."""

    model: CumulativeModel = field(repr=False)
    heights: Array  # of h at the knots; held-out rows have each their own
    location: Array
    scale: Array
    lift: Array | None  # under a hurdle, the log of the chance of passing it

    def __len__(self) -> int:
        return len(self.location)

    def take(self, rows: Array) -> Self:
        return replace(
            self,
            heights=self.heights if self.heights.ndim == 1 else self.heights[rows],
            location=self.location[rows],
            scale=self.scale[rows],
            lift=None if self.lift is None else self.lift[rows],
        )

    def residual(self, y: Array, before_jump: Array | bool = False) -> Array:
        """The normal score of the chance of an outcome up to each ``y``."""
        spline = self.model.spline
        h = spline.at(self.heights, spline.unbent(y, self.model.knee), before_jump)
        above = log_expit((self.location - h) / self.scale)
        if self.lift is not None:
            above = self.lift + np.where(
                y <= spline.knots[0] + self.model.lattice.step / 4, 0, above
            )
        residuals = np.minimum(-ndtri_exp(np.minimum(above, -TINY)), _FARTHEST)
        return np.where(np.isinf(y), y, residuals)

    def at(self, residuals: Array | float) -> Array:
        """The inverse of ``residual``: outcomes before they are rounded or held within limits."""
        above = log_ndtr(-np.asarray(residuals))
        above = above if self.lift is None else np.minimum(above - self.lift, 0)
        with np.errstate(divide="ignore"):
            h = self.location + self.scale * (np.log(-np.expm1(above)) - above)
        spline = self.model.spline
        values = spline.inverse(self.heights, h, self.model.knee)
        if self.lift is None:
            return values
        least = spline.knots[0] + self.model.lattice.step / 4
        return np.where(above < 0, np.maximum(values, least), -np.inf)

    def cells(self, y: Array, censored: Array | None) -> tuple[Array, Array]:
        return self.between(*self.model.lattice.cells(self.model.transform.recorded(y), censored))

    def between(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The residuals of each row's interval. One that is open above has passed its ``low``."""
        return self.residual(low, np.isfinite(high)), self.residual(high)

    def values(self, residuals: Array | float) -> Array:
        return self.model.lattice.nearest(self.at(residuals))

    def forecast(self, recalibration: Recalibration, so_far: Array | None = None) -> Forecast:
        return Forecast(self, recalibration, so_far)


# Intervals, quantiles, chances and means, also for stays that are going on.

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
        lower = np.where(known & (side != "upper"), self._residual(tail), -np.inf)
        upper = np.where(known & (side != "lower"), self._residual(1 - tail), np.inf)
        return np.array([self.mean, self._outcome(lower, -1), self._outcome(upper, 1)])

    def quantile(self, level: float) -> Array:
        if min(level, 1 - level) < self.recalibration.least_tail * (1 - 1e-9):
            return self._outcome(np.inf if level >= 0.5 else -np.inf, 0)
        return self._outcome(self._residual(level), -1 if level < 0.5 else 1)

    def modelled_quantile(self, level: float) -> Array:
        return self.curves.values(self._residual(level))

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
        together = max(_CACHED_VALUES // max(len(total), 1), 1)
        for at in (slice(first, first + together) for first in range(0, len(_NODES), together)):
            nodes = _NODES[at, None]
            scores = nodes if start is None else beyond(start, ndtr(nodes))
            values = self.curves.at(self.recalibration.of_score(scores))
            total += (_WEIGHTS[at, None] * np.clip(values, low, lattice.high, out=values)).sum(
                axis=0
            )
        return total

    def _score_of(self, value: float) -> Array:
        """The calibrated normal score of the chance of at most ``value``."""
        edge = self.curves.model.lattice.top(np.array(float(value)))
        return self.recalibration.score(self.curves.residual(np.full(len(self.curves), edge)))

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

    def _residual(self, level: Array | float) -> Array:
        scores = ndtri(level) if self._start is None else beyond(self._start, level)
        return self.recalibration.of_score(scores)

    def _outcome(self, residuals: Array | float, lean: float) -> Array:
        """Beyond the follow-up, a lower end (``lean`` < 0) stops and any other is infinite."""
        model, values = self.curves.model, self.curves.at(residuals)
        values = np.where(values > model.follow_up, model.follow_up if lean < 0 else np.inf, values)
        values = model.lattice.nearest(values, lean)
        if self.so_far is None:
            return values
        return np.maximum(values, model.transform.recorded(self.so_far))
