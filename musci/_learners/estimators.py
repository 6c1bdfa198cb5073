"""Fit the user's statsmodels family or scikit-learn estimator on each fold."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from musci._base import Array, MusciError
from musci._learners.linear import Basis, linear_predictor
from musci._learners.predictors import Fitted, Glm, Linear, Predictor
from musci._parallel import run
from musci._settings import Settings

_PROBABILITIES = ("propensity", "cdf")
LINKS = ("Identity", "Log", "Logit", "Probit", "CLogLog", "LogLog", "Cauchy", "Sqrt")


class LearnerError(MusciError):
    """The user's learner failed on some rows."""


def is_family(learner: Any) -> bool:
    from statsmodels.genmod.families import Family

    return isinstance(learner, Family)


def require_learner(role: str, learner: Any) -> None:
    if learner is None:
        return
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
        (role, getattr(settings, role), X, y, train, settings.random_state)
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


def seeded(estimator: Any, seed: int) -> Any:
    """An unfitted copy, with every unset ``random_state`` set."""
    from sklearn.base import clone

    estimator = clone(estimator, safe=False)
    if hasattr(estimator, "get_params"):
        unset = [
            name
            for name, value in estimator.get_params().items()
            if name.split("__")[-1] == "random_state" and value is None
        ]
        estimator.set_params(**dict.fromkeys(unset, seed))
    return estimator


def fit_one(role: str, learner: Any, X: Array, y: Array, rows: Array, seed: int) -> Predictor:
    X, y = X[rows], y[rows].astype(float)
    if not len(y) or not X.shape[1] or np.ptp(y) == 0:
        return Linear(np.r_[y.mean() if len(y) else 0.0, np.zeros(X.shape[1])])
    probability = role in _PROBABILITIES
    try:
        if is_family(learner):
            return _fit_family(learner, X, y)
        estimator = seeded(learner, seed)
        estimator.fit(X, y.astype(int) if probability else y)
        return Fitted(estimator, probability)
    except Exception as error:
        raise LearnerError(
            f"The {type(learner).__name__} given as {role}= failed on {len(y)} rows: {error}"
        ) from error


def _fit_family(family: Any, X: Array, y: Array) -> Predictor:
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

    basis = Basis.of(X)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # Separation is routine at extreme thresholds; the caller bounds the probabilities.
        warnings.simplefilter("ignore", PerfectSeparationWarning)
        fit = GLM(y, basis.coordinates(X).T, family=family).fit()
    coefficients = basis.restore(fit.params[None])[0]
    link = type(family.link).__name__
    if link in LINKS:
        return Glm(coefficients, link)
    return Fitted(_OtherLink(coefficients, family.link), probability=False)


@dataclass(frozen=True)
class _OtherLink:
    coefficients: Array
    link: Any

    def predict(self, X: Array) -> Array:
        return self.link.inverse(linear_predictor(self.coefficients, X))
