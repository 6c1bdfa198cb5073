"""Pool one measure of performance over the sites, by a random-effects meta-analysis.

The usual two-stage method takes the logit or log of each site's figure, and weights it by its own
variance. A site with no event or no miss has neither, and at a small site the weight follows the
figure, which biases the mean. So the transform is linearised at the pooled mean, as in marginal
quasi-likelihood, and a site's variance is a common one over its size. The linearisation is the
same for every site, so it can be applied last.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, stdtrit

from musci._base import Array
from musci._results.evaluation import wilson
from musci._results.performance import UPPER, Measure

FEWEST_SITES = 3  # for a prediction interval
_ATTENUATION = 0.346  # a logit-normal's mean is expit(mu / sqrt(1 + this * tau^2)), nearly


@dataclass(frozen=True)
class Overall:
    sites: int
    estimate: float = np.nan  # the mean over sites
    low: float = np.nan
    high: float = np.nan
    tau: float = np.nan  # the standard deviation between sites, on ``scale``
    prediction_low: float = np.nan
    prediction_high: float = np.nan
    scale: str = "identity"


def pool(measures: Sequence[Measure]) -> tuple[Overall, Array]:
    """With each site's weight, which is zero where its figure is not finite."""
    scale, usable = measures[0].scale, np.isfinite([m.estimate for m in measures])
    used, weights = [m for m, own in zip(measures, usable, strict=True) if own], usable * 1.0
    if (count := len(used)) < 2:
        own = [(m.estimate, m.low, m.high) for m in used] or [(np.nan, np.nan, np.nan)]
        return Overall(count, *own[0], scale=scale), weights
    y, variances, sizes = np.array([(m.estimate, m.variance, m.size) for m in used]).T
    within = np.average(variances * sizes, weights=sizes) / sizes
    between = _paule_mandel(y, within)
    weights[usable] = 1 / (within + between) if within.any() else 1.0
    mean = float(np.average(y, weights=weights[usable]))
    # Hartung and Knapp's variance, not let below the usual one, is this under Paule and Mandel's.
    error = 1 / weights.sum() if within.any() else between / count
    rate = {"identity": 1.0, "log": mean, "logit": mean * (1 - mean)}[scale]
    weights /= weights.sum()
    if rate < 1e-12:  # no site has an event, or a miss
        low, high = wilson(mean, sizes.sum()) if scale == "logit" else (0.0, np.nan)
        return Overall(count, mean, low, high, scale=scale), weights
    error, between = error / rate**2, between / rate**2
    if scale == "identity":
        centre, typical, back = mean, mean, np.asarray
    elif scale == "log":
        between, centre = np.log1p(between), np.log(mean)
        typical, back = centre - between / 2, np.exp
    else:
        centre, back = logit(mean), expit
        typical = centre * np.sqrt(1 + _ATTENUATION * between)
    sides = np.array([-1, 1])
    low, high = back(centre + sides * stdtrit(count - 1, UPPER) * np.sqrt(error))
    first, last = np.nan, np.nan
    if count >= FEWEST_SITES:
        first, last = back(typical + sides * stdtrit(count - 2, UPPER) * np.sqrt(between + error))
    return Overall(count, mean, low, high, np.sqrt(between), first, last, scale), weights


def _paule_mandel(y: Array, within: Array) -> float:
    from statsmodels.stats.meta_analysis import combine_effects  # slow to import

    if not within.any() or not np.ptp(y):
        return float(y.var(ddof=1))
    unit = within.mean()
    with np.errstate(all="ignore"):  # in figures that are not used
        found = combine_effects(y / np.sqrt(unit), within / unit, "pm", maxiter=200)
    return float(max(found.tau2, 0) * unit)
