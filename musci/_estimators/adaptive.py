"""The adaptive estimator's two questions to the sources, and the target's fit between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from musci._base import ROUNDING, TINY, Array
from musci._data.rows import Rows
from musci._disclosure import safe_columns, thin
from musci._estimators.doubly_robust import DoublyRobust, calibrate, population_of
from musci._estimators.estimate import Contribution, Estimate, Verdict
from musci._estimators.mixture import Comparison, Pool
from musci._learners.folds import Folds
from musci._learners.linear import LeastSquares, effective_size, linear_predictor, solve
from musci._learners.predictors import Linear, Positive, Predictor, average
from musci._nuisances.weights import normalised
from musci._patients import among
from musci._scores.bands import Band, CustomModel, Dispersion
from musci._scores.fitting import Borrowed
from musci._settings import Settings
from musci._sites.carrier import Carrier, broadcast
from musci._sites.messages import (
    Declined,
    Means,
    ModelReply,
    ModelRequest,
    ScoreReply,
    ScoreRequest,
    Slopes,
)
from musci._sites.source import means_of, slopes_of


def adaptive(rows: Rows, carrier: Carrier, settings: Settings) -> Estimate:
    """The root of F_0(t) + sum c_k D_k(t), for a score that has borrowed the sources' slopes.

    F_0 is the target's own equation, D_k is source k's distribution of scores less the target's,
    and :class:`Pool` chooses the shares c_k.
    """
    described = population_of(rows, settings)
    means = means_of(rows.H[described], settings.min_cell, among(rows.groups, described))
    _, replies = broadcast(carrier, ModelRequest(means))
    models = {site: reply for site, reply in replies.items() if isinstance(reply, ModelReply)}
    slopes = [reply.slopes for reply in models.values()]
    borrowed = Consensus(slopes).borrowed() if slopes else Borrowed()
    folds = Folds.draw(rows, settings)
    target = calibrate(rows, np.full(len(rows.y), True), folds, settings, borrowed)

    unused = {
        site: Contribution(note=reply.reason, verdict=Verdict.DECLINED)
        for site, reply in replies.items()
        if isinstance(reply, Declined)
    }
    drafts = score_requests(target, models)
    requests = carrier.settle(ScoreRequest, drafts)
    outdated = [] if requests is drafts else asked_otherwise(target, requests)
    answers = carrier.ask(requests)
    spread = rows.H.std(axis=0)
    comparisons = {}
    for site, model in models.items():
        answer = answers.get(site)
        if isinstance(answer, ScoreReply) and site in outdated:
            answer = Declined("its scores answer a request that has since been corrected")
        if isinstance(answer, ScoreReply):
            weights = overlap_weights(target, requests[site].overlap)
            imbalance = _imbalance(answer, requests[site].target, spread)
            comparisons[site] = Comparison(weights, answer, imbalance, model.tilt)
        elif isinstance(answer, Declined):
            unused[site] = Contribution(
                note=answer.reason, tilt=model.tilt, verdict=Verdict.NOT_COMPARED
            )
        else:
            unused[site] = Contribution(tilt=model.tilt, verdict=Verdict.NO_OVERLAP)
    series = next((request.series for request in requests.values()), target.series)
    return Pool(target, comparisons, unused, series).estimate()


def _imbalance(reply: ScoreReply, wanted: Means, spread: Array) -> float:
    """The largest standardised difference that reweighting left."""
    usable = wanted.usable & reply.tilt.before.usable & (spread > ROUNDING * np.abs(wanted.values))
    return float(
        np.max(np.abs(reply.tilt.after - wanted.values)[usable] / spread[usable], initial=0)
    )


# Combine sites' slopes into one set to shrink toward.

_REWEIGHTINGS = 4  # by then the weights have all but settled
_USUAL_MISFIT = 2  # a misfit is about 1 by chance alone; only beyond twice that is a site cut
_RANK_TOLERANCE = 1e-9  # of the largest eigenvalue; a smaller one is rounding
_RIDGE = 1e-6  # of each column's own precision: it settles collinear columns and moves no other
_LEAST_RIDGE = 1e-12  # of the largest ridge, for a column that has no precision
_SHAPE_REACH = 1  # around the median, in the standardised residuals' units


class Consensus:
    """Precision-weighted slopes, in which a site far from the rest counts for less.

    b = (sum w_k G_k)^-1 sum w_k G_k b_k, for site k's slopes b_k and cross-products G_k, where
    w_k is one over its residual variance, cut by its misfit. A column in no G_k gets the slope 0.
    """

    def __init__(self, sites: Sequence[Slopes]) -> None:
        # A fixed order: collinear columns magnify the rounding of the sums a million times.
        self.order = np.lexsort([[s.variances[0] for s in sites], [s.rows for s in sites]])
        self.sites = sites = [sites[at] for at in self.order]
        grams = np.array([site.gram for site in sites])
        # The median keeps one site with wrong units from setting the scale of the ridge.
        variances = np.einsum("kii->ki", grams) / [[site.rows] for site in sites]
        typical = np.where((middle := np.median(variances, axis=0)) > 0, middle, variances.max(0))
        self.unit = np.sqrt(np.where(typical > 0, typical, 1.0))
        # Withheld cross-products can leave a matrix indefinite.
        values, vectors = np.linalg.eigh(grams / self.unit / self.unit[:, None])
        values = np.where(
            values > _RANK_TOLERANCE * values.max(axis=1, keepdims=True, initial=0), values, 0
        )
        mended = (vectors * values[:, None, :]) @ vectors.transpose(0, 2, 1)
        # Mending leaves rounding noise in a column that a site lacks or withholds. Were no site
        # to inform that column, its slope would be noise divided by noise.
        informs = variances > 0
        self.grams = np.where(informs[:, :, None] & informs[:, None, :], mended, 0.0)
        self.ranks = np.maximum((values > 0).sum(axis=1), 1)

    def borrowed(self) -> Borrowed:
        models = len(self.sites[0].slopes)
        slopes = [self._combine(*(p.sum(axis=0) for p in self._parts(at))) for at in range(models)]
        rows = np.array([site.rows for site in self.sites])
        shapes = np.array([site.shape for site in self.sites])
        return Borrowed(
            slopes[0],
            slopes[1] if models > 1 else None,
            np.array(slopes[2:]) if models > 2 else None,
            _resistant_mean(shapes, rows) if models > 2 else None,
            np.median([site.variances[2:] for site in self.sites], axis=0) if models > 2 else None,
            int(rows.sum()),
        )

    def location_without_each(self) -> Array:
        """(sites, columns): a site's own rows must stay out of what it shrinks toward."""
        slopes = self._combine(*map(_sum_of_others, self._parts(0)))
        return slopes[np.argsort(self.order)]

    def _parts(self, model: int) -> tuple[Array, Array]:
        """Each site's weighted precision, and that times its slopes."""
        slopes = np.array([site.slopes[model] for site in self.sites]) * self.unit
        variances = np.array([site.variances[model] for site in self.sites])
        variances = np.maximum(variances, np.median(variances) or variances.max() or 1.0)
        pulls = np.einsum("kij,kj->ki", self.grams, slopes)
        weights = 1 / variances
        for _ in range(_REWEIGHTINGS):
            gaps = slopes - _solve(np.tensordot(weights, self.grams, 1), weights @ pulls)
            misfit = np.einsum("ki,kij,kj->k", gaps, self.grams, gaps) / variances / self.ranks
            weights = 1 / variances / np.maximum(misfit / max(_USUAL_MISFIT, np.median(misfit)), 1)
        return weights[:, None, None] * self.grams, weights[:, None] * pulls

    def _combine(self, precision: Array, pull: Array) -> Array:
        """Solve, then shrink toward zero by James and Stein's factor."""
        slopes = _solve(precision, pull)
        signal = np.maximum((slopes * pull).sum(axis=-1, keepdims=True), TINY)
        return slopes * np.maximum(1 - self.ranks.max() / signal, 0) / self.unit


def _sum_of_others(parts: Array) -> Array:
    """For each site, the sum over the rest. Subtracting it from the total would leave noise."""
    others = np.zeros_like(parts)
    others[1:] += np.cumsum(parts[:-1], axis=0)
    others[:-1] += np.cumsum(parts[:0:-1], axis=0)[::-1]
    return others


def _solve(precision: Array, pull: Array) -> Array:
    ridge = _RIDGE * np.einsum("...ii->...i", precision).clip(0)
    ridge = ridge + _LEAST_RIDGE * ridge.max(axis=-1, keepdims=True, initial=0) + TINY
    return solve(precision + ridge[..., None] * np.eye(pull.shape[-1]), pull)


def _resistant_mean(values: Array, rows: Array) -> Array:
    """The row-weighted mean of each column, once values far from its median are pulled in."""
    middle = np.median(values, axis=0)
    return rows @ np.clip(values, middle - _SHAPE_REACH, middle + _SHAPE_REACH) / rows.sum()


# The adaptive estimator's second question: a source's scores, on the target's yardstick.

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
    target_slopes = slopes_of(rows.take(rows.observed), replace(settings, score="asr", scale=None))
    locations = Consensus([*slopes, target_slopes]).location_without_each()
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

    def scores(yardstick: Dispersion | CustomModel) -> Array:
        assert isinstance(yardstick, Dispersion)  # no score of the user's is ever sent
        assert isinstance(band, Band)
        return yardstick.band(rows.X, band.centre, band.side).score(rows.y)

    ours, limit = scores(_shareable(target)), _SAME_SCORE * target.series.spread
    return [site for site in sent if np.abs(scores(sent[site].yardstick) - ours).mean() > limit]


def _shareable(target: DoublyRobust) -> Dispersion | CustomModel:
    """One yardstick for all of the target's folds, with no coefficient that rests on a few rows."""
    model, rows = target.model, target.rows
    if isinstance(model, CustomModel):
        return model
    scales = [
        yardstick.scale for yardstick in model.yardsticks if isinstance(yardstick.scale, Positive)
    ]
    if not scales:
        return Dispersion()
    fitting = rows.observed & target.folds.fitting
    X = rows.X[fitting]
    usable = safe_columns(X, target.settings.min_cell, among(rows.groups, fitting))
    solver = LeastSquares(np.where(usable, X, 0.0), np.ones((1, len(X)), dtype=bool))

    def projected(values: Array) -> Predictor:
        return Linear(np.where(np.r_[True, usable], solver.plain(values)[0], 0.0))

    inner = average([scale.inner for scale in scales])
    scale = replace(scales[0], inner=inner if usable.all() else projected(inner(X)))
    if model.yardsticks[0].quantiles is None:
        return Dispersion(scale)
    band = model.band(X)
    ends = [band.lower, band.upper] if model.side == "both" else [band.upper]
    return Dispersion(scale, [projected((end - band.centre) / scale(X)) for end in ends])
