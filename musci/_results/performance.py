"""A validation's measures of performance: at each site, and over all of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize
from scipy.special import chdtri, expit, logit, ndtr, stdtrit

from musci._base import TINY, Array
from musci._data import table
from musci._learners.linear import effective_size
from musci._model.slopes import variance_between
from musci._patients import by_patient, patients_in
from musci._results import evaluation, network_warnings, risks
from musci._results.attempts import Attempt
from musci._results.cross_validation import RIVALS, Judged
from musci._results.evaluation import interval_score, wilson
from musci._results.record import Description

UPPER = 0.975  # the level of the upper end of a 95% interval
FEWEST_SITES = 3  # for a prediction interval
_ATTENUATION = 0.346  # a logit-normal's mean is expit(mu / sqrt(1 + this * tau^2)), nearly
_SCALES: dict[str, tuple[Any, Any]] = {
    "identity": (float, np.asarray),
    "log": (np.log, np.exp),
    "logit": (logit, expit),
}
_LEVELS = (np.arange(50) + 0.5) / 50  # of the confidence distribution of tau^2
_ONE_FIGURE = ("width", "observed", "expected")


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
    score, figures = "log_loss" if of_risks else "interval_score", {}

    def least_variance(rival: Array) -> float:
        """With one miss at each end, or the narrower of two would seem sure to be the better."""
        ours, call = site.predicted["model"], site.description
        rows = evaluation.difference_variance(
            ours, rival, call.side, call.alpha, of_risks, 1 / sample.size
        )
        return float(rows.mean() / sample.size)

    for name, scale in {"coverage": "logit", "interval_score": "log", "log_loss": "log"}.items():
        if name in scores["model"]:
            # A risk of one half has the same log loss whatever happens.
            floor = least_variance(np.array([0.5])) if name == "log_loss" else 0.0
            figures[name] = sample.mean(scores["model"][name], scale, floor)
            figures |= {f"{name}_{who}": Measure(scores[who][name].mean()) for who in RIVALS}
    for who in RIVALS:
        with np.errstate(invalid="ignore"):  # both may be infinite
            gaps = scores["model"][score] - scores[who][score]
            figures[f"difference_{who}"] = sample.mean(
                gaps, least=least_variance(site.predicted[who])
            )
    if not of_risks:
        figures["width"] = Measure((upper - lower).mean())
        tails = {"below": (y < lower, "upper"), "above": (y > upper, "lower")}
        for name, (missed, open_if) in tails.items():
            if site.description.side != open_if:
                figures[name] = sample.mean(missed, "logit")
    if site.description.score == "distribution":  # or else the prediction is no mean
        figures |= {"observed": Measure(y.mean()), "expected": Measure(centre.mean())}
        if signed:
            figures["observed_minus_expected"] = sample.mean(y - centre)
        else:
            figures["observed_over_expected"] = sample.ratio(y, centre, of_risks)
    if of_risks:
        share = sample.size / len(y)
        figures["auc"] = auc(y[:, 0], centre[:, 0], share, site.folds)
        figures["calibration_slope"] = calibration_slope(y[:, 0], centre[:, 0], share, site.folds)
    return figures


def _scores(site: Judged, predicted: Array, of_risks: bool) -> dict[str, Array]:
    y, (centre, lower, upper), call = site.y, predicted[:, :, None], site.description
    miss = evaluation.distance_outside(y, lower, upper)
    scores = {
        "coverage": np.where(np.isnan(miss), np.nan, miss == 0),
        "interval_score": interval_score(y, lower, upper, miss, call.alpha, call.side),
    }
    if of_risks:
        scores["log_loss"] = risks.log_loss(y, centre)
    return scores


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
    if not (parts := [fold for fold in parts if np.ptp(y[fold])]):
        return Measure(np.nan, scale="logit")
    areas = [risks.auc(y[fold], risk[fold], np.ones(fold.sum())) for fold in parts]
    sizes = [3 * y[fold].sum() * (1 - y[fold]).sum() / (fold.sum() + 1) for fold in parts]
    area, size = float(np.average(areas, weights=sizes)), share * sum(sizes)
    return Measure(area, *wilson(area, size), area * (1 - area) / size, size, "logit")


def calibration_slope(
    y: Array, risk: Array, share: float = 1.0, folds: Array | None = None
) -> Measure:
    """By Firth's logistic regression on the log odds, which is finite even with one event."""
    odds = risks.log_odds(risk)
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
    """A random-effects meta-analysis, and each site's weight: zero if its figure is not finite.

    The usual two-stage method takes the logit or log of each site's figure, and weights it by its
    own variance. A site with no event or no miss has neither, and at a small site the weight
    follows the figure, which biases the mean. So the transform is linearised at the pooled mean,
    as in marginal quasi-likelihood, and a site's variance is a common one over its size. The
    linearisation is the same for every site, so it can be applied last.
    """
    scale, usable = measures[0].scale, np.isfinite([m.estimate for m in measures])
    used, weights = [m for m, each in zip(measures, usable, strict=True) if each], usable * 1.0
    if (count := len(used)) < 2:
        each = [(m.estimate, m.low, m.high) for m in used] or [(np.nan, np.nan, np.nan)]
        return Overall(count, *each[0], scale=scale), weights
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


@dataclass(frozen=True)
class ValidationTables:
    sites: pd.DataFrame
    overall: pd.DataFrame
    # The model's mean score and a rival's, with the sites and the weights of their difference.
    scores: dict[str, tuple[float, float]]
    call: Description
    outcomes: int | None
    of_risks: bool
    unit: str  # what ``outcomes`` counts
    unfinished: bool
    warnings: list[str]

    @property
    def score(self) -> str:
        return "log_loss" if self.of_risks else "interval_score"


def tabulate(
    labels: dict[str, object], attempts: dict[str, Attempt[Judged]], outcomes: int | None
) -> ValidationTables:
    names = table.sorted_labels(labels)
    judged = {name: fit for name in names if (fit := attempts[name].fit) is not None}
    if not judged:
        raise network_warnings.refusal({name: attempts[name].reason for name in names})
    first = next(iter(judged.values()))
    of_risks = all(site.gives_risks for site in judged.values())
    signed = any((site.y < 0).any() for site in judged.values())
    by_site = {name: measures(site, of_risks, signed) for name, site in judged.items()}
    kinds = list(next(iter(by_site.values())))
    bare = [k for k in kinds if k in _ONE_FIGURE or (k.endswith(RIVALS) and "difference" not in k)]
    rows = {name: _counts(site, of_risks) for name, site in judged.items()}
    for name, each in by_site.items():
        for kind, measure in each.items():
            rows[name][kind] = measure.estimate
            if kind not in bare:
                rows[name] |= {f"{kind}_low": measure.low, f"{kind}_high": measure.high}
    pooled = {k: pool([each[k] for each in by_site.values()]) for k in kinds if k not in bare}
    overall = pd.DataFrame([asdict(each) for each, _ in pooled.values()], list(pooled))
    sites, scores = pd.DataFrame.from_dict(rows, orient="index"), {}
    score = "log_loss" if of_risks else "interval_score"
    for who in RIVALS:
        if (used := (weights := pooled[f"difference_{who}"][1]) > 0).any():
            ours, theirs = weights[used] @ sites[[score, f"{score}_{who}"]].to_numpy()[used]
            scores[who] = ours, theirs
    sites = sites.reindex(names).astype(dict.fromkeys(_counts(first, of_risks), "Int64"))
    sites["reason"] = [attempts[name].reason for name in names]
    sites.index = pd.Index([labels[name] for name in names], name=first.description.site)
    messages = {
        name: [f"Not judged. {attempts[name].reason}"] for name in names if name not in judged
    }
    messages |= {name: [*attempts[name].warnings, *site.warnings] for name, site in judged.items()}
    return ValidationTables(
        sites,
        overall.rename_axis("measure"),
        scores,
        first.description,
        outcomes,
        of_risks,
        "outcome" if first.patients is None else "patient",
        any(site.finished < 1 for site in judged.values()),
        network_warnings.merged(messages, names),
    )


def _counts(site: Judged, of_risks: bool) -> dict[str, float]:
    counts = {"rows": len(site.y), "left_out": site.left_out}
    if site.patients is not None:
        counts["patients"] = patients_in(np.full(len(site.y), True), site.patients)
    return {**counts, "events": site.y.sum()} if of_risks else {**counts}
