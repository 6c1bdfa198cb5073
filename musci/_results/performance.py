"""A site's measures of performance, each with its uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit, stdtrit

from musci._base import TINY, Array
from musci._learners.linear import effective_size
from musci._patients import by_patient
from musci._results import risks
from musci._results.cross_validation import RIVALS, Judged
from musci._results.evaluation import interval_score, wilson

UPPER = 0.975  # the level of the upper end of a 95% interval
_SUREST = 1e-15  # as in evaluate()


@dataclass(frozen=True)
class Measure:
    """A figure with its 95% confidence interval, and what a meta-analysis needs of it."""

    estimate: float
    low: float = np.nan
    high: float = np.nan
    variance: float = np.nan
    size: float = np.nan  # the variance is about inversely proportional to this
    scale: str = "identity"  # or "log" or "logit"


def measures(site: Judged, of_risks: bool, signed: bool) -> dict[str, Measure]:
    """``signed``: the outcome can be negative, so that a ratio of means has no meaning."""
    sample, y, (centre, lower, upper) = _Sample(site), site.y, site.predicted["model"][:, :, None]
    scores = {who: _scores(site, ends, of_risks) for who, ends in site.predicted.items()}
    score, found = "log_loss" if of_risks else "interval_score", {}
    least = partial(_least_variance, site, of_risks, sample.size)
    for name, scale in {"coverage": "logit", "interval_score": "log", "log_loss": "log"}.items():
        if name in scores["model"]:
            floor = least() if name == "log_loss" else 0.0
            found[name] = sample.mean(scores["model"][name], scale, floor)
            found |= {f"{name}_{who}": Measure(scores[who][name].mean()) for who in RIVALS}
    for who in RIVALS:
        with np.errstate(invalid="ignore"):  # both may be infinite
            gaps = scores["model"][score] - scores[who][score]
            found[f"difference_{who}"] = sample.mean(gaps, least=least(who))
    if not of_risks:
        found["width"] = Measure((upper - lower).mean())
        tails = {"below": (y < lower, "upper"), "above": (y > upper, "lower")}
        for name, (missed, open_if) in tails.items():
            if site.description.side != open_if:
                found[name] = sample.mean(missed, "logit")
    if site.description.score == "distribution":  # or else the prediction is no mean
        found |= {"observed": Measure(y.mean()), "expected": Measure(centre.mean())}
        if signed:
            found["observed_minus_expected"] = sample.mean(y - centre)
        else:
            found["observed_over_expected"] = sample.ratio(y, centre, of_risks)
    if of_risks:
        share = sample.size / len(y)
        found["auc"] = auc(y[:, 0], centre[:, 0], share, site.folds)
        found["calibration_slope"] = calibration_slope(y[:, 0], centre[:, 0], share, site.folds)
    return found


def _scores(site: Judged, predicted: Array, of_risks: bool) -> dict[str, Array]:
    y, (centre, lower, upper), call = site.y, predicted[:, :, None], site.description
    miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    found = {
        "coverage": np.where(np.isnan(miss), np.nan, miss == 0),
        "interval_score": interval_score(y, lower, upper, miss, call.alpha, call.side),
    }
    if of_risks:
        found["log_loss"] = -np.log(np.maximum(np.where(y == 1, centre, 1 - centre), _SUREST))
    return found


def _least_variance(site: Judged, of_risks: bool, size: float, rival: str | None = None) -> float:
    """Of a mean score, or of its difference from a rival's, if the rows show no event or miss.

    For risks it is the variance were they right. For intervals it is that of one miss at each
    end, or else the narrower of two would seem sure to be the better.
    """
    ours, theirs, call = site.predicted["model"], site.predicted[rival or "model"], site.description
    if of_risks:
        odds = _log_odds(ours[0]) - (_log_odds(theirs[0]) if rival else 0)
        return float(np.mean(ours[0] * (1 - ours[0]) * odds**2) / size)
    ends = {"both": [1, 2], "lower": [1], "upper": [2]}[call.side]
    penalties = (ours[ends] - theirs[ends]) * len(ends) / call.alpha
    return float(np.square(penalties).mean(axis=1).sum() / size**2)


class _Sample:
    """Means over a site's rows, whose errors count patients, and only the finished stays."""

    def __init__(self, site: Judged) -> None:
        self._patients, self._finished = site.patients, site.finished
        self.size = effective_size(np.ones(len(site.y)), site.patients) * site.finished

    def mean(self, values: Array, scale: str = "identity", least: float = 0.0) -> Measure:
        """``values`` is (rows, draws). The interval has at least the variance ``least``."""
        if not np.isfinite(mean := float(values.mean())):
            return Measure(mean, scale=scale)
        variance = self._variance(values - mean)
        if scale == "logit":
            ends = wilson(mean, self.size)
        else:
            ends = self._ends(mean, max(variance, least), scale)
        return Measure(mean, *ends, variance, self.size, scale)

    def ratio(self, y: Array, expected: Array, of_risks: bool) -> Measure:
        if not (mean := float(expected.mean())) > 0:
            return Measure(np.nan, scale="log")
        ratio = float(y.mean()) / mean
        variance = self._variance((y - ratio * expected) / mean)
        if not of_risks:
            return Measure(ratio, *self._ends(ratio, variance, "log"), variance, self.size, "log")
        low, high = wilson(float(y.mean()), self.size)
        return Measure(ratio, low / mean, high / mean, variance, self.size * mean, "log")

    def _variance(self, errors: Array) -> float:
        """The sandwich estimate, with what the draws of an unfinished stay leave unknown."""
        totals = by_patient(errors.mean(axis=1), self._patients)
        squares = totals @ totals / (1 - 1 / len(totals)) + errors.var(axis=1).sum()
        return float(squares / len(errors) ** 2 / self._finished)

    def _ends(self, mean: float, variance: float, scale: str) -> tuple[float, float]:
        reach = stdtrit(max(self.size - 1, 1), UPPER) * np.sqrt(variance)
        if scale == "identity":
            return mean - reach, mean + reach
        factor = np.exp(reach / max(mean, TINY))
        return (mean / factor, mean * factor) if mean else (0.0, np.nan)


def auc(y: Array, risk: Array, share: float = 1.0, folds: Array | None = None) -> Measure:
    """The variance is Mann and Whitney's, times 4 A (1 - A) so that it shrinks toward the ends.

    ``share`` is the effective number of patients for each row. Only patients of one fold are
    compared: a fold with many events leaves few to its fit, whose risks are then all lower.
    """
    parts = [np.full(len(y), True)] if folds is None else [folds == at for at in np.unique(folds)]
    if not (parts := [own for own in parts if np.ptp(y[own])]):
        return Measure(np.nan, scale="logit")
    areas = [risks.measures(y[own], risk[own], np.ones(own.sum()))["auc"] for own in parts]
    sizes = [3 * y[own].sum() * (1 - y[own]).sum() / (own.sum() + 1) for own in parts]
    area, size = float(np.average(areas, weights=sizes)), share * sum(sizes)
    return Measure(area, *wilson(area, size), area * (1 - area) / size, size, "logit")


def calibration_slope(
    y: Array, risk: Array, share: float = 1.0, folds: Array | None = None
) -> Measure:
    """By Firth's logistic regression on the log odds, which is finite even with one event."""
    odds = _log_odds(risk)
    if folds is not None:  # for the same reason as in the AUC
        odds = odds - (np.bincount(folds, odds) / np.maximum(np.bincount(folds), 1))[folds]
    if not np.ptp(y) or (spread := odds.std()) < 1e-6:
        return Measure(np.nan)
    X = np.column_stack([np.ones(len(y)), (odds - odds.mean()) / spread])

    def information(theta: Array) -> Array:
        return (X.T * expit(X @ theta) * expit(-X @ theta)) @ X

    def loss(theta: Array) -> float:
        deviance = np.logaddexp(0, X @ theta).sum() - y @ X @ theta
        return float(deviance - np.linalg.slogdet(information(theta))[1] / 2)

    theta = minimize(loss, [logit(y.mean()), 0.0]).x
    slope, variance = theta[1] / spread, np.linalg.inv(information(theta))[1, 1] / spread**2 / share
    reach = stdtrit(np.inf, UPPER) * np.sqrt(variance)
    size = share * len(y) * y.var() * spread**2
    return Measure(slope, slope - reach, slope + reach, variance, size)


def _log_odds(risk: Array) -> Array:
    return logit(np.clip(risk, _SUREST, 1 - _SUREST))
