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
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, expit, logit, ndtr, stdtrit

from musci._base import Array
from musci._model.random_effects import variance_between
from musci._results.evaluation import wilson
from musci._results.performance import UPPER, Measure

FEWEST_SITES = 3  # for a prediction interval
_ATTENUATION = 0.346  # a logit-normal's mean is expit(mu / sqrt(1 + this * tau^2)), nearly
_SCALES: dict[str, tuple[Any, Any]] = {
    "identity": (float, np.asarray),
    "log": (np.log, np.exp),
    "logit": (logit, expit),
}
_LEVELS = (np.arange(50) + 0.5) / 50  # of the confidence distribution of tau^2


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
    # If the sites' rows show no variance at all, a trace of it keeps the weights finite.
    within = (np.average(variances * sizes, weights=sizes) or 1e-24) / sizes
    between = variance_between(y, within, count - 1)
    weights[usable] = 1 / (within + between)
    weights /= (total := weights.sum())
    mean = float(np.average(y, weights=weights[usable]))
    rate = {"identity": 1.0, "log": mean, "logit": mean * (1 - mean)}[scale]
    if rate < 1e-12:  # no site has an event, or a miss
        # With no event, the upper end for a ratio is inversely proportional to those expected.
        most = 1 / sum(1 / m.high for m in used)
        low, high = wilson(mean, sizes.sum()) if scale == "logit" else (0.0, most)
        return Overall(count, mean, low, high, scale=scale), weights
    link, back = _SCALES[scale]
    # Under Paule and Mandel's tau, this is Hartung and Knapp's error, not let below the usual one.
    reach = stdtrit(count - 1, UPPER) / np.sqrt(total) / rate
    ends = back(link(mean) + np.array([-reach, reach]))
    others = np.full(2, np.nan)
    if count >= FEWEST_SITES:
        first, last = back(_predicted(y, within, scale, link(mean), rate))
        others = np.array([min(first, ends[0]), max(last, ends[1])])  # no surer than the mean
    tau = np.sqrt(_on_scale(scale, link(mean), between / rate**2)[1])
    return Overall(count, mean, ends[0], ends[1], tau, others[0], others[1], scale), weights


def _on_scale(scale: str, centre: float, between: Any) -> tuple[Any, Any]:
    """The mean and variance of the sites' transformed figures, from the linearised ones."""
    if scale == "log":
        return centre - np.log1p(between) / 2, np.log1p(between)
    return centre * np.sqrt(1 + _ATTENUATION * between * (scale == "logit")), between


def _predicted(y: Array, within: Array, scale: str, centre: float, rate: float) -> Array:
    """Averaged over the confidence distribution of tau, after Nagashima, Noma and Furukawa (2019).

    An interval at the estimate alone is far too short where that is zero by chance.
    """
    between = np.array([variance_between(y, within, q) for q in chdtri(len(y) - 1, _LEVELS)])
    errors = 1 / (1 / (within + between[:, None])).sum(axis=1)
    means, variances = _on_scale(scale, centre, between / rate**2)
    spreads = np.sqrt(variances + _on_scale(scale, centre, errors / rate**2)[1])
    bracket = (means - 3 * spreads).min() - 1e-9, (means + 3 * spreads).max() + 1e-9

    def excess(value: float, level: float) -> float:
        return float(ndtr((value - means) / spreads).mean() - level)

    return np.array([brentq(excess, *bracket, (level,)) for level in (1 - UPPER, UPPER)])
