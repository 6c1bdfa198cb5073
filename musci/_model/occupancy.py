"""The beds in use at a day's end: today's patients who stay, and arrivals who are still in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import expit, logit, roots_hermitenorm

from musci._base import Array

_NODES, _WEIGHTS = roots_hermitenorm(15)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_NEGLIGIBLE = 1e-10
_MOST_SHIFT = 3.0  # in log odds; a linear approximation says nothing of a larger error


@dataclass(frozen=True)
class Arrivals:
    """A quasi-Poisson fit to the daily admissions, with a rate for each weekday."""

    rates: Array  # from today's weekday on
    days: Array  # behind each rate
    dispersion: float

    @classmethod
    def of(cls, counts: Array) -> Arrivals:
        """``counts`` are of the days up to yesterday, of which there are at least seven."""
        weekday = np.arange(-len(counts), 0) % 7
        days = np.bincount(weekday)
        rates = np.bincount(weekday, counts) / days
        busy = rates[weekday] > 0
        pearson = ((counts - rates[weekday])[busy] ** 2 / rates[weekday][busy]).sum()
        freedom = busy.sum() - np.count_nonzero(rates)
        return cls(rates, days, max(pearson / freedom, 1.0) if freedom else 1.0)

    def still_in(self, chances: Array) -> tuple[float, float]:
        """The mean, and the variance beyond a Poisson's, of the arrivals who are in on some day.

        ``chances`` has an entry for today and each day up to that one: the chance that one of that
        day's admissions is yet to come, and will then be in.
        """
        weekday = np.arange(len(chances)) % 7
        rates, exposure = self.rates[weekday], np.bincount(weekday, chances, 7)
        of_days = (self.dispersion - 1) * rates @ chances**2
        of_rates = self.dispersion * (self.rates / self.days) @ exposure**2
        return float(rates @ chances), float(of_days + of_rates)


def distribution(staying: Array, mean: float, excess: float, error: float, slope: float) -> Array:
    """The chance of each number of beds, from none up.

    ``staying`` is each of today's patients' chance of being in. The arrivals who are in are
    negative binomial, with this ``mean`` and a variance of ``mean + excess``. The model's error is
    a normal shift in everyone's log odds of being in, which gives the expected total the standard
    deviation ``error``. A unit shift adds ``slope`` to the arrivals' mean.
    """
    size = min(error / (staying @ (1 - staying) + slope or 1.0), _MOST_SHIFT)
    # The chances already allow for that error, so their average must stay as it is.
    odds, shifts = logit(staying) * np.sqrt(1 + np.pi * size**2 / 8), size * _NODES[:, None]
    beds = np.ones((len(_NODES), 1))
    for chance in expit(odds + shifts).T[:, :, None]:  # the Poisson-binomial, at every node
        beds = np.hstack([beds * (1 - chance), 0 * chance]) + np.hstack([0 * chance, beds * chance])
    if mean <= 0:
        return _WEIGHTS @ beds
    factors = expit(logit(np.clip(1 - slope / mean, _NEGLIGIBLE, 1 - _NEGLIGIBLE)) + shifts)
    means, shape = mean * factors / (_WEIGHTS @ factors), mean**2 / max(excess, 1e-6 * mean)
    chances = shape / (shape + means + _NEGLIGIBLE)
    most = stats.nbinom.isf(_NEGLIGIBLE, shape, chances.min())
    new = stats.nbinom.pmf(np.arange(most + 1), shape, chances)
    return _WEIGHTS @ np.array([np.convolve(*pair) for pair in zip(beds, new, strict=True)])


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
