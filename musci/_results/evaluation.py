"""Coverage, width and interval score, and the measures of a risk, overall or by group."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from musci._base import Array, MusciError
from musci._data import table
from musci._learners.linear import effective_size
from musci._results import risks

_Z = 1.959963984540054  # for 95% confidence
_MOST_DISTINCT = 10
FOR_PLOTS = ["observed_low", "observed_high"]


def tabulate(
    cases: pd.DataFrame, groups: pd.Series | None, bins: Any, alpha: float, side: str
) -> pd.DataFrame:
    judged = cases["weight"].to_numpy() > 0
    cases = cases[judged]
    if groups is None:
        return pd.DataFrame([_measure(cases, alpha, side)], ["all"])
    labels = _group(groups[judged].reset_index(drop=True), bins)
    parts = cases.reset_index(drop=True).groupby(labels, observed=True, dropna=False)
    keys, rows = zip(*((key, _measure(part, alpha, side)) for key, part in parts), strict=True)
    return pd.DataFrame(list(rows), pd.Index(list(keys), name=groups.name))


def _group(values: pd.Series, bins: Any) -> pd.Series:
    numeric = is_numeric_dtype(values) and not table.is_boolean(values)
    if bins is None and (not numeric or values.nunique() <= _MOST_DISTINCT):
        return values
    numbers = pd.Series(table.as_numbers(values))
    try:
        if np.ndim(bins):
            return pd.cut(numbers, list(bins), include_lowest=True)
        return pd.qcut(numbers, 5 if bins is None else bins, duplicates="drop")
    except (ValueError, TypeError) as error:
        raise MusciError(f"bins must be a count or increasing edges: {error}") from None


def _measure(cases: pd.DataFrame, alpha: float, side: str) -> dict[str, float]:
    names = "y", "lower", "upper", "miss", "covered", "weight"
    y, lower, upper, miss, covered, weights = (cases[n].to_numpy(dtype=float) for n in names)
    coverage = float(np.average(covered, weights=weights))
    size = effective_size(weights, cases["patient"].to_numpy() if "patient" in cases else None)
    low, high = wilson(coverage, size)
    found = {
        "rows": len(y),
        "coverage": coverage,
        "coverage_low": low,
        "coverage_high": high,
        "width": float(np.average(upper - lower, weights=weights)),
        "interval_score": float(
            np.average(interval_score(y, lower, upper, miss, alpha, side), weights=weights)
        ),
    }
    if "risk" in cases:
        found |= risks.measures(y, cases["risk"].to_numpy(), weights)
        found |= dict(zip(FOR_PLOTS, wilson(found["observed"], size), strict=True))
    return found


def wilson(share: float, size: float) -> tuple[float, float]:
    """Wilson's 95% interval for a share of ``size`` effective patients."""
    pull = _Z**2 / size
    centre, reach = share + pull / 2, np.sqrt(pull * max(share * (1 - share), 0) + pull**2 / 4)
    low, high = (centre - reach) / (1 + pull), (centre + reach) / (1 + pull)
    return 0.0 if share <= 0 else max(low, 0.0), 1.0 if share >= 1 else min(high, 1.0)


def interval_score(
    y: Array, lower: Array, upper: Array, miss: Array, alpha: float, side: str
) -> Array:
    """Winkler's score; for one side, the quantile loss on the same footing."""
    if side == "both":
        return upper - lower + 2 / alpha * miss
    return (upper - y if side == "upper" else y - lower) + miss / alpha
