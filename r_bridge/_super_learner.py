"""R's SuperLearner as a scikit-learn estimator."""

from __future__ import annotations

import os
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from musci._base import Array, MusciError, tell
from r_bridge import _arrays, _session


class SuperLearner(RegressorMixin, BaseEstimator):
    """A cross-validated ensemble, fitted by R's SuperLearner package.

    A fit equals ``set.seed(random_state); SuperLearner(...)`` in R, and leaves R's random state,
    options and search path as they were. Threads take turns at R; processes each start their own.

    Parameters
    ----------
    library : list
        R's ``SL.library``. An entry is a wrapper's name, or a tuple of one and its screens.
    family : {"auto", "gaussian", "binomial"}
        ``"auto"`` is binomial for an outcome of zeros and ones, and gaussian otherwise.
    method : str
        The R function that weights the learners.
    folds : int
        The number of cross-validation folds, R's ``V``.
    source : str or Path, optional
        R code that defines wrappers and their ``predict`` methods, or the path of such a file.
        Wrappers in R's workspace are found too, but only by the process that defined them.
    random_state : int, optional
        R's seed. By default 0, or one derived from the seed of the musci fit that uses it.

    Attributes
    ----------
    weights_, cv_risk_ : Series
        Each learner's weight and cross-validated risk. If R's weights are all zero, the learner
        with the least risk gets weight one, with a warning.
    failures_ : dict
        The error of each learner or screen that failed. Each also raises a warning.
    r_warnings_ : list of str
        The distinct warnings that R gave during the fit.
    r_columns_ : list of str
        The column names that wrappers see: syntactic, and unlike SuperLearner's own variables.
    family_ : str
        The family used.
    """

    weights_: pd.Series
    _state: dict[str, Any]

    def __init__(
        self,
        library: str | Sequence[str | Sequence[str]] = ("SL.mean", "SL.glm"),
        *,
        family: str = "auto",
        method: str = "method.NNLS",
        folds: int = 10,
        source: str | os.PathLike[str] | None = None,
        random_state: int | None = None,
    ) -> None:
        self.library = library
        self.family = family
        self.method = method
        self.folds = folds
        self.source = source
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the ensemble to numeric columns ``X``; ``sample_weight`` is R's ``obsWeights``."""
        values = _arrays.covariates(self, X, reset=True)
        outcome = _arrays.vector(y, "y", len(values))
        weights = _arrays.weights(sample_weight, len(values))
        family = _arrays.family(self.family, outcome)
        if not isinstance(self.folds, Integral) or not 2 <= self.folds <= len(values):
            raise MusciError(
                f"folds={self.folds!r} does not suit n_samples={len(values)}. Give a whole number "
                "from 2 to the number of rows."
            )
        default_names = [f"X{j + 1}" for j in range(values.shape[1])]
        context = {"code": self._code(), "fit_seed": _arrays.r_seed(self.random_state)}
        fit, self.r_warnings_ = _session.call(
            "fit_ensemble",
            packages=["SuperLearner"],
            X=values,
            y=outcome,
            weights=weights,
            columns=np.array(getattr(self, "feature_names_in_", default_names), dtype=str),
            learners=_arrays.library(self.library),
            family=family,
            method=self.method,
            folds=self.folds,
            **context,
        )
        self._state = {"bytes": fit["bytes"], **context}
        self.family_, self.r_columns_ = family, fit["columns"]
        self.weights_ = pd.Series(fit["weights"], index=fit["names"], name="weight")
        self.cv_risk_ = pd.Series(fit["risk"], index=fit["names"], name="cv_risk")
        if family == "binomial":
            self.classes_ = np.array([0, 1])
        self._report(fit)
        return self

    def predict(self, X: Any) -> Array:
        """The ensemble's prediction, which for the binomial family is a probability."""
        check_is_fitted(self, "weights_")
        values = _arrays.covariates(self, X, reset=False)
        if not len(values):
            return np.empty(0)
        predictions, _ = _session.call(
            "predict_ensemble", packages=["SuperLearner"], X=values, **self._state
        )
        if predictions.shape != (len(values),) or not np.isfinite(predictions).all():
            raise MusciError(
                f"The ensemble of {list(self.weights_.index[self.weights_ != 0])} did not give a "
                "finite prediction for every row. Check those learners' predict methods."
            )
        return predictions

    @available_if(lambda self: getattr(self, "family_", self.family) == "binomial")
    def predict_proba(self, X: Any) -> Array:
        """The probabilities of 0 and of 1, for the binomial family."""
        probability = self.predict(X)
        return np.column_stack([1 - probability, probability])

    def _code(self) -> str:
        source = self.source or ""
        if isinstance(source, str) and ("\n" in source or not source.lower().endswith(".r")):
            return source
        return _session.read_source(source)

    def _report(self, fit: dict[str, Any]) -> None:
        silent = np.array(fit["learner"])[fit["failed"] == 1].tolist()
        self.failures_ = dict.fromkeys(silent, "it returned missing predictions")
        self.failures_ |= {
            name: " ".join(why[0].split()) for name, why in dict(fit["reasons"]).items()
        }
        notes = [
            f"{name} failed and the ensemble was built without it: {why}. Fix it or remove it."
            for name, why in self.failures_.items()
        ]
        if fit["all_zero"][0]:
            notes.append(
                "R gave every learner weight zero, and would predict 0 for every row. Using "
                f"{self.weights_.idxmax()}, which has the least cross-validated risk."
            )
        for note in notes:
            tell(note)
