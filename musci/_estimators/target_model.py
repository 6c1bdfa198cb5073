"""Fit the default model at the target, under the prior that the sources' summaries give."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from musci._base import Array, MusciError
from musci._censoring import ends_early
from musci._data.rows import Rows
from musci._disclosure import MIN_CELL, window_quantiles
from musci._estimators.estimate import Fitted, TooSmall
from musci._estimators.evidence import Evidence
from musci._estimators.user_models import held_out_column, learn_scale
from musci._learners.folds import Folds
from musci._model.columns import Coordinates
from musci._model.distribution import CumulativeModel
from musci._model.knots import Margin, joint_margin, lattice_of, within_range
from musci._model.meta_analysis import MetaAnalysis
from musci._model.posterior import Posterior, Target, fit_alone, fit_borrowing
from musci._patients import patient_weights
from musci._scores.lattice import Lattice
from musci._sites.summaries import declared, own_margin

_SURE = 20 * MIN_CELL  # patients, of whom the MIN_CELL longest stays are only 5%


def fit_target(rows: Rows, evidence: Evidence, folds: Folds) -> Fitted:
    """The model, and again with the user's ``scale`` as a column if there is one."""
    evidence, settings = evidence.with_codes(folds.fitting), evidence.settings
    fit = _fit(evidence, folds)
    if settings.scale is None or not rows.observed.any():
        return fit
    seen = rows.take(rows.observed)
    errors = seen.y - np.nan_to_num(seen.scale.modelled(fit.held_out.values(0.0)), neginf=0)
    scale, sizes = learn_scale(seen, errors, settings)
    column = held_out_column(rows, np.log(scale(rows.X)), sizes)
    return _fit(evidence.with_column(column, scale=scale), folds)


def _fit(evidence: Evidence, folds: Folds) -> Fitted:
    rows, columns = evidence.rows, evidence.columns
    seen, fitting = rows.take(rows.observed), folds.fitting[rows.observed]
    training = seen.take(fitting) if folds.split else seen
    target_margin, lattice = _possible_values(seen, own_margin(training, 1), evidence)
    network: MetaAnalysis | None = None
    sites: list[str | None] = []
    if evidence.summaries:
        network, sites = evidence.pooled(training if folds.split else rows)
    B = columns.expansion(rows.X)
    centre = B.mean(axis=0) if len(B) or network is None else network.mean
    B -= centre
    weights = patient_weights(seen.groups, len(seen.y)) * fitting
    cells = lattice.cells(seen.scale.recorded(seen.y), seen.censored)

    def with_knots(of: MetaAnalysis | None, offsets: Array | None) -> Target:
        margin = _margin(of, target_margin, lattice)
        return Target(margin, B[rows.observed], margin.fenced(*cells), weights, offsets)

    def posterior_given(offsets: Array | None) -> tuple[Target, Posterior]:
        if network is not None:
            target = with_knots(network, offsets)
            place = sites.index(None) if None in sites else None
            level = None if target_margin is None else _logit_below(target_margin, target.margin)
            if posterior := fit_borrowing(target, network, place, centre, level):
                return target, posterior
        # Its few rows could not place the rises between the network's knots.
        target = with_knots(None, offsets)
        basis = Coordinates.of(columns.expansion, rows.structure, centre, B.T @ B / len(B))
        return target, fit_alone(target, basis)

    target, posterior = posterior_given(seen.offsets)
    if columns.codes and seen.offsets is not None and len(seen.y):
        strength = posterior.strength_of_offsets()
        columns = replace(columns, codes=replace(columns.codes, strength=strength))
        target, posterior = posterior_given(seen.offsets * np.array([strength, 1]))
    spline = target.margin.spline
    knee = float(target.margin.fences[1]) if spline.shift and spline.segments else 0.0
    parts = spline, posterior.coefficients, lattice, knee, rows.scale, evidence.settings.side
    model = CumulativeModel(columns, centre, *parts, *_follow_up(seen, evidence))
    h, predictors = posterior.held_out(seen.groups)
    variances = model.predictors(seen.X, target.offsets)[3]
    held_out = model.curves_of(h, predictors, variances)
    return Fitted(model, held_out, (predictors, variances), posterior, target, network, sites)


def _possible_values(
    seen: Rows, of_target: Margin | None, evidence: Evidence
) -> tuple[Margin | None, Lattice]:
    """The target's own margin, if the others bear it out, and the values of the outcome."""
    replies = evidence.summaries.values()
    margins = [reply.summary.margin for reply in replies] + ([of_target] if of_target else [])
    usable = within_range(margins)
    finished = seen.finished
    if not (any(usable) or finished.any()):
        raise TooSmall
    censored = not finished.all() or any(reply.censored for reply in replies)
    y = seen.scale.recorded(seen.y)[finished]
    lattice = lattice_of(list(compress(margins, usable)), declared(seen), y, censored)
    return of_target if of_target and usable[-1] else None, lattice


def _logit_below(of_target: Margin, margin: Margin) -> float:
    """The target's own log odds at the anchor of ``margin``."""
    return float(
        of_target.spline.at(of_target.logits, margin.knots[[margin.spline.anchor]])[0].clip(-5, 5)
    )


def _margin(network: MetaAnalysis | None, target_margin: Margin | None, lattice: Lattice) -> Margin:
    """With the knots of the target's h."""
    margins = [margin for margin in (network and network.margin, target_margin) if margin]
    if lattice.low == lattice.high:  # every outcome on record is the same
        limits = np.array([lattice.low, lattice.high])
        return Margin(limits[:1], np.array([0.5]), 0.0, False, limits, np.full(2, True))
    margin = joint_margin(margins, lattice) if margins else None
    if margin is None or not (margin.spline.segments or np.isfinite(lattice.high - lattice.low)):
        raise MusciError(
            "Too few outcomes differ from the rest to model their distribution. Use more "
            "patients, or a comparison such as 'y > 0' as the outcome."
        )
    return margin


def _follow_up(seen: Rows, evidence: Evidence) -> tuple[float, float]:
    """The longest follow-up if many stays outlast it, and a time that few outlast.

    A small site's flag can err either way, so most sites must have it, and so must the one that
    follows its stays furthest, and every large one.
    """
    if seen.censored is None:
        return np.inf, np.inf
    y, replies = seen.scale.recorded(seen.y), evidence.summaries.values()
    tops = [reply.top for reply in replies if reply.top is not None]
    target_times = window_quantiles(y, np.ones(1), 1).tolist() if len(y) else []
    longest = max(tops + target_times)
    flags = [(r.top, r.cut_short, r.patients) for r in replies if r.cut_short is not None]
    if not replies or (flags and len(y) > 2 * MIN_CELL):
        flags.append((target_times[0], ends_early(seen, MIN_CELL), len(y)))
    short = 2 * sum(flag for _, flag, _ in flags) > len(flags) and max(flags)[1]
    short &= all(flag for _, flag, size in flags if size >= _SURE)
    return max([*tops, y.max(initial=-np.inf)]) if short else np.inf, float(longest)
