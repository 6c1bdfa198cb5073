"""The beds in use at a day's end: today's patients who stay, and arrivals who are still in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import betainc, expit, kl_div, logit, roots_hermitenorm, softmax, xlogy

from musci._base import TINY, Array
from musci._model.distribution import Forecast

_NODES, _WEIGHTS = roots_hermitenorm(9)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
TAILS = 9  # equally likely hazards for the stays that outlast the record
_NEGLIGIBLE = 1e-10
_STEP = 1e-4  # of a standard error, for a derivative
_CHANGED = 14.0  # a deviance that a steady rate passes at some day in under 1% of records
_PRIOR_SIZE = 4.0  # admissions, as for the share of a day's discharges
_MOST_SHIFT = 3.0  # in log odds; a linear approximation says nothing of a larger error


@dataclass(frozen=True)
class Arrivals:
    """A quasi-Poisson fit to the daily admissions, with a rate for each weekday or one for all."""

    counts: Array  # of the days up to yesterday
    rates: Array  # from today's weekday on
    days: Array  # behind each rate
    dispersion: float

    @classmethod
    def of(cls, counts: Array) -> Arrivals:
        weekday = np.arange(-len(counts), 0) % (7 if len(counts) >= 14 else 1)
        days = np.bincount(weekday)
        rates = np.bincount(weekday, counts) / days
        busy = rates[weekday] > 0
        pearson = ((counts - rates[weekday])[busy] ** 2 / rates[weekday][busy]).sum()
        freedom = busy.sum() - np.count_nonzero(rates)
        return cls(counts, rates, days, max(pearson / freedom, 1.0) if freedom else 1.0)

    def change(self) -> int:
        """How many days ago the rate plainly changed, by the likelihood ratio, or else zero."""
        fitted = self.rates[np.arange(-len(self.counts), 0) % len(self.rates)]
        seen, due = np.cumsum(self.counts[::-1]), np.cumsum(fitted[::-1])
        due_before = np.maximum(due[-1] - due, _NEGLIGIBLE)
        deviance = 2 * (kl_div(seen, due) + kl_div(seen[-1] - seen, due_before))
        return int(deviance.argmax()) + 1 if deviance.max() > _CHANGED * self.dispersion else 0

    def to_come(self, seen: int, share: float) -> tuple[float, float]:
        """The posterior mean and variance of the share of today's admissions that is yet to come.

        The prior for the share that is past is a beta distribution with the mean ``share``.
        """
        edges, share = np.linspace(0, 1, 501), float(np.clip(share, 0.01, 0.99))
        prior = np.diff(betainc(_PRIOR_SIZE * share, _PRIOR_SIZE * (1 - share), edges))
        past = (edges[1:] + edges[:-1]) / 2
        fit = (xlogy(seen, past) - past * self.rates[0]) / self.dispersion
        posterior = softmax(xlogy(1, prior) + fit)
        return float(1 - posterior @ past), float(posterior @ (past - posterior @ past) ** 2)

    def total(self, today: Array, later: Array) -> Array:
        """For each day, the expected sum of something over all who arrive until its end.

        ``later`` has its mean for a patient who came 0, 1, ... days before. ``today`` has the same
        for today's admissions, among whom those on record count as zero.
        """
        rates = np.resize(self.rates, len(later))
        return rates[0] * today + np.convolve(np.r_[0, rates[1:]], later)[: len(later)]

    def excess(self, today: Array, later: Array) -> Array:
        """The variance of ``total`` beyond a Poisson's: the dispersion and the rates' error."""
        variances = (self.dispersion - 1) * self.total(today**2, later**2)
        for day in range(len(later)):
            weekday = np.arange(day + 1) % len(self.rates)
            exposure = np.bincount(weekday, np.r_[today[day], later[:day][::-1]], len(self.rates))
            variances[day] += self.dispersion * (self.rates / self.days) @ exposure**2
        return variances


def chances_beyond(forecast: Forecast, times: Array, events: int) -> Array:
    """(TAILS + errors, rows, days): each row's chance of outlasting each of its ``times``.

    Two errors are shared by all of a site's patients. Past the longest stays on record the hazard
    is extrapolated, so it gets a gamma factor that is worth so many ``events``: the first layers
    are the chances at its quantiles. The rest are their changes under each standard error of h.
    """
    rows, model = np.repeat(np.arange(len(times)), times.shape[1]), forecast.curves.model
    curves, edges = forecast.curves.take(rows), model.lattice.top(times.ravel())
    so_far = None if forecast.so_far is None else forecast.so_far[rows]

    def chances(shift: Array | float, edges: Array = edges) -> Array:
        shifted = replace(
            forecast, curves=replace(curves, heights=curves.heights + shift), so_far=so_far
        )
        scores = shifted.recalibration.score(shifted.curves.residual(edges))
        return shifted._chance_beyond(scores).reshape(times.shape)

    size = len(model.spline.knots)
    variances, axes = np.linalg.eigh(model.coefficients.covariance[:size, :size])
    shifts = model.spline.heights(_STEP * (axes * np.sqrt(np.maximum(variances, 0))).T)
    fitted = chances(0.0)
    reached = chances(0.0, np.minimum(edges, model.lattice.top(np.array(model.longest))))
    factors = stats.gamma.ppf((np.arange(TAILS) + 0.5) / TAILS, events, scale=1 / events)
    tails = reached * (fitted / np.maximum(reached, TINY)) ** factors[:, None, None]
    return np.array([*tails, *((chances(shift) - fitted) / _STEP for shift in shifts)])


def distribution(staying: Array, means: Array, excess: float, error: float, slope: float) -> Array:
    """The chance of each number of beds, from none up, averaged over some equally likely cases.

    ``staying`` is (cases, patients): the chance that each of today's is in. The arrivals who are
    in are negative binomial with these ``means``, and on average a variance larger by ``excess``.
    The model's error is a normal shift in everyone's log odds of being in, which gives the expected
    total the standard deviation ``error``. A unit shift adds ``slope`` to the arrivals' mean.
    """
    mean, weights = means.mean(), np.tile(_WEIGHTS, len(means)) / len(means)
    size = min(error / ((staying * (1 - staying)).sum(axis=1).mean() + slope or 1.0), _MOST_SHIFT)
    # The chances already allow for that error, so their average must stay as it is.
    odds, shifts = logit(staying) * np.sqrt(1 + np.pi * size**2 / 8), size * _NODES[:, None]
    beds = np.eye(1, staying.shape[1] + 1).repeat(len(weights), axis=0)
    for chance in expit(odds[:, None] + shifts).reshape(len(weights), -1).T[:, :, None]:
        beds += chance * (np.roll(beds, 1, axis=1) - beds)  # the Poisson-binomial, at every node
    if mean <= _NEGLIGIBLE:
        return weights @ beds
    factors = expit(logit(np.clip(1 - slope / mean, _NEGLIGIBLE, 1 - _NEGLIGIBLE)) + shifts[:, 0])
    means = np.outer(means, factors / (_WEIGHTS @ factors)).reshape(-1, 1)
    shape = mean**2 / max(excess, 1e-6 * mean)
    chances = shape / (shape + means + _NEGLIGIBLE)
    most = stats.nbinom.isf(_NEGLIGIBLE, shape, chances.min())
    new = stats.nbinom.pmf(np.arange(most + 1), shape, chances)
    return weights @ np.array([np.convolve(*pair) for pair in zip(beds, new, strict=True)])


def interval(chances: Array, alpha: float) -> tuple[int, int]:
    """The shortest run of counts that holds 1 - alpha, and of those the likeliest.

    Equal tails, each rounded outward to a whole bed, would hold much more in a small ward.
    """
    below = np.r_[0, np.cumsum(chances / chances.sum())]
    ends = np.searchsorted(below, below + 1 - alpha - 1e-12)
    starts = np.flatnonzero(ends < len(below))
    ends = ends[starts]
    best = np.lexsort([below[starts] - below[ends], ends - starts])[0]
    return int(starts[best]), int(ends[best]) - 1
