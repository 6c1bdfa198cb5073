"""The intervals of MAPIE and crepes-weighted, set up as their manuals suggest."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import KFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler


def _ridge() -> Any:
    return make_pipeline(StandardScaler(), RidgeCV(alphas=np.logspace(-2, 4, 13)))


def mapie_intervals(
    X: np.ndarray, y: np.ndarray, new: np.ndarray, alpha: float, seed: int
) -> np.ndarray:
    """(rows, 2): five-fold CV+ around a tuned ridge."""
    from mapie.regression import CrossConformalRegressor

    folds = KFold(5, shuffle=True, random_state=seed)
    model = CrossConformalRegressor(_ridge(), confidence_level=1 - alpha, cv=folds)
    return model.fit_conformalize(X, y).predict_interval(new)[1][:, :, 0]


def crepes_intervals(
    X: np.ndarray, y: np.ndarray, new: np.ndarray, alpha: float, seed: int
) -> np.ndarray:
    """(rows, 2): split conformal around a tuned ridge, weighted by the odds of being missing."""
    from crepes_weighted import ConformalRegressor

    # Its import turns warnings back on; the study counts the unbounded intervals itself.
    warnings.filterwarnings("ignore", "the no. of calibration examples")
    train, calibration = train_test_split(np.arange(len(y)), test_size=0.5, random_state=seed)
    model = _ridge().fit(X[train], y[train])
    missing = np.r_[np.zeros(len(X)), np.ones(len(new))]
    odds = make_pipeline(StandardScaler(), LogisticRegression(C=0.1))
    odds.fit(np.vstack([X, new]), missing)
    conformal = ConformalRegressor().fit(
        y[calibration] - model.predict(X[calibration]),
        likelihood_ratios=np.exp(odds.decision_function(X[calibration])),
    )
    return conformal.predict(
        model.predict(new),
        likelihood_ratios=np.exp(odds.decision_function(new)),
        confidence=1 - alpha,
    )
