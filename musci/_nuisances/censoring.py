"""Outcomes known only to lie in a range: unfinished stays, whole numbers and masses at zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from musci._base import Array
from musci._data.rows import Rows
from musci._learners.linear import Basis, effective_size
from musci._learners.resistant import NORMAL_VARIANCE, typical_size
from musci._learners.ridge import Ridge
from musci._patients import renumbered
from musci._scores.lattice import step_of
from musci._scores.power import KNEE, SHIFT, Power

DRAWS = 8  # values that stand for one range in calibration
_FITTING_DRAWS = 4  # and in a regression, which needs only their mean and spread
_STEPS = 20  # of the EM algorithm: each leaves about the share of the rows that is censored
# The normal counts as so many rows, which decides the shape where no outcome is known.
_PRIOR_ROWS = 3.0
_LEAST_MASS = 0.05  # a smaller share of the rows at zero is only the tail of the rest
_RIDGE_ROWS = 15.0  # the penalty of the working model, as rows that show no slope
_GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples fill the unit interval most evenly
_DIGITS = 6  # positions that agree this far are tied
_GRID = np.linspace(-7, 7, 141)
_GRID_LEVELS = ndtr(_GRID)


def spread_over(low: Array, high: Array, weights: Array, draws: int, steps: int = _STEPS) -> Array:
    """(rows, draws): evenly spaced quantiles of each row's range, on the scale of normal scores.

    They are quantiles of the distribution that they themselves make up, which is Turnbull's
    self-consistent estimate; for unfinished stays alone it is Kaplan and Meier's.
    """
    ranged = low < high
    if not ranged.any():
        return low[:, None]
    z = np.repeat(np.where(ranged, 0.0, low)[:, None], draws, axis=1)
    low, high = low[ranged, None], high[ranged, None]
    levels = (np.arange(draws) + staggered(low[:, 0], high[:, 0])[:, None]) / draws
    size = effective_size(weights)
    masses = np.repeat(weights / weights.sum() * size / draws, draws)
    cdf = _GRID_LEVELS
    for _ in range(steps + 1):
        start, end = np.interp(low, _GRID, cdf), np.interp(high, _GRID, cdf)
        z[ranged] = np.clip(np.interp(start + levels * (end - start), cdf, _GRID), low, high)
        order = np.argsort(z, axis=None, kind="stable")
        ranked = np.cumsum(masses[order]) - masses[order] / 2
        below = np.interp(_GRID, z.ravel()[order], ranked, 0, size)
        cdf = (below + _PRIOR_ROWS * _GRID_LEVELS) / (size + _PRIOR_ROWS)
    return z


def staggered(*keys: Array) -> Array:
    """A level for each row, evenly spread along ``keys``: equal ones would leave tails empty."""
    ranks = np.argsort(np.lexsort([key.round(_DIGITS) for key in keys[::-1]]))
    return (0.5 + _GOLDEN * ranks) % 1


def beyond(scores: Array, levels: Array | float) -> Array:
    """The normal's quantiles at ``levels``, given that it exceeds ``scores``."""
    return -ndtri_exp(log_ndtr(-scores) + np.log1p(-np.asarray(levels)))


@dataclass(frozen=True)
class Completed:
    """Observed rows as regressions take them: an unfinished stay stands as several whole ones."""

    rows: Array  # the row behind each entry; the first entries are the rows themselves
    y: Array
    weights: Array  # which sum to one for each patient
    units: Array | None  # each entry's patient, if any has several
    floor: Array  # booleans: the entries in a mass at the least possible outcome, usually zero
    edge: float  # the continuous outcome below which that is what is recorded


def complete(observed: Rows, training: Array | None = None) -> Completed:
    """Only the ``training`` rows, by default all, get weight or shape what is filled in."""
    count, y = len(observed.y), observed.y
    rows, weights, units = np.arange(count), np.ones(count), None
    if observed.groups is not None and count:
        units = renumbered(observed.groups)
        weights = 1 / np.bincount(units)[units]
    if training is not None:
        weights = weights * training
    floor, edge = _mass_at_floor(observed)
    if observed.censored is None or not weights[observed.censored].any():
        return Completed(rows, y, weights, units, floor, edge)
    cut = np.flatnonzero(observed.censored)
    whole = _whole_stays(observed, weights)[cut]
    y, rows = np.r_[y, whole[:, 1:].ravel()], np.r_[rows, np.repeat(cut, _FITTING_DRAWS - 1)]
    y[cut] = whole[:, 0]
    weights = (weights / np.where(observed.censored, _FITTING_DRAWS, 1))[rows]
    return Completed(rows, y, weights, rows if units is None else units[rows], floor[rows], edge)


def unfloored(
    ridge: Ridge, responses: Array, edges: Array, floor: Array, scales: Array | float = 1.0
) -> Array:
    """Responses with each row of the ``floor`` drawn from below its edge, as in a tobit model.

    Left as they are, such rows would all have the least residuals, and the model could not tell one
    patient's chance of a zero from another's.
    """
    if not floor.any():
        return responses
    latent, taught = responses.copy(), ridge.weights > 0
    first = ridge.fitted(responses)[0, floor]
    levels = staggered((first - first.mean()) / (responses[0].std() or 1.0))
    for _ in range(_STEPS):
        fitted = ridge.fitted(latent)
        sizes = [[typical_size(row, taught)] for row in (latent - fitted) / scales]
        spread = np.broadcast_to(np.sqrt(NORMAL_VARIANCE) * np.array(sizes) * scales, latent.shape)
        room = ((fitted - edges) / spread)[:, floor]
        latent[:, floor] = fitted[:, floor] - spread[:, floor] * beyond(room, levels)
    return latent


def _mass_at_floor(observed: Rows) -> tuple[Array, float]:
    y, low = observed.scale.recorded(observed.y), observed.scale.limits[0]
    least = max(low, 0.0) if (y >= 0).all() else low
    floor = (y == least) if observed.censored is None else (y == least) & ~observed.censored
    if not _LEAST_MASS * len(y) < floor.sum() < len(y):
        return np.full(len(y), False), 0.0
    # Half a step, unless the outcome is recorded too finely for there to be one.
    return floor, float(observed.scale.modelled(np.array(least + step_of(y) / 2)))


def _whole_stays(observed: Rows, weights: Array) -> Array:
    """From a log-normal regression fitted by EM, with the Kaplan-Meier curve of its residuals."""
    y, cut = observed.y, np.asarray(observed.censored)
    plain = observed.scale.transform is None and y.min() >= 0 and y.max() > 0
    power = Power(0.0, SHIFT * y.mean()) if plain else Power()
    # A stay that has outlasted a whole day t is at least t + 1, which rounds up from t + 1/2.
    half = step_of(observed.scale.recorded(y[~cut])) / 2
    so_far = observed.scale.modelled(observed.scale.reported(y) + half)
    known, total = power(np.where(cut, so_far, y)), weights.sum()
    Z = Basis.of(observed.X).coordinates(observed.X)
    ridge = _RIDGE_ROWS * np.diag(np.arange(len(Z)) > 0)
    gains = np.linalg.solve((Z * weights) @ Z.T + ridge, Z * weights)
    filled = np.repeat(known[:, None], DRAWS, axis=1)
    levels = (np.arange(DRAWS) + 0.5) / DRAWS
    for _ in range(_STEPS):
        fitted = gains @ filled.mean(axis=1) @ Z
        spread = np.sqrt(weights @ np.square(filled - fitted[:, None]).mean(axis=1) / total) or 1.0
        scores = (known - fitted) / spread
        filled[cut] = fitted[cut, None] + spread * beyond(scores[cut, None], levels)
    z = spread_over(scores, np.where(cut, np.inf, scores), weights, _FITTING_DRAWS)
    return power.inverse(fitted[:, None] + spread * z, KNEE * y.max())


def normal_scores(levels: Array) -> Array:
    return ndtri(np.clip(levels, 1e-12, 1 - 1e-12))
