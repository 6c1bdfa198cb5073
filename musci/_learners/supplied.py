"""Fit the user's statsmodels family or scikit-learn estimator on each fold."""

from __future__ import annotations

from typing import Any

import numpy as np

from musci._base import Array, MusciError, tell
from musci._learners import learner_checks
from musci._learners.families import LINKS as LINKS
from musci._learners.families import fit_family, is_family
from musci._learners.nested import frozen_parts, is_frozen, seeded
from musci._learners.predictors import Fitted, Linear, Predictor, columns_for
from musci._parallel import run
from musci._settings import Settings

_PROBABILITIES = ("propensity", "cdf")


class LearnerError(MusciError):
    """The user's learner failed on some rows."""


def require_learner(role: str, learner: Any) -> None:
    """Refuse a learner that cannot serve, and warn of one that may not do as the user expects."""
    if learner is not None:
        require_usable(role, learner)
        for message in learner_checks.on_arrival(role, learner):
            tell(message)


def require_usable(role: str, learner: Any) -> None:
    from sklearn.base import BaseEstimator, is_classifier

    if isinstance(learner, type):
        raise MusciError(f"{role}= needs an instance: write {learner.__name__}().")
    if not is_family(learner) and not (hasattr(learner, "fit") and hasattr(learner, "predict")):
        raise MusciError(
            f"{role}= must be a statsmodels family or a scikit-learn estimator; got {learner!r}."
        )
    if isinstance(learner, BaseEstimator) and is_classifier(learner):
        if role not in _PROBABILITIES:
            raise MusciError(f"{role}= needs a regressor, not {type(learner).__name__}.")
        if not hasattr(learner, "predict_proba"):
            raise MusciError(f"{role}= needs probabilities, which {learner!r} does not give.")


def fit_each(
    role: str, X: Array, responses: Array, rows: Array, settings: Settings
) -> list[Predictor]:
    """One fit of the learner named ``role`` for each training mask in ``rows``."""
    responses = np.broadcast_to(responses, rows.shape)
    tasks = [
        (role, getattr(settings, role), X, y, train, settings.random_state, settings.names)
        for y, train in zip(responses, rows, strict=True)
    ]
    return run(fit_one, tasks, settings.n_jobs, f"Fitting the {role} model")


def predict_each(role: str, models: list[Predictor], X: Array, model_of: Array) -> Array:
    """Row ``i`` predicted by model ``model_of[i]``."""
    predictions = np.empty(len(X))
    for number, model in enumerate(models):
        if (rows := model_of == number).any():
            try:
                predictions[rows] = model(X[rows])
            except Exception as error:
                raise LearnerError(f"The model given as {role}= cannot predict: {error}") from error
    if not np.isfinite(predictions).all():
        raise LearnerError(f"The model given as {role}= predicts NaN or infinity; choose another.")
    return predictions


def fit_one(
    role: str, learner: Any, X: Array, y: Array, rows: Array, seed: int, names: tuple[str, ...] = ()
) -> Predictor:
    X, y = X[rows], y[rows].astype(float)
    if not len(y) or not X.shape[1] or np.ptp(y) == 0:
        return Linear(np.r_[y.mean() if len(y) else 0.0, np.zeros(X.shape[1])])
    probability = role in _PROBABILITIES
    try:
        if is_family(learner):
            # A scale and a probability get their limits from the caller.
            return fit_family(learner, X, y, bounded=role == "learner")
        names = names if len(names) == X.shape[1] else ()
        response = y.astype(int) if probability else y
        return _fit_estimator(learner, X, response, seed, names, probability)
    except Exception as error:
        raise LearnerError(
            f"The {type(learner).__name__} given as {role}= failed on {len(y)} rows: {error}"
        ) from error


def _fit_estimator(
    learner: Any, X: Array, y: Array, seed: int, names: tuple[str, ...], probability: bool
) -> Fitted:
    """Fit on an array, or on a frame with the design's names if the learner needs them.

    Nothing tells which a learner of the user's needs, short of trying.
    """
    frozen = frozen_parts(learner)

    def attempt(columns: tuple[str, ...]) -> Fitted:
        model = Fitted(seeded(learner, seed), probability, names if columns else (), columns)
        model.estimator.fit(model.inputs(X), y)
        if frozen:  # it ignores what it is fitted on, and fails only when it predicts
            model(X[:2])
        return model

    # A model trained on a frame would take an array too, with its columns in the wrong order.
    trained_on_names = any(columns_for(part, names) for part in frozen)
    reasons = []
    if not trained_on_names:
        try:
            return attempt(())
        except Exception as error:
            if not names:
                raise
            reasons.append(str(error))
    try:
        return attempt((is_frozen(learner) and columns_for(learner, names)) or names)
    except Exception as error:
        if reasons == [str(error)]:
            raise
        given = f"given a frame with the columns {', '.join(names)}: {error}"
        raise ValueError("; and ".join([*reasons, given])) from error
