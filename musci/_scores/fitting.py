"""Cross-fit a score: an out-of-sample band for every observed row, and the model for new rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from musci._base import Array
from musci._learners.families import mean_limits
from musci._learners.folds import Folds
from musci._learners.least_squares import LeastSquares
from musci._learners.linear import Basis, linear_predictor, masked_mean
from musci._learners.predictors import Blend, Linear, Positive, Predictor, average
from musci._learners.resistant import SCALE_RANGE, typical_size
from musci._learners.supplied import fit_each, predict_each
from musci._scores import dispersion
from musci._scores.conformal import Band, ScoreModel, Yardstick, assemble
from musci._scores.custom import CustomBand, CustomModel, fit_custom
from musci._settings import Settings

# The error in taking the sources' standardised quantile for the target's: a variance for each row,
# from the target's own location and scale, and the least one for differences between sites.
_SHAPE_NOISE = 1.5
_SHAPE_HETEROGENEITY = 0.05


@dataclass(frozen=True)
class Borrowed:
    """The slopes of other sites, where there are any. Given to a fit, it turns shrinkage on."""

    location: Array | None = None
    scale: Array | None = None
    quantiles: Array | None = None  # a row of slopes for each level
    shape: Array | None = None  # their typical quantile at each level
    shape_variance: Array | None = None  # one row's share of a sample quantile's variance there
    rows: int = 0


@dataclass(frozen=True)
class Part:
    """One fitted function: its out-of-sample values, each fold's values, and the final folds."""

    held_out: Array
    by_fold: Array
    models: list[Predictor]


def fit_score(
    X: Array,
    y: Array,
    folds: Folds,
    settings: Settings,
    borrowed: Borrowed | None = None,
    basis: Basis | None = None,
) -> tuple[Band | CustomBand, ScoreModel | CustomModel]:
    if not isinstance(settings.score, str):
        return fit_custom(settings.score, X, y, folds)
    fitter = Fitter(X, folds, settings, borrowed, basis)
    location = fitter.location(y)
    residuals = y - location.by_fold
    scale, quantiles = None, None
    if settings.score != "asr":
        scale = fitter.scale(residuals)
        if settings.score == "cqr":
            quantiles = fitter.quantiles(residuals / scale.by_fold)
    band = assemble(
        location.held_out,
        scale.held_out if scale else None,
        [part.held_out for part in quantiles] if quantiles else None,
        settings.side,
    )
    yardsticks = [
        Yardstick(model, [part.models[at] for part in quantiles] if quantiles else None)
        for at, model in enumerate(scale.models if scale else [None])
    ]
    return band, ScoreModel(average(location.models), yardsticks, settings.side)


class Fitter:
    """Fits the parts of a score. All tuning uses a fold's own training rows."""

    def __init__(
        self,
        X: Array,
        folds: Folds,
        settings: Settings,
        borrowed: Borrowed | None,
        basis: Basis | None = None,
    ) -> None:
        self.X, self.folds, self.settings, self.borrowed = X, folds, settings, borrowed
        self.solver = LeastSquares(X, folds.train, basis)

    def location(self, y: Array) -> Part:
        if self.borrowed is None:
            linear = self._linear(self.solver.plain(y))
        else:
            linear = self._linear(self.solver.shrunk(y, self.borrowed.location))
        if self.settings.learner is None:
            return linear
        own = self._learned("learner", y)
        if self.borrowed is None or self.borrowed.location is None:
            return own
        if limits := mean_limits(self.settings.learner, y):
            # A family's mean is positive, and a line must not drag the blend below zero.
            line = Positive(average(linear.models), False, *limits)
            linear = Part(line.limit(linear.held_out), line.limit(linear.by_fold), [line])
        # Stack the user's learner with the borrowed linear fit, on out-of-sample predictions.
        gap, train = own.held_out - linear.held_out, self.folds.train
        size = np.maximum(masked_mean(gap * gap, train), 1e-300)
        share = np.clip(masked_mean(gap * (y - linear.held_out), train) / size, 0, 1)
        by_fold = linear.held_out + share * gap
        final = share[self.folds.final].mean()
        model = Blend([average(own.models), average(linear.models)], np.array([final, 1 - final]))
        return Part(self.folds.held_out(by_fold), by_fold, [model])

    def scale(self, residuals: Array) -> Part:
        typical = typical_size(residuals, self.folds.train)
        low, high = typical / SCALE_RANGE, typical * SCALE_RANGE
        if self.settings.scale is None:
            # Always shrunk: an overfitted scale makes some intervals absurdly wide.
            regress = partial(self.solver.shrunk, borrowed=(self.borrowed or Borrowed()).scale)
            inner = self._linear(dispersion.fit_log_scale(self.X, residuals, typical, regress)[0])
        else:
            inner = self._learned("scale", np.maximum(np.abs(residuals), low))
        models = [Positive(model, self.settings.scale is None, low, high) for model in inner.models]
        return Part(models[0].limit(inner.held_out), models[0].limit(inner.by_fold), [*models])

    def quantiles(self, errors: Array) -> list[Part]:
        levels = dispersion.quantile_levels(self.settings.alpha, self.settings.side)
        train, borrowed = self.folds.train, self.borrowed or Borrowed()
        parts = []
        for at, level in enumerate(levels):
            slopes = None if borrowed.quantiles is None else borrowed.quantiles[at]
            regress = partial(self.solver.shrunk, borrowed=slopes)
            fit, _ = dispersion.fit_smooth_quantile(self.X, errors, train, level, regress)
            if borrowed.shape is not None and borrowed.shape_variance is not None:
                own = masked_mean(linear_predictor(fit, self.X), train)
                gap, variance = borrowed.shape[at] - own, borrowed.shape_variance[at]
                # A long tail is better borrowed; a sharp edge is well seen in the site's own rows.
                noise = variance / self.solver.count
                doubt = _SHAPE_NOISE / self.solver.count + variance / borrowed.rows
                doubt = doubt + np.maximum(gap**2 - noise, _SHAPE_HETEROGENEITY)
                fit[:, :1] += gap * noise / (noise + doubt)
            parts.append(self._linear(fit))
        return parts

    def _linear(self, coefficients: Array) -> Part:
        by_fold = linear_predictor(coefficients, self.X)
        models: list[Predictor] = [Linear(fit) for fit in coefficients[self.folds.final]]
        return Part(self.folds.held_out(by_fold), by_fold, models)

    def _learned(self, role: str, response: Array) -> Part:
        models = fit_each(role, self.X, response, self.folds.train, self.settings)
        held_out = predict_each(role, models, self.X, self.folds.fold)
        # A flexible learner's training residuals are near zero, so later parts get held-out ones.
        by_fold = np.broadcast_to(held_out, self.folds.train.shape)
        return Part(held_out, by_fold, models[self.folds.final])
