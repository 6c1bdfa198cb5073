"""The answer in the outcome's units: the typical interval, and who got one."""

from __future__ import annotations

import numpy as np
import pandas as pd

from musci._base import Array
from musci._data import gaps
from musci._data.network import Network
from musci._data.rows import Rows
from musci._results import prediction, risks
from musci._results.record import Group, Headline, Record, Risks, Typical


def headline(record: Record, network: Network) -> Headline:
    rows, frame = network.rows[network.target], network.target_frame
    cut = np.full(len(rows.y), False) if rows.censored is None else rows.censored
    wanted = record.outcome.wanted(frame)
    lost = wanted & ~network.target_complete
    served, finished = wanted[network.target_complete], rows.observed & ~cut

    def on_admission(among: Array) -> tuple[Typical, Risks | None]:
        new = among & ~rows.observed & (record.outcome.stay is None)
        found = _intervals(record, rows.take(new if new.any() else among))
        if not risks.given(record):
            return _typical(record, found), None
        spread = risks.spread(found["prediction"].to_numpy(), rows.take(among))
        return _typical(record, found), spread

    groups = {}
    if record.within and rows.strata is not None:
        levels = record.design.levels[record.within.source]
        for at in np.unique(rows.strata):
            own = rows.strata == at
            counts = int((own & finished).sum()), int((own & served).sum())
            groups[levels[at]] = Group(*counts, *on_admission(own))
    typical, spread = on_admission(np.full(len(rows.y), True))
    ongoing = None if rows.censored is None else _intervals(record, rows.take(cut), True)
    if record.outcome.stay and served.any():  # the fit's rows count only the completed nights
        ongoing = prediction.prepare(record, frame[wanted & ~lost], True).at(
            record.description.alpha
        )
    return Headline(
        int(wanted.sum()),
        int(served.sum()),
        gaps.lacking(record.design.read(frame[lost])[0]) if lost.any() else {},
        int(finished.sum()),
        typical,
        None if ongoing is None else _typical(record, ongoing),
        groups,
        spread,
    )


def _intervals(record: Record, rows: Rows, ongoing: bool = False) -> pd.DataFrame:
    if not len(rows.y):
        return pd.DataFrame({"prediction": np.empty(0)})
    return prediction.of_rows(record, rows, ongoing).at(record.description.alpha)


def _typical(record: Record, found: pd.DataFrame) -> Typical:
    if found.empty:
        return Typical(0, np.nan, np.nan, np.nan, 0)
    call = record.description
    asked = found[["lower", "upper"] if call.side == "both" else [call.side]].to_numpy()
    centre, lower, upper = np.median(found.to_numpy(), axis=0).tolist()
    return Typical(len(found), centre, lower, upper, int(np.isinf(asked).any(axis=1).sum()))
