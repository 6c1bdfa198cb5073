"""Coverage, width and interval score, on labelled rows or by cross-validation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from musci._base import Array, MusciError, tell
from musci._data import table
from musci._data.recipe import Recipe
from musci._estimators.calibration import population_of
from musci._learners.linear import effective_size
from musci._nuisances.missingness import population_weights
from musci._patients import own_share_below
from musci._results.live import Live
from musci._results.record import Record

_Z = 1.959963984540054  # for 95% confidence
_MOST_DISTINCT = 10
_MOST_REUSED = 0.1  # discrete rows can match by chance


def labelled_cases(
    record: Record, frame: pd.DataFrame, intervals: pd.DataFrame, groups: str | None = None
) -> pd.DataFrame:
    """A row for each row of ``frame``; its weight is zero if it cannot be judged."""
    y = record.outcome.values(frame)
    lower, upper = intervals["lower"].to_numpy(), intervals["upper"].to_numpy()
    usable = ~np.isnan(y) & ~np.isnan(lower)
    if not usable.any():
        raise MusciError(f"No row has both {record.outcome.reported} and every covariate.")
    if not usable.all():
        message = f"{(~usable).sum():,} rows lack the outcome or a covariate, and are not judged."
        tell(message)
    covered = (lower <= y) & (y <= upper)
    cases = pd.DataFrame(
        {"y": y, "lower": lower, "upper": upper, "covered": covered, "weight": usable * 1.0}
    )
    if groups is None:
        return cases
    if groups not in frame.columns:
        tell(
            f"These rows have no column {groups!r}, so each counts as a patient. If some share "
            "a patient, the interval for the coverage is too narrow."
        )
        return cases
    return cases.assign(
        patient=Recipe(record.outcome, record.design, groups=groups).patients(frame)
    )


def warn_if_reused(record: Record, live: Live, frame: pd.DataFrame) -> None:
    """Rows that the fit saw make its intervals look better than they are."""

    def keys(rows: pd.DataFrame) -> pd.Series:
        y = record.outcome.values(rows)
        known = pd.DataFrame({**record.design.read(rows)[0], "": y}, rows.index)[~np.isnan(y)]
        return pd.util.hash_pandas_object(known)

    reused = keys(frame).isin(keys(live.network.target_frame))
    if reused.mean() > _MOST_REUSED:
        message = (
            f"{reused.sum():,} of these outcomes were used in the fit, which flatters coverage. "
            "Pass other rows, or none for a cross-validated estimate."
        )
        tell(message)
    elif (groups := live.network.recipe.groups) is not None and groups in frame.columns:
        fitted = live.network.target_frame[groups][~live.network.target_missing]
        known = pd.Series(table.as_labels(frame[groups])).isin(list(table.as_labels(fitted)))
        if known.mean() > _MOST_REUSED:
            tell(
                f"{known.sum():,} of these rows are of patients whose outcomes were used in the "
                "fit, which can flatter the coverage of new patients."
            )


def held_out_cases(record: Record, live: Live, alpha: float) -> pd.DataFrame:
    """The target's observed rows, weighted to its population, as the other folds predict them.

    Each patient is also taken out of the threshold that their rows are judged by.
    """
    estimate = live.analysis.estimate(record.description.method)
    calibration, rows, settings = estimate.calibration, live.analysis.target, live.settings
    count = len(rows.y)  # the target's rows come first, also when all sites are pooled
    folds = calibration.folds.take(np.arange(count))
    if not (rows.observed & folds.calibrating).any():
        raise MusciError("The target has no observed outcome to judge by; pass labelled rows.")
    weights = calibration.weighting.values[:count]
    if record.description.method == "pooled":
        share, everyone = weights, np.full(count, True)
        population = population_of(rows, settings)
        weights = population_weights(
            rows.X, rows.observed, everyone, population, folds, settings
        ).values
    else:
        share = weights * estimate.target.weight
    scores = np.full(count, np.nan)
    scores[folds.calibrating] = calibration.scores[: folds.calibrating.sum()]
    level = (1 - alpha) * (1 - share)
    if rows.groups is not None:
        whole = np.bincount(rows.groups, share)[rows.groups]
        level = (1 - alpha) * (1 - whole) + own_share_below(scores, share, rows.groups)
    covered = scores <= record.thresholds.at(1 - level)
    ends = np.full((2, count), np.nan)
    _, *band = calibration.held_out.interval(float(record.thresholds.at(alpha)))
    ends[:, rows.observed] = record.outcome.restore(np.array(band)[:, : rows.observed.sum()])
    cases = pd.DataFrame(
        {"lower": ends[0], "upper": ends[1], "covered": covered * 1.0, "weight": weights}
        | ({} if rows.groups is None else {"patient": rows.groups}),
        np.flatnonzero(live.network.target_complete),
    ).reindex(range(len(live.network.target_frame)), fill_value=0)
    return cases.assign(y=record.outcome.values(live.network.target_frame))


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
    y, lower, upper, covered, weights = (
        cases[name].to_numpy(dtype=float) for name in ("y", "lower", "upper", "covered", "weight")
    )
    coverage = float(np.average(covered, weights=weights))
    size = effective_size(weights, cases["patient"].to_numpy() if "patient" in cases else None)
    # Wilson's interval, on the effective number of patients.
    pull = _Z**2 / size
    reach = np.sqrt(pull * coverage * (1 - coverage) + pull**2 / 4)
    return {
        "rows": len(y),
        "coverage": coverage,
        "coverage_low": max((coverage + pull / 2 - reach) / (1 + pull), 0.0),
        "coverage_high": min((coverage + pull / 2 + reach) / (1 + pull), 1.0),
        "width": float(np.average(upper - lower, weights=weights)),
        "interval_score": float(np.average(_score(y, lower, upper, alpha, side), weights=weights)),
    }


def _score(y: Array, lower: Array, upper: Array, alpha: float, side: str) -> Array:
    """Winkler's score; for one side, the quantile loss on the same footing."""
    miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    if side == "both":
        return upper - lower + 2 / alpha * miss
    return (upper - y if side == "upper" else y - lower) + miss / alpha
