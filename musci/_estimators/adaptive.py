"""The adaptive estimator's two questions to the sources, and the target's fit between them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from musci._base import Array
from musci._data.rows import Rows
from musci._disclosure import safe_columns, thin
from musci._estimators.calibration import Calibration, calibrate, population_of
from musci._estimators.consensus import Consensus
from musci._estimators.estimate import Contribution, Estimate
from musci._estimators.pooling import Comparison, Pool
from musci._learners.folds import Folds
from musci._learners.least_squares import LeastSquares
from musci._learners.linear import effective_size, linear_predictor
from musci._learners.predictors import Linear, Positive, Predictor, average
from musci._nuisances.tilt import normalised
from musci._scores.custom import CustomModel
from musci._scores.fitting import Borrowed
from musci._scores.model import Yardstick
from musci._settings import Settings
from musci._sites.carrier import Carrier
from musci._sites.messages import (
    Declined,
    Means,
    ModelReply,
    ModelRequest,
    ScoreReply,
    ScoreRequest,
)
from musci._sites.summaries import means_of, slopes_of

_FEWEST_IN_OVERLAP = 5


def adaptive(rows: Rows, carrier: Carrier, settings: Settings) -> Estimate:
    means = means_of(rows.H[population_of(rows, settings)], settings.min_cell)
    replies = carrier.ask(dict.fromkeys(carrier.sites, ModelRequest(means)))
    models = {site: reply for site, reply in replies.items() if isinstance(reply, ModelReply)}
    slopes = [reply.slopes for reply in models.values()]
    borrowed = Consensus(slopes).borrowed() if slopes else Borrowed()
    folds = Folds.draw(rows.observed, settings)
    target = calibrate(rows, np.full(len(rows.y), True), folds, settings, borrowed)

    unused = {
        site: Contribution(note=reply.reason)
        for site, reply in replies.items()
        if isinstance(reply, Declined)
    }
    requests, weights = _score_requests(target, models)
    answers = carrier.ask(requests)
    spread = rows.H.std(axis=0)
    comparisons = {}
    for site, model in models.items():
        answer = answers.get(site, Declined("too little overlap to compare"))
        if isinstance(answer, ScoreReply):
            imbalance = _imbalance(answer, requests[site].target, spread)
            comparisons[site] = Comparison(weights[site], answer, imbalance, model.tilt)
        elif isinstance(answer, Declined):
            note = f"{answer.reason}; it lent slopes only"
            unused[site] = Contribution(note=note, tilt=model.tilt)
    return Pool(target, comparisons, unused).estimate()


def _score_requests(
    target: Calibration, models: dict[str, ModelReply]
) -> tuple[dict[str, ScoreRequest], dict[str, Array]]:
    """Each source's request, and the target's weights on the overlap with that source."""
    if not models:
        return {}, {}
    settings, rows = target.settings, target.rows
    observed = rows.take(rows.observed)
    H = rows.H[rows.observed & target.folds.calibrating]
    usable = safe_columns(H, settings.min_cell)
    slopes = [reply.slopes for reply in models.values()]
    own = slopes_of(observed, replace(settings, score="asr", scale=None))
    locations = Consensus([*slopes, own]).location_without_each()
    yardstick = _shareable(target, rows.X[rows.observed & target.folds.fitting])
    # If the other sources resemble this one, these are the efficient influence function's weights.
    log_odds = np.log(target.size / sum(site.rows for site in slopes))
    log_weights = np.log(target.weights[target.observed])
    requests, weights = {}, {}
    for (site, reply), location in zip(models.items(), locations, strict=False):
        overlap = reply.log_ratio + np.r_[log_odds, np.zeros(H.shape[1])]
        shared = normalised(log_weights - np.logaddexp(0, linear_predictor(overlap, H)))
        enough = effective_size(shared) >= _FEWEST_IN_OVERLAP
        if enough and not thin(shared, H, usable, settings.min_cell):
            means = Means(shared @ H * usable, usable)
            requests[site] = ScoreRequest(location, yardstick, target.series, overlap, means)
            weights[site] = shared
    return requests, weights


def _shareable(target: Calibration, X: Array) -> Yardstick | CustomModel:
    """One yardstick for all of the target's folds, with no coefficient that rests on a few rows."""
    model = target.model
    if isinstance(model, CustomModel):
        return model
    scales = [own.scale for own in model.yardsticks if isinstance(own.scale, Positive)]
    if not scales:
        return Yardstick()
    usable = safe_columns(X, target.settings.min_cell)
    solver = LeastSquares(X * usable, np.ones((1, len(X)), dtype=bool))

    def projected(values: Array) -> Predictor:
        return Linear(solver.plain(values)[0] * np.r_[True, usable])

    inner = average([scale.inner for scale in scales])
    scale = replace(scales[0], inner=inner if usable.all() else projected(inner(X)))
    if model.yardsticks[0].quantiles is None:
        return Yardstick(scale)
    band = model.band(X)
    ends = [band.lower, band.upper] if model.side == "both" else [band.upper]
    return Yardstick(scale, [projected((end - band.centre) / scale(X)) for end in ends])


def _imbalance(reply: ScoreReply, wanted: Means, spread: Array) -> float:
    """The largest standardised difference that reweighting left."""
    usable = wanted.usable & reply.tilt.before.usable & (spread > 1e-9 * np.abs(wanted.values))
    return float(
        np.max(np.abs(reply.tilt.after - wanted.values)[usable] / spread[usable], initial=0)
    )
