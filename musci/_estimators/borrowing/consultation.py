"""Ask the sources for their outlines, and then for their moments."""

from __future__ import annotations

from dataclasses import dataclass

from musci._base import Array
from musci._data.rows import Rows
from musci._estimators.borrowing import learning, units, withheld
from musci._learners.predictors import Predictor
from musci._patients import patients_in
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
        sources = _rows_in_reach(carrier, settings)
        teachers = [name for name in sorted(sources) if len(sources[name].y)]
        if teachers or len(observed.y):
            learner, held_out = learning.learn(observed, [sources[n] for n in teachers], settings)
            learned, pooled = held_out[0], bool(teachers)
        if pooled:
            observed = learning.with_column(observed, held_out[0])
            for name, column in zip(teachers, held_out[1:], strict=True):
                sources[name] = learning.with_column(sources[name], column)
            taught = {name: Source(own, settings) for name, own in sources.items()}
            carrier = InMemory(taught, settings.n_jobs)
    if settings.rounds == 1:
        outlines: list[Reply] = [outline_of(rows, settings.min_cell)]
    else:
        outlines = [*broadcast(carrier, OutlineRequest())[1].values()]
        # Set against a centre in the formula, this would describe a few missing patients.
        if not 0 < patients_in(~rows.observed, rows.groups) < settings.min_cell:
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


def _rows_in_reach(carrier: Carrier, settings: Settings) -> dict[str, Rows]:
    """The sources' observed rows, if they are in one table and no rule keeps them apart."""
    if not isinstance(carrier, InMemory) or settings.min_cell > 1:
        return {}
    return {name: site.rows.take(site.rows.observed) for name, site in carrier.sources.items()}
