"""The adaptive estimator's second question: a source's scores, on the target's yardstick."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from musci._base import Array
from musci._disclosure import safe_columns, thin
from musci._estimators.consensus import Consensus
from musci._estimators.doubly_robust import DoublyRobust
from musci._learners.least_squares import LeastSquares
from musci._learners.linear import effective_size, linear_predictor
from musci._learners.predictors import Linear, Positive, Predictor, average
from musci._nuisances.tilt import normalised
from musci._patients import among
from musci._scores.conformal import Band, Yardstick
from musci._scores.custom import CustomModel
from musci._sites.aggregates import slopes_of
from musci._sites.messages import Means, ModelReply, ScoreRequest

_FEWEST_IN_OVERLAP = 5
# The mean difference between two yardsticks' scores, in units of their spread, up to which they
# count as one. A shift of that size moves the coverage of a normal score by about 0.01.
_SAME_SCORE = 0.05


def score_requests(target: DoublyRobust, models: dict[str, ModelReply]) -> dict[str, ScoreRequest]:
    """A request for each source that overlaps the target enough to be compared with it."""
    if not models:
        return {}
    settings, rows, groups = target.settings, target.rows, target.groups
    H = rows.H[rows.observed & target.folds.calibrating]
    usable = safe_columns(H, settings.min_cell, groups)
    slopes = [reply.slopes for reply in models.values()]
    own = slopes_of(rows.take(rows.observed), replace(settings, score="asr", scale=None))
    locations = Consensus([*slopes, own]).location_without_each()
    yardstick = _shareable(target)
    # If the other sources resemble this one, these are the efficient influence function's weights.
    log_odds = np.log(target.size_in_rows / sum(site.rows for site in slopes))
    requests = {}
    for (site, reply), location in zip(models.items(), locations, strict=False):
        overlap = reply.log_ratio + np.r_[log_odds, np.zeros(H.shape[1])]
        shared = overlap_weights(target, overlap)
        enough = effective_size(shared, groups) >= _FEWEST_IN_OVERLAP
        if enough and not thin(shared, H, usable, settings.min_cell, groups):
            means = Means(np.where(usable, shared @ H, 0.0), usable)
            requests[site] = ScoreRequest(location, yardstick, target.series, overlap, means)
    return requests


def overlap_weights(target: DoublyRobust, overlap: Array) -> Array:
    """W / (1 + odds of target against source), on the target's observed calibrating rows."""
    H = target.rows.H[target.rows.observed & target.folds.calibrating]
    log_weights = np.log(target.weights[target.observed])
    return normalised(log_weights - np.logaddexp(0, linear_predictor(overlap, H)))


def asked_otherwise(target: DoublyRobust, sent: dict[str, ScoreRequest]) -> list[str]:
    """The sources that were sent a yardstick too unlike the target's to be compared."""
    rows, band = target.rows.take(target.rows.observed), target.bands

    def scores(yardstick: Yardstick | CustomModel) -> Array:
        assert isinstance(yardstick, Yardstick)  # no score of the user's is ever sent
        assert isinstance(band, Band)
        return yardstick.band(rows.X, band.centre, band.side).score(rows.y)

    own, limit = scores(_shareable(target)), _SAME_SCORE * target.series.spread
    return [site for site in sent if np.abs(scores(sent[site].yardstick) - own).mean() > limit]


def _shareable(target: DoublyRobust) -> Yardstick | CustomModel:
    """One yardstick for all of the target's folds, with no coefficient that rests on a few rows."""
    model, rows = target.model, target.rows
    if isinstance(model, CustomModel):
        return model
    scales = [own.scale for own in model.yardsticks if isinstance(own.scale, Positive)]
    if not scales:
        return Yardstick()
    fitting = rows.observed & target.folds.fitting
    X = rows.X[fitting]
    usable = safe_columns(X, target.settings.min_cell, among(rows.groups, fitting))
    solver = LeastSquares(np.where(usable, X, 0.0), np.ones((1, len(X)), dtype=bool))

    def projected(values: Array) -> Predictor:
        return Linear(np.where(np.r_[True, usable], solver.plain(values)[0], 0.0))

    inner = average([scale.inner for scale in scales])
    scale = replace(scales[0], inner=inner if usable.all() else projected(inner(X)))
    if model.yardsticks[0].quantiles is None:
        return Yardstick(scale)
    band = model.band(X)
    ends = [band.lower, band.upper] if model.side == "both" else [band.upper]
    return Yardstick(scale, [projected((end - band.centre) / scale(X)) for end in ends])
