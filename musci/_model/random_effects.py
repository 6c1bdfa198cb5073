"""Random-effects meta-analysis of one number, from each site's estimate and standard error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from musci._base import Array

_GRID = np.geomspace(1e-4, 30, 200)  # of tau, over its prior's scale


@dataclass(frozen=True)
class Pooled:
    mean: float
    se: float  # for Student's t, with one degree of freedom fewer than there are sites
    tau: float  # the standard deviation between sites
    i2: float


def pooled(estimates: Array, errors: Array) -> Pooled:
    """With Paule and Mandel's tau, and Hartung and Knapp's error. NaN marks a site with none.

    That tau makes their factor one, and where tau is zero the factor is held at one.
    """
    y, v = estimates[~np.isnan(errors)], errors[~np.isnan(errors)] ** 2
    if len(y) < 2:
        only, variance = (y[0], v[0]) if len(y) else (np.nan, np.nan)
        return Pooled(float(only), float(variance**0.5), np.nan, np.nan)

    between, usual = variance_between(y, v, len(y) - 1), len(y) - 1
    weights, q = 1 / (v + between), max(_cochran_q(y, v), usual)
    mean = float(np.average(y, weights=weights))
    return Pooled(mean, float(weights.sum() ** -0.5), between**0.5, 1 - usual / q)


def variance_between(y: Array, within: Array, q: float) -> float:
    """The variance between sites at which the generalised Q is ``q``, or else zero."""
    if not (most := 2 * len(y) * y.var() / q) or _cochran_q(y, within) <= q:
        return 0.0
    return float(brentq(lambda v: _cochran_q(y, within + v) - q, 0, most, xtol=1e-14 * most))


def _cochran_q(y: Array, variances: Array) -> float:
    return float((y - np.average(y, weights=1 / variances)) ** 2 @ (1 / variances))


def shrunk(estimates: Array, errors: Array, own: int | None, scale: float) -> tuple[float, float]:
    """The posterior mean and standard deviation at the site ``own``, or else at a new site.

    To take tau as known would make the interval too short, so it is integrated out, under a
    half-normal prior of this ``scale``.
    """
    known = ~np.isnan(errors)
    if not known.any():
        return np.nan, np.nan
    between = (scale * _GRID) ** 2
    y, weights = estimates[known], 1 / (errors[known] ** 2 + between[:, None])
    total = weights.sum(axis=1)
    means = weights @ y / total
    deviance = (weights * (y - means[:, None]) ** 2 - np.log(weights)).sum(axis=1) + np.log(total)
    chances = softmax(np.log(_GRID) - (deviance + _GRID**2) / 2)
    variances = between + 1 / total
    if own is not None and known[own]:
        kept = between / (between + errors[own] ** 2)
        means = means + kept * (estimates[own] - means)
        variances = kept * errors[own] ** 2 + (1 - kept) ** 2 / total
    mean = float(chances @ means)
    return mean, float(np.sqrt(chances @ (variances + (means - mean) ** 2)))
