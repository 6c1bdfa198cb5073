"""Train the user's learner and scale, whose held-out predictions become columns of B."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from musci._base import Array
from musci._censoring import completed_stays
from musci._data.rows import Rows, Term
from musci._learners.folds import Folds
from musci._learners.linear import SCALE_RANGE, LeastSquares, typical_size
from musci._learners.predictors import Positive, Predictor, average
from musci._learners.user_learners import fit_each, predict_each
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
    target_folds = Folds.draw(target, settings)
    if ends[0] < _SMALL_TARGET * len(y):
        masks, final, model_of = [~at_target], slice(1), np.zeros(ends[0], dtype=int)
    else:
        masks = [np.r_[train, np.full(len(y) - ends[0], True)] for train in target_folds.train]
        final, model_of = target_folds.final, target_folds.fold
    if not at_target.all():
        cross_fitted = replace(settings, split=None)
        fold = np.concatenate([Folds.draw(site, cross_fitted).fold for site in sources])
        model_of = np.r_[model_of, len(masks) + fold]
        masks += [np.r_[at_target[: ends[0]] & False, fold != at] for at in range(settings.folds)]
    models = fit_each("learner", X, y, np.array(masks), settings)
    held_out = predict_each("learner", models, X, model_of)
    return average(models[final]), np.split(held_out, ends[:-1])


def with_column(rows: Rows, column: Array) -> Rows:
    """The rows with a model's prediction as one more term, which must earn its slope."""
    terms = np.r_[rows.terms, rows.terms.max(initial=0) + 1]
    structure = (*rows.structure, Term(np.array([rows.X.shape[1]])))
    return replace(rows, X=np.column_stack([rows.X, column]), terms=terms, structure=structure)


def learn_scale(observed: Rows, errors: Array, settings: Settings) -> tuple[Positive, Array]:
    """The user's ``scale``, fitted to the sizes of held-out ``errors``, and its held-out log."""
    folds, typical = Folds.draw(observed, settings), typical_size(errors, observed.observed)
    low, high = typical / SCALE_RANGE, typical * SCALE_RANGE
    models = fit_each("scale", observed.X, np.maximum(np.abs(errors), low), folds.train, settings)
    model = Positive(average(models[folds.final]), False, low, high)
    return model, np.log(model.limit(predict_each("scale", models, observed.X, folds.fold)))


def _without_site_effects(sites: Sequence[Rows]) -> Array:
    """Outcomes with each site's intercept raised to the highest, so that none turns negative."""
    sites = [site for site in sites if len(site.y)]
    outcomes = [completed_stays(site) for site in sites]
    if all(((y >= 0) & (y <= 1)).all() for y in outcomes):  # a chance must stay one
        return np.concatenate(outcomes)
    centred = np.vstack([site.X - site.X.mean(axis=0) for site in sites])
    response = np.concatenate([y - y.mean() for y in outcomes])
    slopes = LeastSquares(centred, np.full((1, len(centred)), True)).shrunk(response, None)[0, 1:]
    effects = [y.mean() - s.X.mean(axis=0) @ slopes for s, y in zip(sites, outcomes, strict=True)]
    return np.concatenate([y + (max(effects) - e) for y, e in zip(outcomes, effects, strict=True)])


def held_out_column(rows: Rows, everyone: Array, observed: Array) -> Array:
    """A model's predictions for ``everyone``, but its held-out ones for the ``observed`` rows."""
    column = np.array(everyone, dtype=float)
    column[rows.observed] = observed
    return column
