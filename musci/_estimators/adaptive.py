"""The adaptive estimator's two questions to the sources, and the target's fit between them."""

from __future__ import annotations

import numpy as np

from musci._base import ROUNDING, Array
from musci._data.rows import Rows
from musci._estimators.consensus import Consensus
from musci._estimators.doubly_robust import calibrate, population_of
from musci._estimators.estimate import Contribution, Estimate, Verdict
from musci._estimators.mixture import Comparison, Pool
from musci._estimators.score_requests import asked_otherwise, overlap_weights, score_requests
from musci._learners.folds import Folds
from musci._patients import among
from musci._scores.fitting import Borrowed
from musci._settings import Settings
from musci._sites.aggregates import means_of
from musci._sites.carrier import Carrier, broadcast
from musci._sites.messages import (
    Declined,
    Means,
    ModelReply,
    ModelRequest,
    ScoreReply,
    ScoreRequest,
)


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
