"""Set outcomes beside their intervals, also when a stay is known only to be longer."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from musci._base import Array
from musci._nuisances.censoring import DRAWS, spread_over
from musci._results.prediction import Part, Predictions
from musci._scores.distribution import Curves


def judge(y: Array, lower: Array, upper: Array, weights: Array) -> pd.DataFrame:
    """``y`` is (rows, draws): an unfinished stay has several whole ones."""
    miss = np.maximum(lower[:, None] - y, 0) + np.maximum(y - upper[:, None], 0)
    columns = {"y": y.mean(axis=1), "lower": lower, "upper": upper, "miss": miss.mean(axis=1)}
    return pd.DataFrame(columns | {"covered": inside(y, lower, upper), "weight": weights})


def inside(y: Array, lower: Array, upper: Array) -> Array:
    return ((lower[:, None] <= y) & (y <= upper[:, None])).mean(axis=1)


def stays_at(curves: Curves, positions: Array) -> Array:
    """(draws, rows): the outcomes at these positions, beyond the follow-up too."""
    return np.array([curves.values(z) for z in np.broadcast_to(positions, (len(curves), DRAWS)).T])


def positions(
    predictions: Predictions, modelled: Array, cut: Array | None, weights: Array
) -> Array:
    """(rows, DRAWS): where each outcome lies in the model, for the rows that have weight.

    A whole number or an unfinished stay is a range, which is filled from the Kaplan-Meier curve of
    these rows' own positions.
    """
    complete = predictions.complete
    known = np.nan_to_num(modelled[complete])

    def cells(part: Part) -> tuple[Array, Array]:
        own = None if cut is None else cut[complete][part.rows]
        return cast(Curves, part.band).cells(known[part.rows], own)

    (low, high), usable = predictions.gather(cells, 2), weights > 0
    z = np.zeros((len(weights), DRAWS))
    z[usable] = spread_over(low[usable], high[usable], weights[usable], DRAWS)
    return z


def whole_stays(predictions: Predictions, y: Array, cut: Array, z: Array) -> Array:
    """(rows, DRAWS): ``y``, with each unfinished stay completed at its positions ``z``."""
    z = z[predictions.complete]
    stays = predictions.gather(lambda part: stays_at(cast(Curves, part.band), z[part.rows]), DRAWS)
    return np.where(cut, stays, y).T
