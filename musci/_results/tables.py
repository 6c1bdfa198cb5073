"""A fit's tables."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from musci._estimators.calibration import population_of
from musci._results.live import Live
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


def comparison(live: Live) -> pd.DataFrame:
    analysis, settings = live.analysis, live.settings
    X = analysis.target.X[population_of(analysis.target, settings)]

    def row(method: str) -> dict[str, Any]:
        if reason := analysis.obstacle(method):
            return {"note": reason}
        estimate = analysis.estimate(method)
        threshold = float(estimate.thresholds.at(settings.alpha))
        _, *ends = estimate.calibration.model.band(X).interval(threshold)
        lower, upper = live.network.recipe.outcome.restore(np.array(ends))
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


def leave_one_out(record: Record, live: Live) -> pd.DataFrame:
    estimate, alpha = live.analysis.estimate(record.description.method), record.description.alpha

    def threshold(site: str) -> float:
        without = estimate.without(site) if estimate.without else estimate
        return float(without.thresholds.at(alpha))

    whole = float(estimate.thresholds.at(alpha))
    values = [threshold(site) for site in live.network.counts if site != live.network.target]
    changes = [0.0 if value == whole else value - whole for value in values]
    return pd.DataFrame({"threshold": values, "change": changes}, _index(record)[1:])


def _index(record: Record) -> pd.Index:
    return pd.Index([site.label for site in record.sites], name=record.description.site)
