"""Check SuperLearner's arguments in Python, where an error can name the cause."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d, validate_data

from musci._base import Array, MusciError

LARGEST_SEED = 2**31 - 1


def covariates(estimator: Any, X: Any, *, reset: bool) -> Array:
    """``X`` as finite floats, its columns recorded on ``estimator`` or checked against it."""
    if isinstance(X, pd.DataFrame):
        for name, dtype in X.dtypes.items():
            if dtype.kind not in "biuf":
                raise MusciError(
                    f"Column {name!r} is {dtype}. Code it as numbers, as pandas.get_dummies does."
                )
    try:
        values = validate_data(
            estimator,
            X,
            reset=reset,
            dtype=float,
            ensure_all_finite=False,
            ensure_min_samples=int(reset),
        )
    except ValueError as error:
        raise MusciError(f"X is not usable. {error}") from error
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0].tolist()
        name = getattr(estimator, "feature_names_in_", range(values.shape[1]))[column]
        raise MusciError(f"Column {name!r} is NaN or infinite in row {row}. Fill in or remove it.")
    return values


def vector(given: Any, name: str, rows: int) -> Array:
    try:
        values = column_or_1d(given, dtype=float)
    except ValueError as error:
        raise MusciError(f"{name} must be one column of numbers: {error}") from error
    if len(values) != rows:
        raise MusciError(f"{name} has {len(values)} values and X has {rows} rows. Align them.")
    if not np.isfinite(values).all():
        row = np.flatnonzero(~np.isfinite(values))[0]
        raise MusciError(f"{name} is NaN or infinite in row {row}. Fill in or remove it.")
    return values


def weights(given: Any, rows: int) -> Array | None:
    if given is None:
        return None
    values = vector(given, "sample_weight", rows)
    if values.min() < 0 or not values.any():
        raise MusciError("sample_weight is negative or all zero. Give non-negative weights.")
    return values


def family(given: Any, outcome: Array) -> str:
    if given not in ("auto", "gaussian", "binomial"):
        raise MusciError(f"family={given!r} is unknown. Use 'auto', 'gaussian' or 'binomial'.")
    if given == "binomial" and (outcome.min() < 0 or outcome.max() > 1):
        raise MusciError(
            f"y runs from {outcome.min():g} to {outcome.max():g}, and the binomial family needs "
            "values from 0 to 1. Recode y, or use family='gaussian'."
        )
    if given != "auto":
        return str(given)
    return "binomial" if np.isin(outcome, (0, 1)).all() else "gaussian"


def library(given: Any) -> list[list[str]]:
    """For each learner, its name and then its screens."""

    def as_list(value: Any) -> list[Any]:
        return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]

    entries = [as_list(entry) for entry in as_list(given)]
    if not entries or not all(e and all(isinstance(n, str) and n for n in e) for e in entries):
        raise MusciError(
            f"library={given!r} is not usable. Give names, as in ['SL.mean', 'SL.glm']."
        )
    return entries


def r_seed(random_state: Any) -> int:
    """The seed itself if R can hold it; numpy's seeds run higher than R's integers."""
    if random_state is None:
        return 0
    if not isinstance(random_state, Integral):
        raise MusciError(f"random_state={random_state!r} cannot seed R. Give a whole number.")
    seed = int(random_state)
    return seed if abs(seed) <= LARGEST_SEED else seed % LARGEST_SEED
