"""Run the target's analysis from its start on the stored replies, as far as they go.

The analysis is deterministic, so nothing fitted has to be kept between rounds. Where another
release sent other numbers than this one would, its requests stand, as the replies answer those.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from musci._base import MusciError, tell
from musci._data import network, table
from musci._data.checks import units
from musci._data.checks.units import QUARTILES, Profile
from musci._data.network import Counts, Network
from musci._data.recipe import Levels, Recipe
from musci._estimators.evidence import recoded
from musci._exchange.coding import Coding, mismatches, text_values
from musci._exchange.folders import TargetInbox
from musci._exchange.local_rows import NO_COUNTS
from musci._exchange.messages import KIND_OF, Request
from musci._exchange.one_round import OneRoundReply, align
from musci._exchange.plan import ROUNDS, Plan
from musci._exchange.questions import SUMMARY_ROUND
from musci._files.fields import Document
from musci._legacy import alignment as old_alignment
from musci._legacy import estimator as old_estimator
from musci._legacy import one_round as old_round
from musci._legacy.exchange import LAST_VERSION
from musci._model.columns import Expansion
from musci._model.knots import Margin
from musci._results.analysis import Analysis
from musci._sites.carrier import Asked
from musci._sites.messages import Declined, SummaryReply, SummaryRequest
from musci._sites.withholding import columns_of

Questions: TypeAlias = dict[str, Any]  # by site

_ONE_ROUND = (OneRoundReply, old_round.OnlyReply)
_CURVE = re.compile(r"((?:bs|cr|poly)\([^:]*\))\[\w+\]")
_CHANGED = (
    "The analysis no longer gives the requests that the sites answered. Put back the replies and "
    "the version of musci that the study began with, or start a new study."
)
_CORRECTED = (
    "This study's requests were written by a release of musci that calculated them otherwise, as "
    "when 0.1.0 made slopes of rounding noise. Each reply is read with the request that it "
    "answers; the results are corrected, and may differ from those of that release."
)


class _Unanswered(Exception):
    """The analysis has come to a round that has not been sent."""


@dataclass
class StoredReplies:
    """A carrier of replies that have already arrived."""

    sites: list[str]
    replies: dict[int, dict[str, Any]] = field(default_factory=dict)  # by round, then site
    sent: dict[int, Questions] = field(default_factory=dict)  # what those replies answer
    drafted: dict[int, Questions] = field(default_factory=dict)  # what would be sent today
    asked: dict[int, Questions] = field(default_factory=dict)  # what the analysis goes by

    @classmethod
    def last_round(cls, sites: list[str], request: Any, answers: dict[str, Any]) -> StoredReplies:
        """For replies that all answer one request for a summary, if there was any."""
        sent = dict.fromkeys(sites if request else (), request)
        return cls(sites, {SUMMARY_ROUND: answers}, {SUMMARY_ROUND: sent})

    def settle(self, kind: type[Asked], drafts: dict[str, Asked]) -> dict[str, Asked]:
        number = KIND_OF[kind].round
        self.drafted[number] = drafts
        return self.sent.get(number, drafts)

    def ask(self, requests: Mapping[str, Any]) -> dict[str, Any]:
        if not requests:
            return {}
        number = KIND_OF[type(next(iter(requests.values())))].round
        self.asked[number] = dict(requests)
        if number not in self.replies:
            raise _Unanswered
        if not set(requests) <= set(self.replies[number]):
            raise MusciError(_CHANGED)
        return {site: self.replies[number][site] for site in requests}


class Replayed(NamedTuple):
    analysis: Analysis
    next_requests: dict[str, Document]  # by site; none after the last round


def replay(inbox: TargetInbox, frame: pd.DataFrame) -> Replayed:
    study = inbox.study
    carrier = StoredReplies(study.sources)
    for number in range(2, study.round + 1):
        sent = study.requests[number - 1].items()
        carrier.sent[number] = {site: Request.read(document).question for site, document in sent}
        carrier.replies[number] = (
            {
                site: Declined(f"dropped out in round {first}")
                for site, first in study.dropped.items()
                if first <= number
            }
            | _declined(inbox, number - 1)
            | {site: reply.answer for site, reply in inbox.replies(number).items()}
        )
    site_column, sites = _network(inbox, frame)
    if study.settings.rounds == 1:
        carrier = _aligned(inbox, sites)
    request = next(iter(carrier.sent.get(SUMMARY_ROUND, {}).values()), None)
    summaries = carrier.replies.get(SUMMARY_ROUND, {})
    apart = unit_warnings(sites.recipe, request, summaries, sites)
    sites = replace(sites, warnings=[*sites.warnings, *apart])
    settings = replace(study.settings, check_range=study.version > LAST_VERSION)
    analysis = Analysis.start(study.formula, site_column, sites, carrier, settings)
    analysis.replies = summaries
    if study.version <= LAST_VERSION:
        analysis.default, analysis.keeps_score = old_estimator.estimate_distribution, False
    # The paper's methods all ask the same question, and the target alone needs no answer.
    analysis.offered = ("target", *(m for m in ROUNDS if ROUNDS[m] == ROUNDS[study.method]))
    try:
        analysis.estimate(study.method)
    except _Unanswered:
        pass
    except np.linalg.LinAlgError as error:
        raise MusciError(
            f"The replies in {study.inbox} cannot be combined ({error}). Look in them for absurdly "
            "large numbers, and ask that site to check its data."
        ) from None
    if study.plan.rounds == 1:
        return Replayed(analysis, {})
    coding = Coding.of(sites)

    def written(questions: Mapping[int, Questions], number: int) -> dict[str, Document]:
        return {
            site: Request(
                study.id,
                site,
                inbox.received[number - 1, site].checksum,
                study.plan,
                coding,
                question,
                study.version,
            ).write()
            for site, question in questions.get(number, {}).items()
            if study.takes_part(site, number - 1) and site not in _declined(inbox, number - 1)
        }

    def as_sent(questions: Mapping[int, Questions]) -> bool:
        rounds = range(2, study.round + 1)
        return all(_close(written(questions, n), study.requests[n - 1]) for n in rounds)

    if not as_sent(carrier.asked):
        raise MusciError(_CHANGED)
    if not as_sent(carrier.asked | carrier.drafted):
        tell(_CORRECTED)
    return Replayed(analysis, written(carrier.asked, study.round + 1))


def target_network(
    plan: Plan, recipe: Recipe, frame: pd.DataFrame, offers: Iterable[Levels] = ()
) -> tuple[str, Network]:
    """The name of the site column, and a network of the target's rows only."""
    column = plan.site_column or "site"
    while plan.site_column is None and column in frame.columns:
        column += "_"
    labelled = frame if column in frame.columns else frame.assign(**{column: plan.target})
    min_cell = plan.settings.min_cell
    return column, network.split(recipe, labelled, column, plan.target, min_cell, offers)


def network_with_sources(
    plan: Plan,
    frame: pd.DataFrame,
    offers: Iterable[Levels],
    counts: dict[str, Counts],
    sites: Iterable[Any],
) -> tuple[str, Network]:
    """As ``target_network``, with the other sites' levels, counts and labels."""
    column, alone = target_network(plan, plan.recipe, frame, offers)
    elsewhere = text_values(alone.recipe, alone.recipe.design.levels)
    return column, replace(
        alone,
        counts=alone.counts | counts,
        labels={table.label(site): site for site in sites},
        seen={
            name: here if name in alone.shared else table.sorted_labels([*here, *elsewhere[name]])
            for name, here in alone.seen.items()
        },
    )


def offered_levels(inbox: TargetInbox) -> dict[str, Levels]:
    answers = {site: reply.answer for site, reply in inbox.replies(1).items()}
    return {
        site: answer.common_levels if isinstance(answer, _ONE_ROUND) else answer
        for site, answer in answers.items()
        if isinstance(answer, (*_ONE_ROUND, dict))
    }


def _aligned(inbox: TargetInbox, sites: Network) -> StoredReplies:
    """The replies of a one-round study, as if to the last round of a full one."""
    study = inbox.study
    question = Request.read(study.requests[0][study.sources[0]]).question
    answers = {site: reply.answer for site, reply in inbox.replies(1).items()}
    given: dict[str, Any] = {s: a for s, a in answers.items() if isinstance(a, _ONE_ROUND)}
    request, summaries = (
        old_alignment.align(question, given, sites)
        if study.version <= LAST_VERSION
        else align(question.curves, given, sites.recipe, sites.recipe)
    )
    absent = dict.fromkeys(study.dropped, Declined("dropped out in round 1"))
    return StoredReplies.last_round(study.sources, request, absent | answers | summaries)


def _declined(inbox: TargetInbox, number: int) -> dict[str, Declined]:
    """A site that declined would only do so again, so it is not troubled."""
    replies = inbox.replies(number).items()
    return {site: r.answer for site, r in replies if isinstance(r.answer, Declined)}


def _network(inbox: TargetInbox, frame: pd.DataFrame) -> tuple[str, Network]:
    study = inbox.study
    counts = dict.fromkeys(study.sources, NO_COUNTS)
    for number in range(1, study.round + 1):
        counts |= {site: reply.counts for site, reply in inbox.replies(number).items()}
    return network_with_sources(
        study.plan, frame, offered_levels(inbox).values(), counts, study.sites
    )


def _close(new: Any, old: Any) -> bool:
    """Equal but for wording, and for the last digits, which another computer may change."""
    if isinstance(new, dict) and isinstance(old, dict):
        skipped = ("about", "checksum") if new.get("format") == "musci request" else ()
        return new.keys() == old.keys() and all(
            _close(new[name], old[name]) for name in new if name not in skipped
        )
    if isinstance(new, list) and isinstance(old, list):
        return len(new) == len(old) and all(map(_close, new, old))
    if isinstance(new, float) and isinstance(old, int | float):
        return math.isclose(new, old, rel_tol=1e-6, abs_tol=1e-8)
    return bool(new == old)


def unit_warnings(
    recipe: Recipe, request: Any, replies: Mapping[str, Any], at_hand: Network | None = None
) -> Iterator[str]:
    """Signs in the summaries that a site records the outcome or a measurement in other units.

    The rows ``at_hand`` stand for their site's reply.
    """
    if not isinstance(request, SummaryRequest):
        return
    given = {site: reply for site, reply in replies.items() if isinstance(reply, SummaryReply)}
    if at_hand and (codes := at_hand.rows[at_hand.target].codes):
        terms = [f"(1 | {name})" for name in recipe.design.codes]
        theirs = {site: [list(term.levels) for term in r.codes] for site, r in given.items()}
        offers = {site: dict(zip(terms, levels, strict=False)) for site, levels in theirs.items()}
        yield from mismatches(dict(zip(terms, map(list, codes.levels), strict=True)), offers)
    target, outcome = at_hand.target if at_hand else None, recipe.outcome
    if units.has_units(outcome):
        sites = {site: _outcome_profile(r.summary.margin, r.patients) for site, r in given.items()}
        if at_hand:
            sites[at_hand.target] = Profile.of_outcomes(
                units.finished_outcomes(outcome, at_hand.target_frame)
            )
        yield from units.compare_sites(outcome.reported, sites, target)
    columns = {site: _column_profiles(reply, request.expansion) for site, reply in given.items()}
    if at_hand:
        columns[at_hand.target] = list(
            map(Profile.of, columns_of(at_hand.rows[at_hand.target])[0].T)
        )
    names = Coding(recipe).columns
    messages: dict[str, str] = {}  # once for each term
    for at, name in enumerate(names):
        if (curve := _CURVE.fullmatch(name)) or request.expansion.curved[at]:
            sites = {site: profiles[at] for site, profiles in columns.items()}
            for message in units.compare_sites(name, sites, target):
                messages.setdefault(curve[1] if curve else name, message)
    yield from messages.values()


def _outcome_profile(margin: Margin, patients: int) -> Profile:
    if not margin.spline.segments:
        return Profile(0, 0, 0)
    zeros = margin.floor_share * (margin.extremes[0] == 0)
    quartiles = np.interp(zeros + (1 - zeros) * QUARTILES, margin.shares, margin.knots)
    return Profile.of_quartiles(quartiles, patients * (1 - zeros))


def _column_profiles(reply: SummaryReply, expansion: Expansion) -> list[Profile]:
    """In the table's own units. A withheld column has NaN."""
    summary, count = reply.summary, len(expansion.centre)
    recoding = recoded(reply, np.eye(len(expansion.parents), count)).recoding
    profiles = []
    for line, centre, gain in zip(recoding.T, expansion.centre, expansion.gain, strict=True):
        used, unit = np.flatnonzero(line[1:]), 1 / gain if gain else np.nan
        slopes, squares = line[1:][used], summary.cross_products[np.ix_(used, used)]
        mean, variance = line[0] + summary.means[used] @ slopes, slopes @ squares @ slopes
        spread = np.sqrt(abs(variance) / reply.patients)
        profiles.append(Profile(centre + unit * mean, unit * spread, reply.patients))
    return profiles
