"""Summaries of rows that the target and the sources both send."""

from __future__ import annotations

from functools import partial

import numpy as np

from musci._base import Array
from musci._data.rows import Rows
from musci._disclosure import inner_level, safe_columns, safe_pairs
from musci._learners.least_squares import LeastSquares
from musci._learners.linear import linear_predictor
from musci._learners.resistant import typical_size
from musci._patients import patients_in, rows_for
from musci._scores import dispersion
from musci._settings import Settings
from musci._sites.messages import Means, Slopes


def means_of(H: Array, min_cell: int, groups: Array | None = None) -> Means:
    usable = safe_columns(H, min_cell, groups)
    return Means(np.where(usable, H.mean(axis=0), 0.0), usable)


def slopes_of(observed: Rows, settings: Settings) -> Slopes:
    """Unshrunk regressions on all of a site's observed rows, for other sites to shrink toward."""
    usable = safe_columns(observed.X, settings.min_cell, observed.groups)
    cell = rows_for(settings.min_cell, observed.groups)
    X = observed.X if usable.all() else np.where(usable, observed.X, 0.0)
    rows = np.ones((1, len(X)), dtype=bool)
    solver = LeastSquares(X, rows)
    regress = partial(solver.shrunk, borrowed=None)
    patients = patients_in(observed.observed, observed.groups)
    responses, shape = [observed.y[None]], []
    if settings.score in ("local_asr", "cqr"):
        residuals = observed.y - linear_predictor(regress(observed.y), X)
        typical = typical_size(residuals, rows)
        fit, working = dispersion.fit_log_scale(X, residuals, typical, regress)
        responses.append(working)
        if settings.score == "cqr":
            errors = residuals / np.exp(dispersion.log_scale(fit, X, typical))
            for level in dispersion.quantile_levels(settings.alpha, settings.side):
                responses.append(dispersion.fit_smooth_quantile(X, errors, rows, level, regress)[1])
                shown = inner_level(level, patients, settings.min_cell)
                shape.append(dispersion.blurred_quantile(errors[0], shown))
    response = np.vstack(responses)
    fits = solver.plain(response)
    spare = len(X) - 1 - solver.identified.sum()
    if spare >= 3:
        variances = np.square(response - linear_predictor(fits, X)).sum(axis=1) / spare
    else:
        variances = response.var(axis=1)
    # Centring leaves rounding noise in a constant column, which would pass for information.
    centred = np.where(solver.basis.rotation.any(axis=1), X - X.mean(axis=0), 0.0)
    safe = safe_pairs(X, observed.terms, cell) & np.outer(usable, usable)
    gram, slopes = np.where(safe, centred.T @ centred, 0.0), np.where(usable, fits[:, 1:], 0.0)
    return Slopes(len(X), gram, slopes, variances, np.array(shape), ~safe)
