"""Judge a fit on the target's own rows, each as it was predicted without it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from musci._base import TINY, MusciError
from musci._estimators.doubly_robust import population_of
from musci._estimators.exact import held_out_ends
from musci._nuisances.censoring import DRAWS, spread_over
from musci._nuisances.missingness import population_weights
from musci._patients import own_share_below
from musci._results import prediction, risks
from musci._results.analysis import Analysis
from musci._results.judging import inside, judge, stays_at
from musci._scores.distribution import Curves


def cases(analysis: Analysis, method: str, alpha: float) -> pd.DataFrame:
    """The target's observed rows, weighted to its population, as the other folds predict them.

    Each patient is also taken out of the threshold that their rows are judged by.
    """
    estimate, outcome = analysis.estimate(method), analysis.network.recipe.outcome
    calibration, rows, settings = estimate.calibration, analysis.target, analysis.settings
    count = len(rows.y)  # the target's rows come first, also when all sites are pooled
    folds = calibration.folds.take(np.arange(count))
    if not (rows.observed & folds.calibrating).any():
        raise MusciError("The target has no observed outcome to judge by; pass labelled rows.")
    weights = calibration.weighting.values[:count]
    if method == "pooled":
        share, everyone = weights, np.full(count, True)
        population = population_of(rows, settings)
        weights = population_weights(
            rows.X, rows.observed, everyone, population, folds, settings
        ).values
    else:
        share = weights * (estimate.own_share or estimate.target.weight)
    strata = np.zeros(count, dtype=int) if rows.strata is None else rows.strata
    if rows.strata is not None:  # a group's threshold rests on its own rows
        share = weights / np.maximum(np.bincount(strata, weights), TINY)[strata]
    scores = np.full(count, np.nan)
    scores[folds.calibrating] = calibration.scores[: folds.calibrating.sum()]
    level = (1 - alpha) * (1 - share)
    if rows.groups is not None:
        whole = np.bincount(rows.groups, share)[rows.groups]
        level = (1 - alpha) * (1 - whole) + own_share_below(scores, share, rows.groups)
    seen, bands = rows.take(rows.observed), calibration.bands
    frame, complete = analysis.network.target_frame, analysis.network.target_complete
    y = outcome.values(frame)[complete][:, None]
    if isinstance(bands, Curves) and seen.censored is not None:
        y = np.repeat(y, DRAWS, axis=1)
        z = spread_over(*bands.cells(seen.y, seen.censored), weights[rows.observed], DRAWS)
        y[rows.observed] = np.where(seen.censored[:, None], stays_at(bands, z).T, y[rows.observed])
    covered, ends = np.zeros(count), np.full((3, count), np.nan)
    for at in np.unique(strata[rows.observed]):
        own = (strata == at) & rows.observed
        thresholds = estimate.strata[at][0] if estimate.strata else estimate.thresholds
        part = prediction.Part(own[rows.observed], bands, thresholds)
        ends[:, own] = part.interval(alpha, outcome)[:, : len(seen.y)][:, part.rows]
        without = part.thresholds.at(1 - level)
        covered[own] = (scores <= without)[own]
        if part.forecast:
            _, *left_out = part.forecast.interval(1 - level[rows.observed], without[rows.observed])
            covered[own] = inside(y[rows.observed], *left_out)[part.rows]
        if thresholds.ranks and (own := own & np.asarray(estimate.calibrating)).any():
            ends[1:, own] = held_out_ends(thresholds.ranks, rows.take(own), alpha, settings)
            covered[own] = inside(y[own], ends[1, own], ends[2, own])
    if estimate.calibrating is not None:  # the guarantee is for patients like these, unweighted
        weights = 1.0 * estimate.calibrating
    found = (
        judge(y, ends[1], ends[2], weights)
        .assign(covered=covered)
        .set_axis(np.flatnonzero(complete))
    )
    found = found.assign(risk=ends[0]) if risks.predicted(calibration.model, outcome) else found
    found = found if rows.groups is None else found.assign(patient=rows.groups)
    return found.reindex(range(len(frame)), fill_value=0)
