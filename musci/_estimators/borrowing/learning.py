"""Train the user's learner on every site's rows. Like ``pooled``, this stands outside the seam."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from musci._base import Array
from musci._data.rows import Rows
from musci._learners.folds import Folds
from musci._learners.least_squares import LeastSquares
from musci._learners.predictors import Predictor, average
from musci._learners.supplied import fit_each, predict_each
from musci._nuisances.completion import complete
from musci._settings import Settings

_SMALL_TARGET = 0.1  # a smaller share of all outcomes is not worth a fit for each fold


def learn(
    target: Rows, sources: Sequence[Rows], settings: Settings
) -> tuple[Predictor, list[Array]]:
    """The learner for new rows, and its held-out predictions at the target and at each source.

    All rows must be observed. The target's come from fits to all of the sources' rows.
    """
    sites = [target, *sources]
    X, y = np.vstack([site.X for site in sites]), _without_site_effects(sites)
    ends = np.cumsum([len(site.y) for site in sites])
    at_target = np.arange(len(y)) < ends[0]
    own = Folds.draw(target, settings)
    if ends[0] < _SMALL_TARGET * len(y):
        masks, final, model_of = [~at_target], slice(1), np.zeros(ends[0], dtype=int)
    else:
        masks = [np.r_[train, np.full(len(y) - ends[0], True)] for train in own.train]
        final, model_of = own.final, own.fold
    if not at_target.all():
        plain = replace(settings, split=None)
        fold = np.concatenate([Folds.draw(site, plain).fold for site in sources])
        model_of = np.r_[model_of, len(masks) + fold]
        masks += [np.r_[at_target[: ends[0]] & False, fold != at] for at in range(settings.folds)]
    models = fit_each("learner", X, y, np.array(masks), settings)
    held_out = predict_each("learner", models, X, model_of)
    return average(models[final]), np.split(held_out, ends[:-1])


def with_column(rows: Rows, column: Array) -> Rows:
    """The rows with the learner's prediction as one more term, which must earn its slope."""
    terms = np.r_[rows.terms, rows.terms.max(initial=0) + 1]
    return replace(rows, X=np.column_stack([rows.X, column]), terms=terms)


def _without_site_effects(sites: Sequence[Rows]) -> Array:
    """Outcomes with each site's intercept raised to the highest, so that none turns negative."""
    sites = [site for site in sites if len(site.y)]
    wholes = [complete(site) for site in sites]
    outcomes = [whole.by_row(whole.y) for whole in wholes]
    centred = np.vstack([site.X - site.X.mean(axis=0) for site in sites])
    response = np.concatenate([y - y.mean() for y in outcomes])
    slopes = LeastSquares(centred, np.full((1, len(centred)), True)).shrunk(response, None)[0, 1:]
    effects = [y.mean() - s.X.mean(axis=0) @ slopes for s, y in zip(sites, outcomes, strict=True)]
    return np.concatenate([y + max(effects) - e for y, e in zip(outcomes, effects, strict=True)])
