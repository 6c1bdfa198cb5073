"""Ask the sources for their outlines, and then for their moments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from musci._base import Array
from musci._data.rows import Rows
from musci._estimators.borrowing import learning, units, withheld
from musci._learners.predictors import Predictor
from musci._settings import Settings
from musci._sites.carrier import Carrier, InMemory, broadcast
from musci._sites.messages import Moments, MomentsRequest, Outline, OutlineRequest, Reply
from musci._sites.outline import columns_of, outline_of
from musci._sites.source import Source


@dataclass(frozen=True)
class Consultation:
    """What was asked of the sources, and what they said."""

    request: MomentsRequest
    replies: dict[str, Reply]
    given: dict[str, Moments]  # in the order of the sites' names, for the sake of the rounding
    filled: list[Moments]  # the same, without gaps
    learner: Predictor | None
    learned: Array | None  # its held-out predictions for the target's observed rows
    pooled: bool  # whether the sources' rows trained it


def consult(rows: Rows, carrier: Carrier, settings: Settings) -> Consultation:
    observed, learner, learned, pooled = rows.take(rows.observed), None, None, False
    if settings.learner is not None:
        sources = {}
        if isinstance(carrier, InMemory) and settings.min_cell == 1:
            sources = {name: s.rows.take(s.rows.observed) for name, s in carrier.sources.items()}
        others = [sources[name] for name in sorted(sources) if len(sources[name].y)]
        if others or len(observed.y):
            learner, (learned, *columns) = learning.learn(observed, others, settings)
        if pooled := bool(others):
            observed = learning.with_column(observed, np.asarray(learned))
            for name, column in zip(
                [n for n in sorted(sources) if len(sources[n].y)], columns, strict=True
            ):
                sources[name] = learning.with_column(sources[name], column)
            carrier = InMemory(
                {n: Source(r, settings) for n, r in sources.items()}, settings.n_jobs
            )
    if settings.rounds == 1:
        outlines: list[Reply] = [outline_of(rows, settings.min_cell)]
    else:
        outlines = [*broadcast(carrier, OutlineRequest())[1].values()]
        outlines.append(Source(observed, settings).answer(OutlineRequest()))
    draft = units.request_for(
        [outline for outline in outlines if isinstance(outline, Outline)],
        observed.X.shape[1],
        columns_of(observed)[0].shape[1],
        rows.scale.transform is None,
    )
    request, replies = broadcast(carrier, draft)
    given = {name: r for name in sorted(replies) if isinstance(r := replies[name], Moments)}
    filled = withheld.filled(list(given.values()), request.expansion)
    return Consultation(request, replies, given, filled, learner, learned, pooled)
