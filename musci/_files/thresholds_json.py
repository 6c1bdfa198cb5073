"""A fit's thresholds and recalibrations as JSON."""

from __future__ import annotations

import numpy as np

from musci._base import Array, MusciError
from musci._estimators.thresholds import Thresholds
from musci._files import schemas
from musci._files.documents import Document
from musci._files.model_json import increasing
from musci._files.vectors_json import extended
from musci._scores.distribution import SCORES, Recalibration

_MOST_ALPHAS = 1_000_000
_RECALIBRATION = schemas.fields(
    positions=schemas.array(schemas.number(), len(SCORES), len(SCORES)),
    least_tail=schemas.number(0, 1),
    outcomes=schemas.number(0),
)
_VALUES = {
    "values": schemas.array(schemas.EXTENDED, _MOST_ALPHAS, 1),
    "recalibration": schemas.since(2, _RECALIBRATION),
}
STRATUM = schemas.fields(**_VALUES)
THRESHOLDS = schemas.fields(alphas=schemas.array(schemas.FRACTION, _MOST_ALPHAS, 1), **_VALUES)


def write_thresholds(thresholds: Thresholds) -> Document:
    """All but the alphas, which a fit's strata share."""
    found: Document = {"values": [extended(value) for value in thresholds.values]}
    if (own := thresholds.recalibration) is not None:
        figures = {"least_tail": float(own.least_tail), "outcomes": float(own.outcomes)}
        found["recalibration"] = {"positions": own.positions.tolist(), **figures}
    return found


def read_thresholds(found: Document, alphas: Array, recalibrated: bool) -> Thresholds:
    values, own = np.array(found["values"], dtype=float), found.get("recalibration")
    if len(alphas) != len(values) or (np.diff(alphas) <= 0).any() or not (values > -np.inf).all():
        raise MusciError("its thresholds are not one number for each of increasing alphas.")
    if (own is not None) != recalibrated:
        raise MusciError("its thresholds are not those of its score.")
    if own is None:
        return Thresholds(alphas, values)
    positions = increasing(own["positions"], "calibrated positions")
    return Thresholds(alphas, values, Recalibration(positions, own["least_tail"], own["outcomes"]))
