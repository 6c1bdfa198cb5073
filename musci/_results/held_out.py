"""Judge a fit on the target's own rows, each as it was predicted without it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from musci._base import TINY, MusciError
from musci._estimators.doubly_robust import population_of
from musci._nuisances.censoring import DRAWS, spread_over
from musci._nuisances.missingness import population_weights
from musci._patients import own_share_below
from musci._results import forecasts, prediction
from musci._results.analysis import Analysis
from musci._results.judging import inside, judge, stays_at
from musci._results.record import Record
from musci._scores.distribution import Curves


def cases(record: Record, analysis: Analysis, alpha: float) -> pd.DataFrame:
    """The target's observed rows, weighted to its population, as the other folds predict them.

    Each patient is also taken out of the threshold that their rows are judged by.
    """
    estimate = analysis.estimate(record.description.method)
    calibration, rows, settings = estimate.calibration, analysis.target, analysis.settings
    count = len(rows.y)  # the target's rows come first, also when all sites are pooled
    folds = calibration.folds.take(np.arange(count))
    if not (rows.observed & folds.calibrating).any():
        raise MusciError("The target has no observed outcome to judge by; pass labelled rows.")
    weights = calibration.weighting.values[:count]
    if record.description.method == "pooled":
        share, everyone = weights, np.full(count, True)
        population = population_of(rows, settings)
        weights = population_weights(
            rows.X, rows.observed, everyone, population, folds, settings
        ).values
    else:
        share = weights * estimate.target.weight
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
    without, ends = np.empty(count), np.full((2, count), np.nan)
    for at in np.unique(strata):
        thresholds, own = prediction.thresholds_of(record, at), strata == at
        without[own] = thresholds.at(1 - level[own])
        band = prediction.ends(bands, float(thresholds.at(alpha)), record.outcome)
        ends[:, own & rows.observed] = band[1:, : len(seen.y)][:, own[rows.observed]]
    frame, complete = analysis.network.target_frame, analysis.network.target_complete
    y = record.outcome.values(frame)[complete][:, None]
    covered = (scores <= without) * 1.0
    if isinstance(bands, Curves):
        if seen.censored is not None:
            y = np.repeat(y, DRAWS, axis=1)
            cells = bands.cells(seen.y, seen.censored)
            z = spread_over(*cells, weights[rows.observed], DRAWS)
            y[rows.observed] = np.where(
                seen.censored[:, None], stays_at(bands, z).T, y[rows.observed]
            )
        _, lower, upper = forecasts.interval(bands, without[rows.observed])
        covered[rows.observed] = inside(y[rows.observed], lower, upper)
    found = (
        judge(y, ends[0], ends[1], weights)
        .assign(covered=covered)
        .set_axis(np.flatnonzero(complete))
    )
    found = found if rows.groups is None else found.assign(patient=rows.groups)
    return found.reindex(range(len(frame)), fill_value=0)
