"""Stated chances against how often the outcomes bore them out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import ndtr

from musci._base import Array, MusciError
from musci._learners.linear import effective_size
from musci._patients import among
from musci._results import judging, labelled_rows, prediction
from musci._results.analysis import Analysis
from musci._results.evaluation import wilson
from musci._results.prediction import Part, Predictions
from musci._results.record import Record
from musci._scores.distribution import Curves

_LEVELS = np.arange(1, 20) / 20
_GROUPS = 10
_FEWEST_IN_GROUP = 10  # rows; with fewer than deciles need, the groups are fewer
_COLUMNS = ["stated", "observed", "low", "high", "rows"]


@dataclass(frozen=True)
class Trial:
    """Rows with an outcome, each forecast as on admission by a model that did not see it."""

    predictions: Predictions
    y: Array  # on the modelled scale
    cut: Array | None
    weights: Array  # zero for a row that is not judged
    patients: Array | None

    @classmethod
    def held_out(cls, record: Record, analysis: Analysis) -> Trial:
        found = analysis.estimate(record.description.method).calibration
        seen, weights = found.rows.take(found.rows.observed), found.weighting.values
        if not weights.any():
            raise MusciError("The target has no observed outcome to judge by; pass labelled rows.")
        count, bands = len(seen.y), cast(Curves, found.bands)
        strata = np.zeros(count, dtype=int) if seen.strata is None else seen.strata
        members = {at: np.flatnonzero(strata == at) for at in np.unique(strata)}
        parts = [
            Part(rows, bands.take(rows), prediction.thresholds_of(record, at))
            for at, rows in members.items()
        ]
        predictions = Predictions(record, parts, np.full(count, True), pd.RangeIndex(count), [])
        return cls(predictions, seen.y, seen.censored, weights[found.rows.observed], seen.groups)

    @classmethod
    def labelled(cls, predictions: Predictions, frame: pd.DataFrame) -> Trial:
        record = predictions.record
        cases = labelled_rows.cases(predictions, frame, record.description.alpha)
        patients = cases["patient"].to_numpy() if "patient" in cases else None
        known = record.outcome.modelled(frame), record.outcome.censored(frame)
        return cls(predictions, *known, cases["weight"].to_numpy(), patients)

    def of_levels(self) -> pd.DataFrame:
        """For each level, the share of outcomes below that quantile.

        An outcome that ties with the quantile counts in part, or whole days would seem too low.
        """
        z = self._positions()[self.predictions.complete]

        def levels(part: Part) -> Array:
            recalibration = part.thresholds.recalibration
            return ndtr(recalibration.score(z[part.rows]) if recalibration else z[part.rows]).T

        reached, judged = self.predictions.gather(levels, z.shape[1]), self.weights > 0
        rows = [(p, *self._share((reached <= p).mean(axis=0), judged)) for p in _LEVELS]
        return pd.DataFrame(rows, columns=_COLUMNS)

    def of_chances(self, above: float) -> pd.DataFrame:
        """For each decile of the stated chance of exceeding ``above``, the share that did."""
        (stated,) = self.predictions.forecast(lambda own: own.above(above), 1)
        judged, scale = self.weights > 0, self.predictions.record.outcome.scale
        y = scale.recorded(np.where(judged, self.y, self.y[judged][0]))
        stays = y[:, None]
        if self.cut is not None:
            stays = judging.whole_stays(self.predictions, y, self.cut, self._positions())
        exceeded = (stays > above).mean(axis=1)
        groups = int(np.clip(judged.sum() // _FEWEST_IN_GROUP, 1, _GROUPS))
        edges = np.quantile(stated[judged], np.arange(1, groups) / groups)
        group = np.searchsorted(edges, stated)
        members = [judged & (group == at) for at in np.unique(group[judged])]
        rows = [(self._share(stated, own)[0], *self._share(exceeded, own)) for own in members]
        return pd.DataFrame(rows, columns=_COLUMNS)

    def _positions(self) -> Array:
        return judging.positions(self.predictions, self.y, self.cut, self.weights)

    def _share(self, values: Array, rows: Array) -> tuple[float, float, float, int]:
        share = float(np.average(values[rows], weights=self.weights[rows]))
        size = effective_size(self.weights[rows], among(self.patients, rows))
        return share, *wilson(share, size), int(rows.sum())
