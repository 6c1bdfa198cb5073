"""Intervals for new rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from musci._base import Array, MusciError, tell
from musci._data import gaps, table
from musci._data.design import take
from musci._data.expressions import Factor
from musci._results.notes import infinite_bound
from musci._results.record import Record
from musci._scores.custom import CustomBand
from musci._scores.model import Band

_MOST_COLLAPSED = 0.05


@dataclass(frozen=True)
class Predictions:
    """The score's band on some rows, ready for any alpha."""

    record: Record
    bands: list[Band | CustomBand]  # for consecutive runs of the complete rows
    complete: Array
    index: pd.Index
    doubts: list[str]

    def at(self, alpha: float) -> pd.DataFrame:
        threshold = float(self.record.thresholds.at(alpha))
        ends = [self.record.outcome.restore(np.array(b.interval(threshold))) for b in self.bands]
        values = np.hstack([np.empty((3, 0)), *ends])
        if not self.complete.all():
            values, known = np.full((3, len(self.index)), np.nan), values
            values[:, self.complete] = known
        columns = ["prediction", "lower", "upper"]
        return pd.DataFrame(values.T, self.index, columns, copy=False)

    def collapsed(self, alpha: float) -> int:
        """How many bands a negative threshold closes altogether."""
        threshold = self.record.thresholds.at(alpha)
        if threshold >= 0 or self.record.description.side != "both":
            return 0
        bands = [band for band in self.bands if isinstance(band, Band)]
        return sum(int((band.upper - band.lower < -2 * threshold).sum()) for band in bands)


def prepare(record: Record, frame: pd.DataFrame) -> Predictions:
    design = record.design
    columns, complete = design.read(frame)
    columns = take(columns, complete)
    index = frame.index if complete.all() else frame.index[complete]
    bands, doubts = [], []
    if complete.any():
        for name, levels in record.seen.items():
            _require_seen(name, columns[name], levels, index)
        values = design.evaluate(columns, index)
        for source, value in values.items():
            if isinstance(value, Factor) and source not in record.seen:
                _require_seen(source, value.labels, design.levels.get(source, []), index)
        bands = [record.model.band(X) for X in design.matrix(values, len(index)).blocks()]
        doubts = list(record.support.doubts(columns, values))
    return Predictions(record, bands, complete, frame.index, doubts)


def warn_of(predictions: Predictions, frame: pd.DataFrame, alphas: list[float]) -> None:
    """Tell the user about rows and levels that get no ordinary interval."""
    record, messages = predictions.record, list(predictions.doubts)
    if lacking := int((~predictions.complete).sum()):
        culprits = gaps.blame(gaps.lacking(record.design.read(frame)[0]))
        messages.append(
            f"{lacking:,} rows lack a covariate, so their intervals are NaN. {culprits}"
        )
    if record.description.site in frame.columns:
        target = table.label(record.sites[0].label)
        labels = table.as_labels(table.column(frame, record.description.site)).categories
        if others := [label for label in labels if label != target]:
            messages.append(
                f"Some rows are from {table.listing(others, 3)}. The intervals hold for patients "
                f"of the target, {target!r}; fit again with another target for those."
            )
    messages += [infinite_bound(a) for a in alphas if np.isinf(record.thresholds.at(a))]
    if (empty := predictions.collapsed(max(alphas))) > _MOST_COLLAPSED * len(frame):
        messages.append(
            f"{empty:,} intervals shrank to a point at alpha = {max(alphas):g}, so coverage is "
            "uneven. Fit again at that alpha, or use score='local_asr'."
        )
    for message in messages:
        tell(message)


def _require_seen(name: str, labels: pd.Categorical, levels: list[str], index: pd.Index) -> None:
    if (unseen := ~(labels.isin(levels) | labels.isna())).any():
        at = int(unseen.argmax())
        raise MusciError(
            f"{name} has the level {labels[at]!r} in row {table.row_name(index, at)}, which the "
            f"fit never saw. {table.choices(labels[at], levels)}"
        )
