"""Under exact=True: the default's estimate, with interval ends from split conformal prediction."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from musci._base import Array
from musci._data.rows import Rows
from musci._estimators.default import estimate_from, threshold_of
from musci._estimators.doubly_robust import Thresholds, alpha_grid
from musci._estimators.estimate import Estimate
from musci._estimators.evidence import Evidence, gather_evidence
from musci._estimators.target_model import fit_target
from musci._learners.folds import Folds
from musci._model import conformal
from musci._model.conformal import Ranks
from musci._model.distribution import CumulativeModel
from musci._patients import renumbered
from musci._settings import Settings
from musci._sites.carrier import Carrier

RESERVED_GAPS = 10  # calibration takes every patient until it can leave out so many gaps
FITTING_SHARE = 0.5  # of the rest


def estimate_exact(rows: Rows, carrier: Carrier, settings: Settings) -> Estimate:
    return _estimate(rows, carrier, gather_evidence(rows, carrier, settings))


def _estimate(rows: Rows, carrier: Carrier, evidence: Evidence) -> Estimate:
    settings, usual = evidence.settings, estimate_from(rows, evidence)
    fitting, calibrating = _split(rows, evidence)
    model = _fixed_model(rows.take(fitting), carrier, evidence)
    model = conformal.for_outcomes(model, rows.scale.recorded(rows.y[calibrating]))

    def guaranteed(unadjusted: Thresholds, group: Array) -> Thresholds:
        return _thresholds(model, rows.take(calibrating & group), unadjusted, settings)

    overall = guaranteed(usual.thresholds, calibrating)
    strata = [
        (guaranteed(unadjusted, np.asarray(rows.strata == at)), size)
        for at, (unadjusted, size) in enumerate(usual.strata)
    ]
    return replace(
        usual,
        thresholds=overall,
        threshold_se=usual.target.threshold_se
        * np.sqrt(usual.target.effective_size / max(calibrating.sum(), 1)),
        effective_size=float(calibrating.sum()),
        without=partial(_without, rows, carrier, evidence),
        strata=strata,
        reliance=1.0,
        calibrating=calibrating,
    )


def held_out_ends(ranks: Ranks, rows: Rows, alpha: float, settings: Settings) -> Array:
    """(2, rows): the interval that each of the calibrating ``rows`` would get from the others."""
    y = rows.scale.recorded(rows.y)
    scores = conformal.scores_of(ranks.model, X := ranks.model.inputs(rows), y)
    order = np.lexsort(scores[::-1])
    gaps = conformal.excluded(len(y) - 1, np.array([alpha]), settings.confidence)
    ends, last = np.empty((2, len(y))), len(y) - 1
    # Rows between these ranks leave the same order statistics behind them.
    edges = np.array(
        [0, 1, *gaps // 2, *gaps, *(len(y) - gaps + gaps // 2), *(len(y) - gaps), last]
    )
    edges = np.unique(edges.clip(0, last))
    for first, places in zip(edges, np.split(order, edges[1:]), strict=True):
        cuts = conformal.cuts_for(scores[:, np.delete(order, first)], gaps, settings.side)
        ends[:, places] = ranks.ends_of(X[places], cuts[..., 0])
    return ends


def _without(rows: Rows, carrier: Carrier, evidence: Evidence, site: str) -> Estimate:
    return _estimate(rows, carrier, evidence.without(site))


def _split(rows: Rows, evidence: Evidence) -> tuple[Array, Array]:
    """The rows that fit and those that calibrate, one of each patient. Chance alone decides."""
    settings, seen = evidence.settings, np.flatnonzero(rows.observed)
    patients = np.arange(len(seen)) if rows.groups is None else renumbered(rows.groups[seen])
    rng, size = np.random.default_rng(settings.random_state), patients.max(initial=-1) + 1
    order, shuffled = rng.permutation(size), rng.permutation(len(seen))
    needs_target = settings.learner is not None and evidence.common == rows.X.shape[1]
    if settings.split is not None:
        spent = round(settings.split * size)
    elif not evidence.summaries or settings.scale is not None or needs_target:
        spent = size // 2
    else:
        groups = 1 if rows.strata is None else rows.strata.max() + 1
        spent = int(FITTING_SHARE * max(size - groups * RESERVED_GAPS / settings.alpha, 0))
    fitting, calibrating = np.full((2, len(rows.y)), False)
    fitting[seen] = order[patients] < spent
    calibrating[seen[shuffled[np.unique(patients[shuffled], return_index=True)[1]]]] = True
    return fitting, calibrating & ~fitting


def _fixed_model(rows: Rows, carrier: Carrier, evidence: Evidence) -> CumulativeModel:
    """From the sources and these ``rows``, and nothing else of the target's."""
    settings = replace(evidence.settings, split=None)
    if evidence.summaries and settings.learner is None:
        evidence = replace(evidence, rows=rows, settings=settings)
    else:  # the learner, or the units of the columns, came from all of the target's rows
        again = gather_evidence(rows, carrier, settings)
        evidence = replace(again, replies={site: again.replies[site] for site in evidence.replies})
    return fit_target(rows, evidence, Folds.draw(rows, settings)).model


def _thresholds(
    model: CumulativeModel, rows: Rows, usual: Thresholds, settings: Settings
) -> Thresholds:
    y, alphas, lattice = rows.scale.recorded(rows.y), alpha_grid(settings.alpha), model.lattice
    scores, moments = np.empty((2, 0)), np.zeros((3, len(model.centre)))
    if len(y):
        X = model.inputs(rows)
        scores, B = conformal.scores_of(model, X, y), conformal.columns_of(model, X)
        scores = scores[:, np.lexsort(scores[::-1])]
        moments = np.array([B.mean(axis=0), B.var(axis=0), np.ptp(B, axis=0)])
    gaps = conformal.excluded(len(y), alphas, settings.confidence)
    cuts = conformal.cuts_for(scores, gaps, settings.side)
    # Only declared limits close an open end, as a new outcome may pass any that were merely seen.
    binary = (lattice.step, lattice.low, lattice.high) == (1, 0, 1) and np.isin(y, (0, 1)).all()
    limits = (0.0, 1.0) if binary else rows.scale.limits
    values = threshold_of(cuts[0, 0], cuts[1, 0], settings.side)
    ranks = Ranks(model, cuts, len(y), moments, limits)
    return Thresholds(alphas, np.where(gaps > 0, values, np.inf), usual.recalibration, ranks)
