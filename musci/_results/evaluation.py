"""Coverage, width and interval score, on labelled rows or by cross-validation."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from musci._base import Array, MusciError, tell
from musci._data import table
from musci._data.recipe import Recipe
from musci._estimators.calibration import population_of
from musci._learners.linear import effective_size
from musci._nuisances.censoring import DRAWS, spread_over
from musci._nuisances.missingness import population_weights
from musci._patients import own_share_below
from musci._results import forecasts, prediction
from musci._results.analysis import Analysis
from musci._results.prediction import Part, Predictions
from musci._results.record import Record
from musci._scores.distribution import Curves

_Z = 1.959963984540054  # for 95% confidence
_MOST_DISTINCT = 10
_MOST_REUSED = 0.1  # discrete rows can match by chance


def labelled_cases(predictions: Predictions, frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A row for each row of ``frame``; its weight is zero if it cannot be judged."""
    record = predictions.record
    y, groups = record.outcome.values(frame), record.groups
    _, lower, upper = predictions.at(alpha).to_numpy().T
    usable = ~np.isnan(y) & ~np.isnan(lower)
    if not usable.any():
        raise MusciError(f"No row has both {record.outcome.reported} and every covariate.")
    if not usable.all():
        message = f"{(~usable).sum():,} rows lack the outcome or a covariate, and are not judged."
        tell(message)
    cut, draws = record.outcome.censored(frame), y[:, None]
    if cut is not None and (cut & usable).any():
        tell(
            f"{(cut & usable).sum():,} of these stays are unfinished. Each is judged by how the "
            "rows that were followed for longer turned out, and by the model where none was."
        )
        draws = _whole_stays(predictions, frame, y, cut)
    cases = _cases(draws, lower, upper, usable * 1.0)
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


def warn_if_reused(record: Record, analysis: Analysis, frame: pd.DataFrame) -> None:
    """Rows that the fit saw make its intervals look better than they are."""

    def keys(rows: pd.DataFrame) -> pd.Series:
        y = record.outcome.values(rows)
        known = pd.DataFrame({**record.design.read(rows)[0], "": y}, rows.index)[~np.isnan(y)]
        return pd.util.hash_pandas_object(known)

    reused = keys(frame).isin(keys(analysis.network.target_frame))
    if reused.mean() > _MOST_REUSED:
        message = (
            f"{reused.sum():,} of these outcomes were used in the fit, which flatters coverage. "
            "Pass other rows, or none for a cross-validated estimate."
        )
        tell(message)
    elif (groups := analysis.network.recipe.groups) is not None and groups in frame.columns:
        fitted = analysis.network.target_frame[groups][~analysis.network.target_missing]
        known = pd.Series(table.as_labels(frame[groups])).isin(list(table.as_labels(fitted)))
        if known.mean() > _MOST_REUSED:
            tell(
                f"{known.sum():,} of these rows are of patients whose outcomes were used in the "
                "fit, which can flatter the coverage of new patients."
            )


def held_out_cases(record: Record, analysis: Analysis, alpha: float) -> pd.DataFrame:
    """The target's observed rows, weighted to its population, as the other folds predict them.

    Each patient is also taken out of the threshold that their rows are judged by.
    """
    estimate = analysis.methods.estimate(record.description.method)
    calibration, rows, settings = estimate.calibration, analysis.methods.target, analysis.settings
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
    strata = np.zeros(count, dtype=int) if rows.strata is None else rows.strata
    if rows.strata is not None:  # a group's threshold rests on its own rows
        share = weights / np.maximum(np.bincount(strata, weights), 1e-300)[strata]
    scores = np.full(count, np.nan)
    scores[folds.calibrating] = calibration.scores[: folds.calibrating.sum()]
    level = (1 - alpha) * (1 - share)
    if rows.groups is not None:
        whole = np.bincount(rows.groups, share)[rows.groups]
        level = (1 - alpha) * (1 - whole) + own_share_below(scores, share, rows.groups)
    seen, bands = rows.take(rows.observed), calibration.bands
    without, ends = np.empty(count), np.full((2, count), np.nan)
    for at in np.unique(strata):
        thresholds, own = prediction.thresholds_of(record, at), strata == at
        without[own] = thresholds.at(1 - level[own])
        band = prediction.ends(bands, float(thresholds.at(alpha)), record.outcome)
        ends[:, own & rows.observed] = band[1:, : len(seen.y)][:, own[rows.observed]]
    frame, complete = analysis.network.target_frame, analysis.network.target_complete
    y = record.outcome.values(frame)[complete][:, None]
    covered = (scores <= without) * 1.0
    if isinstance(bands, Curves):
        if seen.censored is not None:
            y = np.repeat(y, DRAWS, axis=1)
            cells = bands.cells(seen.y, seen.censored)
            z = spread_over(*cells, weights[rows.observed], DRAWS)
            y[rows.observed] = np.where(
                seen.censored[:, None], _stays(bands, z).T, y[rows.observed]
            )
        _, lower, upper = forecasts.interval(bands, without[rows.observed])
        covered[rows.observed] = _inside(y[rows.observed], lower, upper)
    cases = (
        _cases(y, ends[0], ends[1], weights)
        .assign(covered=covered)
        .set_axis(np.flatnonzero(complete))
    )
    cases = cases if rows.groups is None else cases.assign(patient=rows.groups)
    return cases.reindex(range(len(frame)), fill_value=0)


def _cases(y: Array, lower: Array, upper: Array, weights: Array) -> pd.DataFrame:
    """``y`` is (rows, draws): an unfinished stay has several whole ones."""
    miss = np.maximum(lower[:, None] - y, 0) + np.maximum(y - upper[:, None], 0)
    columns = {"y": y.mean(axis=1), "lower": lower, "upper": upper, "miss": miss.mean(axis=1)}
    return pd.DataFrame(columns | {"covered": _inside(y, lower, upper), "weight": weights})


def _inside(y: Array, lower: Array, upper: Array) -> Array:
    return ((lower[:, None] <= y) & (y <= upper[:, None])).mean(axis=1)


def _stays(curves: Curves, positions: Array) -> Array:
    """(draws, rows): the outcomes at these positions, beyond the follow-up too."""
    model = curves.model
    values = np.array([curves.at(z) for z in np.broadcast_to(positions, (len(curves), DRAWS)).T])
    return model.lattice.nearest(model.transform.reported(values))


def _whole_stays(predictions: Predictions, frame: pd.DataFrame, y: Array, cut: Array) -> Array:
    """(rows, draws), from the Kaplan-Meier curve of these rows' own positions."""
    modelled = predictions.record.outcome.modelled(frame)
    known = np.nan_to_num(modelled[predictions.complete]), cut[predictions.complete]

    def cells(part: Part) -> tuple[Array, Array]:
        return cast(Curves, part.band).cells(*(values[part.rows] for values in known))

    low, high = predictions.gather(cells, 2)
    usable, z = predictions.complete & ~np.isnan(y), np.zeros((len(y), DRAWS))
    z[usable] = spread_over(low[usable], high[usable], np.ones(usable.sum()), DRAWS)
    z = z[predictions.complete]
    stays = predictions.gather(lambda part: _stays(cast(Curves, part.band), z[part.rows]), DRAWS)
    return np.where(cut, stays, y).T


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
    # Wilson's interval, on the effective number of patients.
    pull = _Z**2 / size
    reach = np.sqrt(pull * coverage * (1 - coverage) + pull**2 / 4)
    return {
        "rows": len(y),
        "coverage": coverage,
        "coverage_low": max((coverage + pull / 2 - reach) / (1 + pull), 0.0),
        "coverage_high": min((coverage + pull / 2 + reach) / (1 + pull), 1.0),
        "width": float(np.average(upper - lower, weights=weights)),
        "interval_score": float(
            np.average(_score(y, lower, upper, miss, alpha, side), weights=weights)
        ),
    }


def _score(y: Array, lower: Array, upper: Array, miss: Array, alpha: float, side: str) -> Array:
    """Winkler's score; for one side, the quantile loss on the same footing."""
    if side == "both":
        return upper - lower + 2 / alpha * miss
    return (upper - y if side == "upper" else y - lower) + miss / alpha
