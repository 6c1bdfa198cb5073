"""A fit's tables."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from musci._base import Array, tell
from musci._estimators.doubly_robust import population_of
from musci._estimators.estimate import Estimate
from musci._results.analysis import Analysis
from musci._results.prediction import Part
from musci._results.record import Record
from musci._settings import METHODS


def sites(record: Record) -> pd.DataFrame:
    own = record.sites[0]
    rows = [
        {
            "role": "target" if site is own else "source",
            **asdict(site.counts),
            "effective_size": site.effective_size,
            "threshold": site.threshold,
            "threshold_se": site.threshold_se,
            "discrepancy": abs(site.threshold - own.threshold),
            "rating": site.rating,
            "weight": site.weight,
            "note": site.note,
        }
        for site in record.sites
    ]
    frame = pd.DataFrame(rows, _index(record))
    return frame.astype(dict.fromkeys(asdict(own.counts), "Int64"))


def balance(record: Record) -> pd.DataFrame:
    unknown = np.full(len(record.basis), np.nan)
    index = pd.MultiIndex.from_product([_index(record), record.basis])
    columns = {
        "before": np.concatenate([unknown if s.before is None else s.before for s in record.sites]),
        "after": np.concatenate([unknown if s.after is None else s.after for s in record.sites]),
    }
    return pd.DataFrame(columns, index.set_names("term", level=1))


def comparison(analysis: Analysis) -> pd.DataFrame:
    settings = analysis.settings
    for message in analysis.cautions(*(m for m in METHODS if not analysis.obstacle(m))):
        tell(message)

    def row(method: str) -> dict[str, Any]:
        if reason := analysis.obstacle(method):
            return {"note": reason}
        estimate = analysis.estimate(method)
        threshold = float(estimate.thresholds.at(settings.alpha))
        _, lower, upper = population_intervals(analysis, estimate)
        return {
            "threshold": threshold,
            "threshold_se": estimate.threshold_se if np.isfinite(threshold) else np.inf,
            "effective_size": estimate.effective_size,
            "target_weight": estimate.target.weight,
            "width": np.mean(upper - lower),
            "note": "",
        }

    columns = ["threshold", "threshold_se", "effective_size", "target_weight", "width", "note"]
    return pd.DataFrame(map(row, METHODS), pd.Index(METHODS, name="method"), columns)


def population_intervals(analysis: Analysis, estimate: Estimate) -> Array:
    """Prediction, lower and upper, for the target's rows that are calibrated for."""
    rows, settings = analysis.target, analysis.settings
    rows = rows.take(population_of(rows, settings))
    strata = np.zeros(len(rows.y), dtype=int) if rows.strata is None else rows.strata
    values = np.empty((3, len(strata)))
    for at in np.unique(strata):
        thresholds = estimate.strata[at][0] if estimate.strata else estimate.thresholds
        band = estimate.calibration.model.band(rows.X[strata == at])
        part = Part(strata == at, band, thresholds)
        values[:, part.rows] = part.interval(settings.alpha, analysis.network.recipe.outcome)
    return values


def leave_one_out(record: Record, analysis: Analysis) -> pd.DataFrame:
    estimate, alpha = analysis.estimate(record.description.method), record.description.alpha

    def threshold(site: str) -> float:
        without = estimate.without(site) if estimate.without else estimate
        return float(without.thresholds.at(alpha))

    whole = float(estimate.thresholds.at(alpha))
    values = [
        threshold(site) for site in analysis.network.counts if site != analysis.network.target
    ]
    changes = [0.0 if value == whole else value - whole for value in values]
    return pd.DataFrame({"threshold": values, "change": changes}, _index(record)[1:])


def _index(record: Record) -> pd.Index:
    return pd.Index([site.label for site in record.sites], name=record.description.site)
