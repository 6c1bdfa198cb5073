"""Ask the sites for the spreads of their columns, then for their summaries, and pool those."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np

from musci._base import Array
from musci._data.rows import Rows
from musci._estimators.user_models import held_out_column, learn, with_column
from musci._learners.predictors import Predictor
from musci._model.codes import CodeEffects, LevelSums, fit_codes
from musci._model.columns import Expansion, expansion_for
from musci._model.distribution import Columns
from musci._model.knots import within_range
from musci._model.meta_analysis import MetaAnalysis, Recoded, completed, pool
from musci._model.slopes import Projection
from musci._patients import patients_in
from musci._settings import Settings
from musci._sites.carrier import Carrier, InMemory, broadcast, once, own_reply
from musci._sites.messages import (
    Reply,
    SpreadsReply,
    SpreadsRequest,
    SummaryReply,
    SummaryRequest,
)
from musci._sites.source import Source
from musci._sites.summaries import ALIKE, column_spreads, declared
from musci._sites.withholding import columns_of

SECOND_PASS = 0.5  # it is made if more than this share of the sites have only two values


@dataclass(frozen=True)
class Evidence:
    """What was asked of the sources, and what they said."""

    carrier: Carrier
    settings: Settings
    rows: Rows  # the target's, with a held-out column for each of the user's models
    columns: Columns
    request: SummaryRequest
    common: int  # the columns of ``rows`` that the sources have too
    replies: dict[str, Reply]
    sums: tuple[LevelSums, ...] = ()  # of the codes, from sources that fitted them together

    @cached_property
    def summaries(self) -> dict[str, SummaryReply]:
        return {site: r for site, r in self.replies.items() if isinstance(r, SummaryReply)}

    def without(self, site: str) -> Evidence:
        return replace(self, replies={name: r for name, r in self.replies.items() if name != site})

    def with_column(self, column: Array, **model: Any) -> Evidence:
        """With a column that only the target has, from one of the user's models."""
        old, centre = self.columns.expansion, column.mean()
        expansion = Expansion(
            np.r_[old.centre, centre], np.r_[old.gain, 1], np.r_[old.curved, False]
        )
        columns = replace(self.columns, expansion=expansion, **model)
        return replace(self, rows=with_column(self.rows, column), columns=columns)

    def with_codes(self, fitting: Array) -> Evidence:
        """With the codes' effects, from the sources and from the target's ``fitting`` rows."""
        rows, used = self.rows, self.rows.observed & fitting
        if not rows.codes or self.columns.codes:
            return self
        sent = [self.sums, *(self.summaries[site].codes for site in sorted(self.summaries))]
        effects, (held_out,) = fit_codes(
            [rows.take(used)], [s for s in sent if len(s) == len(rows.codes.levels)]
        )
        offsets = effects.offsets(rows.codes)
        offsets[used] = held_out
        columns = replace(self.columns, codes=effects)
        return replace(self, rows=replace(rows, offsets=offsets), columns=columns)

    def pooled(self, training: Rows) -> tuple[MetaAnalysis, list[str | None]]:
        """The network, and the names of its sites. None is the target, by its ``training`` rows.

        The target helps to estimate the variances, so one pooling serves every site.
        """
        expansion, extra = self.columns.expansion, self.rows.X.shape[1] > self.common
        request = SummaryRequest(expansion) if extra else self.request
        training = replace(training, H=training.X) if extra else training
        target_reply = own_reply(
            self.carrier, Source(training, replace(self.settings, min_cell=1)), request
        )
        named: list[tuple[str | None, SummaryReply]] = [*self.summaries.items()]
        named = _in_order(
            named + ([(None, target_reply)] if isinstance(target_reply, SummaryReply) else [])
        )
        censored = any(reply.censored for _, reply in named)

        def make() -> MetaAnalysis:
            of_sources = _selection(self.request.expansion, expansion, self.common)
            of_target = _selection(request.expansion, expansion, len(expansion.centre))
            sites = [recoded(r, of_target if name is None else of_sources) for name, r in named]
            return pool(sites, expansion, self.rows.structure, declared(self.rows), censored)

        network = once(self.carrier, "network", [reply for _, reply in named], make)
        return network, [name for name, _ in named]


def gather_evidence(rows: Rows, carrier: Carrier, settings: Settings) -> Evidence:
    """Ask the sources for what the target's ``rows`` need."""
    learner, own_column, common = None, None, rows.X.shape[1]
    if settings.learner is not None:
        learner, own_column, trained_on = _learn(rows, carrier, settings)
        if trained_on and own_column is not None:  # then every site has the column
            rows, own_column, common = with_column(rows, own_column), None, common + 1
            carrier = InMemory(trained_on, settings.n_jobs)
    effects: CodeEffects | None = None
    sums: tuple[LevelSums, ...] = ()
    if rows.codes and (sources := _in_reach(carrier, settings)):
        assert isinstance(carrier, InMemory)
        apart = settings.exact or settings.split is not None  # from the rows that calibrate
        sites = [site.rows for site in sources.values()] + [rows] * (not apart)
        joint, coded = once(carrier, "codes", sites, partial(_fit_together, sites))
        sources = {name: replace(s, rows=coded[id(s.rows)]) for name, s in sources.items()}
        carrier = replace(carrier, sources=sources)
        rows, effects, sums = (rows, None, joint.terms) if apart else (coded[id(rows)], joint, ())
    request, replies = broadcast(carrier, _request(rows, carrier, settings))
    summaries = {site: r.summary for site, r in replies.items() if isinstance(r, SummaryReply)}
    usable = within_range([summary.margin for summary in summaries.values()])
    # From levels alone, the target would find its slopes worse than it does by itself.
    no_slopes = all(summary.level_only for summary in summaries.values())
    replies |= {
        site: ALIKE for site, ok in zip(summaries, usable, strict=True) if no_slopes or not ok
    }
    columns = Columns(request.expansion.first(common), learner, None, effects)
    evidence = Evidence(carrier, settings, rows, columns, request, common, replies, sums)
    return evidence if own_column is None else evidence.with_column(own_column)


def recoded(reply: SummaryReply, selection: Array) -> Recoded:
    """For the columns that ``selection`` takes from those of the request."""
    if reply.recoding is None:
        return Recoded(
            reply.summary, reply.patients, np.vstack([0 * selection[:1].sum(0), selection])
        )
    recoding = np.nan_to_num(reply.recoding) @ selection
    recoding[0, np.isnan(reply.recoding[0]) @ (selection != 0)] = np.nan
    return Recoded(reply.summary, reply.patients, recoding)


def _request(rows: Rows, carrier: Carrier, settings: Settings) -> SummaryRequest:
    width, answers = columns_of(rows.take(np.arange(0)))[0].shape[1], []
    if settings.rounds != 1:
        answers = [*broadcast(carrier, SpreadsRequest())[1].values()]
        # Set against a centre in the formula, this would describe a few missing patients.
        few = 0 < patients_in(~rows.observed, rows.groups) < settings.min_cell
        # Under exact=True, nothing that the sources send may depend on the target's rows.
        if not (few or settings.exact) and any(
            isinstance(reply, SpreadsReply) for reply in answers
        ):
            answers.append(own_reply(carrier, Source(rows, settings), SpreadsRequest()))
    given = [reply for reply in answers if isinstance(reply, SpreadsReply)]
    expansion = expansion_for([r.spreads for r in given] or [column_spreads(rows, 1)], width)
    first = [(None, reply.first_pass) for reply in given if reply.first_pass]
    if len(first) <= SECOND_PASS * len(given):
        return SummaryRequest(expansion)
    passes = [reply for _, reply in _in_order(first)]

    def coefficients() -> Array:
        sites = [recoded(reply, np.eye(width)) for reply in passes]
        network = pool(sites, Expansion.plain(width), rows.structure, declared(rows))
        return straight_fit(network)

    return request_near(expansion, once(carrier, "first pass", passes, coefficients))


def straight_fit(network: MetaAnalysis) -> Array:
    """For two values: the level where every column is zero, and the average slopes."""
    theta, units = network.estimate()[0], network.expansion
    beta = network.basis.root @ theta[network.layout.slopes[0]]
    if not units.curved.any():
        return np.r_[theta[0] + network.mean @ beta, beta]
    lines = Projection.of(units, network.mean, network.covariance)
    return np.r_[theta[0] + lines.means @ lines.matrix @ beta, lines.matrix @ beta]


def first_pass_distance(network: MetaAnalysis) -> float:
    """For two values: how far the pooled slopes lie from where the sites took their quadratics.

    It is the root mean square difference in a patient's log odds, weighted by information.
    """
    beta, squares, total = (
        network.basis.root @ network.estimate()[0][network.layout.slopes[0]],
        0,
        0,
    )
    for site in (
        completed(summary, network.mean, network.covariance) for summary in network.summaries
    ):
        summary = site.summary
        gap = site.recoding[1:] @ beta - summary.estimates.slopes[0]
        squares += summary.multiples[0, 0] * gap @ summary.cross_products @ gap
        total += summary.multiples[0, 0] * site.patients
    return float(np.sqrt(max(squares, 0) / total)) if total else 0.0


def request_near(expansion: Expansion, fit: Array) -> SummaryRequest:
    """For a summary taken near a ``straight_fit``."""
    near = np.zeros(1 + len(expansion.parents))
    near[0], near[1 : len(fit)] = fit[0] - expansion.centre @ fit[1:], fit[1:] / expansion.gain
    return SummaryRequest(expansion, near)


def pool_replies(
    replies: Mapping[str, SummaryReply], expansion: Expansion, blank: Rows
) -> tuple[MetaAnalysis, list[str]]:
    """The network and the names of its sites, without a target. ``blank`` has the columns only."""
    named = _in_order([*replies.items()])
    sites = [recoded(reply, np.eye(len(expansion.parents))) for _, reply in named]
    censored = any(reply.censored for _, reply in named)
    network = pool(sites, expansion, blank.structure, declared(blank), censored)
    return network, [str(name) for name, _ in named]


def _in_order(
    named: Sequence[tuple[str | None, SummaryReply]],
) -> list[tuple[str | None, SummaryReply]]:
    """Those that can be pooled, by their contents, so that not even rounding depends on names."""
    usable = compress(named, within_range([reply.summary.margin for _, reply in named]))
    return sorted(
        usable, key=lambda pair: (pair[1].patients, *pair[1].summary.estimates.h.tolist())
    )


def _selection(theirs: Expansion, ours: Expansion, common: int) -> Array:
    """Our columns of B from theirs, which share the curves and ``common`` straight ones."""
    same = (theirs.parents[:, None] == ours.parents) & (theirs.degrees[:, None] == ours.degrees)
    return 1.0 * (same & (ours.parents < common))


def _in_reach(carrier: Carrier, settings: Settings) -> dict[str, Source]:
    """The sources, if they are in one table and no rule keeps their rows apart."""
    return carrier.sources if isinstance(carrier, InMemory) and settings.min_cell == 1 else {}


def _fit_together(sites: list[Rows]) -> tuple[CodeEffects, dict[int, Rows]]:
    """The codes' effects and, by the id of each site's rows, those rows with their offsets."""
    effects, held_out = fit_codes([rows.take(rows.observed) for rows in sites])
    with_offsets = {}
    for rows, predictions in zip(sites, held_out, strict=True):
        assert rows.codes is not None
        offsets = effects.offsets(rows.codes) if len(predictions) < len(rows.y) else predictions
        offsets[rows.observed] = predictions
        with_offsets[id(rows)] = replace(rows, offsets=offsets)
    return effects, with_offsets


def _learn(
    rows: Rows, carrier: Carrier, settings: Settings
) -> tuple[Predictor | None, Array | None, dict[str, Source]]:
    """The user's learner, its column at the target, and any sources that it was trained on."""
    reach = _in_reach(carrier, settings)
    sources = {name: site.rows.take(site.rows.observed) for name, site in reach.items()}
    with_outcomes = [name for name in sorted(sources) if len(sources[name].y)]
    if not with_outcomes and not rows.observed.any():
        return None, None, {}
    seen = rows.take(rows.observed)
    learner, (at_target, *theirs) = learn(seen, [sources[name] for name in with_outcomes], settings)
    for name, column in zip(with_outcomes, theirs, strict=True):
        sources[name] = with_column(sources[name], column)
    trained_on = (
        {name: Source(site, settings) for name, site in sources.items()} if with_outcomes else {}
    )
    return (
        learner,
        held_out_column(rows, learner(rows.X), at_target) if len(rows.y) else at_target,
        trained_on,
    )
