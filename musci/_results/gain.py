"""What borrowing gained over the target alone, by held-out loss."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy.special import logit, stdtrit

from musci._base import TINY, Array, MusciError
from musci._estimators.estimate import Estimate
from musci._learners.linear import effective_size
from musci._patients import by_patient
from musci._results import evaluation, held_out, tabulation
from musci._results.analysis import Analysis
from musci._results.record import Gain, Losses


def of_borrowing(analysis: Analysis, method: str) -> Gain | None:
    """Against the target alone, if anything is borrowed. Nobody asked for that fit's warnings."""
    if method == "target" or len(analysis.network.counts) == 1:
        return None
    own, alone = _size(analysis, analysis.estimate(method)), analysis.with_score_of(method)
    with warnings.catch_warnings(action="ignore"):
        try:
            size = _size(analysis, alone.estimate("target"))
        except MusciError:  # too few outcomes, or a learner that fails on so few
            return Gain(own, np.nan)
        return Gain(own, size, _losses(analysis, method, alone))


def _losses(analysis: Analysis, method: str, alone: Analysis) -> Losses | None:
    """A paired comparison, on the rows that both fits hold out."""
    alpha, side = analysis.settings.alpha, analysis.settings.side
    both = held_out.cases(analysis, method, alpha), held_out.cases(alone, "target", alpha)
    judged = (both[0]["weight"] > 0) & (both[1]["weight"] > 0)
    cases, weights = [own[judged] for own in both], both[0]["weight"][judged].to_numpy()
    patients = cases[0]["patient"].to_numpy() if "patient" in cases[0] else None
    risk = all("risk" in own for own in cases)
    losses = np.array([_loss(own, alpha, side, risk) for own in cases])
    if (size := effective_size(weights, patients)) < 2 or not np.isfinite(losses).all():
        return None
    weights = weights / weights.sum()
    gaps = losses[1] - losses[0]
    variance = np.square(by_patient(weights * (gaps - weights @ gaps), patients)).sum()
    # Few outcomes may hold none of the rare misses that decide the mean, and so seem too steady.
    stated = _stated_variances(cases[0], cases[1], alpha, side, risk)
    variance = max(variance, np.square(weights) @ stated)
    margin = stdtrit(size - 1, 0.975) * np.sqrt(variance * size / (size - 1))
    means = (losses @ weights).tolist()
    return Losses(means[0], means[1], float(margin), int(judged.sum()))


def _stated_variances(
    own: pd.DataFrame, alone: pd.DataFrame, alpha: float, side: str, risk: bool
) -> Array:
    """Of each row's difference in loss, if events and misses are as common as ``own`` says."""
    if risk:
        p, q = (cases["risk"].to_numpy().clip(1e-15, 1 - 1e-15) for cases in (own, alone))
        return p * (1 - p) * np.square(logit(p) - logit(q))
    ends = ["lower", "upper"] if side == "both" else [side]
    return np.square(own[ends] - alone[ends]).sum(axis=1).to_numpy() * (len(ends) / alpha - 1)


def _loss(cases: pd.DataFrame, alpha: float, side: str, risk: bool) -> Array:
    y, lower, upper, miss = cases[["y", "lower", "upper", "miss"]].to_numpy(dtype=float).T
    if risk:
        return -np.log(np.maximum(np.where(y == 1, cases["risk"], 1 - cases["risk"]), TINY))
    return evaluation.interval_score(y, lower, upper, miss, alpha, side)


def _size(analysis: Analysis, estimate: Estimate) -> float:
    _, lower, upper = tabulation.population_intervals(analysis, estimate)
    side = analysis.settings.side
    if np.isinf(estimate.thresholds.at(analysis.settings.alpha)):  # even if bounds= holds it in
        return -np.inf if side == "lower" else np.inf
    return float(np.mean(upper - lower if side == "both" else upper if side == "upper" else lower))
