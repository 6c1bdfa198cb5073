"""Cross-fitted probabilities, by the default logistic model or the user's learner."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from musci._base import Array
from musci._learners.linear import linear_predictor
from musci._learners.logistic import MOST_SHRINKAGE, fit_logistic, logistic
from musci._learners.supplied import fit_each, predict_each
from musci._settings import Settings

# A weaker limit for the propensity: shrinking it leaves bias, not just noise.
_MOST_SHRINKAGE = {"cdf": MOST_SHRINKAGE, "propensity": 0.6}


def fit_probabilities(
    role: str, X: Array, events: Array, train: Array, settings: Settings
) -> Callable[[Array, Array], Array]:
    """Model each row of ``events`` on each mask in ``train``.

    Returns a function of new rows and the mask that each is to use, giving (events, rows).
    """
    used = train.any(axis=0)
    X, events, train = X[used], events[:, used], train[:, used]
    count, kinds = len(train), len(events)
    responses, masks = np.tile(events, (count, 1)), np.repeat(train, kinds, axis=0)
    if getattr(settings, role) is None:
        coefficients = fit_logistic(X, responses, masks, most_shrinkage=_MOST_SHRINKAGE[role])
        coefficients = coefficients.reshape(count, kinds, 1 + X.shape[1])

        def by_default(new: Array, model_of: Array) -> Array:
            values = np.empty((kinds, len(new)))
            for number in range(count):
                rows = model_of == number
                values[:, rows] = linear_predictor(coefficients[number], new[rows])
            return logistic(values)

        return by_default
    models = fit_each(role, X, responses, masks, settings)

    def by_learner(new: Array, model_of: Array) -> Array:
        values = [predict_each(role, models[kind::kinds], new, model_of) for kind in range(kinds)]
        return np.clip(np.reshape(values, (kinds, len(new))), 0, 1)

    return by_learner
