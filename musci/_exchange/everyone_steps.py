"""The steps of a study for everyone: write the plan, take any site's results, plan a second round.

A reply does not depend on the target, so each site reads the same ones as a one-round study.
"""

from __future__ import annotations

import secrets
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from musci._base import MusciError, tell
from musci._data import table
from musci._data.design import has_known_levels
from musci._data.recipe import Evaluated, Levels, Recipe
from musci._disclosure import shown
from musci._estimators.evidence import first_pass_distance, pool_replies, straight_fit
from musci._exchange import local_rows, review_page, source_step
from musci._exchange.coding import Coding, mismatches, reference_levels, source_levels
from musci._exchange.folders import SharedInbox, is_shared
from musci._exchange.messages import REQUEST, Reply, Request
from musci._exchange.one_round import OneRoundReply, OneRoundRequest, align, median_units
from musci._exchange.plan import Plan, plan_file
from musci._exchange.replay import StoredReplies, network_with_sources, unit_warnings
from musci._exchange.status import Status
from musci._files.recipes import blank_values
from musci._model.meta_analysis import MetaAnalysis
from musci._parallel import one_thread
from musci._patients import patients_in
from musci._results import coefficients, wording
from musci._results.analysis import Analysis
from musci._results.record import Inference
from musci._sites.messages import Declined, SummaryReply, SummaryRequest
from musci._tables.frames import code_key

_ABSENT = Declined("no reply in the inbox")
_FAR = np.log(2)  # in log odds: a rare event's weight in the quadratic is then off by half


def start(folder: Path, plan: Plan, frame: pd.DataFrame, as_of: Any) -> Status:
    """Write the plan, and answer it as any other site will."""
    try:
        plan = plan.with_design(frame, _rows_for_centring(plan, frame))
    except MusciError as error:
        few = "would describe fewer" in str(error)
        raise MusciError(f"{error}{' Or let a larger site write the plan.' * few}") from None
    outcome = plan.recipe.outcome
    if lacking := plan.recipe.unrecorded:
        tell(
            f"{plan.target!r} has no value of {table.listing(lacking)}, so the plan leaves that "
            "out for every site. To keep it, let a site that records it write the plan."
        )
    plan = plan.with_outcome(outcome.at(None))
    if is_shared(folder) or (folder / "study.json").exists():
        begun = SharedInbox(folder).plans[1] if is_shared(folder) else None
        log = folder / "site.json"
        if not (
            begun
            and begun.document["plan"] == replace(plan, date=begun.request.plan.date).write()
            and log.exists()
            and source_step.LOG.read(log)["data"] == source_step.fingerprint(plan, outcome, frame)
        ):
            raise MusciError(
                f"{folder} already holds a study with other data or settings. Use a new folder."
            )
        document = begun.document
    else:
        question = Coding(plan.recipe), OneRoundRequest({})
        document = Request(secrets.token_hex(8), plan.target, None, plan, *question).write()
    path, least = folder / "outbox" / plan_file(1), plan.settings.min_cell
    source_step.reply_to(Request.read(document), document, path, frame, folder, least, (), as_of)
    REQUEST.write(path, document)
    return Status(SharedInbox(folder))


def advance(folder: Path) -> Status:
    """Write a second plan, from the first replies alone. It is written once."""
    shared = SharedInbox(folder).require_sound()
    if 2 not in shared.plans:
        replies, first = shared.replies(1), shared.first
        network, sites, recipe = _pooled(shared, replies)
        if network.layout.segments:
            raise MusciError(
                "Only an outcome with two values gains from a second round. Take the results."
            )
        for message in _absence_warnings(shared, replies, None):
            tell(message)
        pooled = {site: shared.received[1, site].checksum for site in sorted(sites)}
        second = replace(
            first,
            plan=replace(first.plan, rounds=2),
            coding=Coding(recipe),
            question=OneRoundRequest({}, straight_fit(network), pooled),
        )
        document = second.write()
        (folder / "outbox").mkdir(exist_ok=True)
        review_page.write(folder, document, document, second.plan)
        REQUEST.write(folder / "outbox" / plan_file(2), document)
    return Status(SharedInbox(folder))


def analysis(
    folder: Path, data: Any, name: Any = None, as_of: Any = None, **choices: Any
) -> Analysis:
    """One site's, with its rows in the place of its own reply."""
    shared = SharedInbox(folder).require_sound()
    site = own_label(shared, name)
    plan = _own_plan(shared.plan, site, as_of, choices)
    frame = _own_rows(plan, data)
    # A second reply was taken near slopes that this site's outcomes helped to choose.
    rounds = (1,) if plan.settings.exact else (1, 2)
    replies = {other: r for other, r in _latest(shared, rounds).items() if other != site}
    others = [other for other in plan.sites if other != site]
    counts = dict.fromkeys(others, local_rows.NO_COUNTS)
    counts |= {other: reply.counts for other, reply in replies.items()}
    column, network = network_with_sources(
        plan, frame, _offers(plan, replies), counts, [site, *others]
    )
    request, summaries = _aligned(shared, replies, network.recipe)
    answers = dict.fromkeys(others, _ABSENT) | {s: r.answer for s, r in replies.items()} | summaries
    evaluated = network.recipe.evaluate(frame)
    offers = _common_levels(replies)
    warnings = [
        *_absence_warnings(shared, replies, site),
        *_second_round_warnings(shared, site, plan.settings.exact),
        *mismatches(evaluated.levels(np.arange(len(evaluated.y)), plan.settings.min_cell), offers),
        *unit_warnings(network.recipe, request, summaries, network),
    ]
    network = replace(network, warnings=[*warnings, *network.warnings])
    carrier = StoredReplies.last_round(others, request if summaries else None, answers)
    started = Analysis.start(plan.formula, column, network, carrier, plan.settings)
    started.offered, started.replies = ("target", "adaptive"), summaries
    return started


def network_coefficients(folder: Path) -> tuple[Plan, Inference, dict[str, str], list[str]]:
    """From the replies alone: the coefficients, what each site lacks, and the warnings."""
    shared = SharedInbox(folder).require_sound()
    replies = _latest(shared, (1, 2))
    network, sites, recipe = _pooled(shared, replies)
    names = Coding(recipe).names
    with one_thread():
        inference = coefficients.inference(network.slopes, sites, names, None)
    answers = {s: replies[s].answer if s in replies else _ABSENT for s in shared.plan.sites}
    notes = {
        site: answer.reason if isinstance(answer, Declined) else "its outcomes lie apart"
        for site, answer in answers.items()
        if site not in sites
    }
    for site, reply, withheld in zip(
        sites, network.summaries, network.slopes.withheld, strict=True
    ):
        if reply.summary.level_only:
            notes[site] = "lends no slope: too few of its outcomes differ from the rest"
        elif withheld:
            terms = (wording.term(names[at]) for at in withheld)
            notes[site] = f"withheld {table.listing(terms, 3)}"
    warnings = [
        *_absence_warnings(shared, replies, None),
        *_second_round_warnings(shared, None, False),
        *unit_warnings(recipe, *_aligned(shared, replies, recipe)),
        *mismatches(shared.plan.common_levels, _common_levels(replies)),
    ]
    return shared.plan, inference, notes, warnings


def own_label(shared: SharedInbox, name: Any) -> str:
    """Under a wrong label, a site would borrow its own patients from its own reply."""
    sites = shared.plan.sites
    if (site := source_step.own_name(shared.folder, name)) is None:
        raise MusciError(
            f"No site has answered in {shared.folder}, so say whose rows these are, with "
            f"{source_step.NAME}. The plan names {table.listing(sites)}; a newcomer takes any "
            "other label."
        )
    if site not in sites and (alike := [s for s in sites if code_key(s) == code_key(site)]):
        raise MusciError(
            f"The plan names {alike[0]!r}, and not {site!r}. Spell it as the plan does."
        )
    return site


def _rows_for_centring(plan: Plan, frame: pd.DataFrame) -> pd.DataFrame:
    """The rows for the plan's knots and centres: all, unless only a few are not in the reply.

    A centre in the plan, less the mean in its writer's reply, would describe those few.
    """
    on_all, least = plan.with_design(frame, frame), plan.settings.min_cell
    evaluated, cells = on_all.recipe.evaluate(frame), on_all.recipe.with_balance.read(frame)[0]
    if not (on_all.recipe.design.states and (levels := source_levels(on_all, evaluated, least))):
        return frame
    used = has_known_levels(evaluated.values, levels[0], len(evaluated.y)) & ~np.isnan(evaluated.y)
    others = (~used & pd.notna(column)[evaluated.complete] for column in cells.values())
    few = any(shown(patients_in(rows, evaluated.groups), least) is None for rows in others)
    replies = patients_in(used, evaluated.groups) >= least
    return frame[evaluated.complete][used] if few and replies else frame


def _own_plan(plan: Plan, site: str, as_of: Any, choices: dict[str, Any]) -> Plan:
    """As if this site had written it."""
    if choices.get("exact") is False:
        choices = {"confidence": None} | choices
    settings, outcome = replace(plan.settings, **choices), plan.recipe.outcome.at(as_of)
    if outcome.stay:  # as in MuSCI
        settings = replace(settings, population="all")
    return replace(plan.with_outcome(outcome), target=site, settings=settings)


def _own_rows(plan: Plan, data: Any) -> pd.DataFrame:
    frame = local_rows.with_gaps(
        plan.recipe, local_rows.own_rows(data, plan.site_column, plan.target)
    )
    outcome = plan.recipe.outcome
    if not outcome.event and not {*outcome.columns} & {*frame.columns}:
        tell(
            f"The data have no column {table.listing(outcome.columns)}, so every outcome counts as "
            f"missing. {table.choices(outcome.columns[0], list(frame.columns))}"
        )
        frame = frame.assign(**dict.fromkeys(outcome.columns, np.nan))
    return outcome.with_dates(frame)


def _latest(shared: SharedInbox, rounds: tuple[int, ...]) -> dict[str, Reply]:
    """A site that declines the second round has still approved its first reply."""
    first, latest = shared.replies(1), shared.replies(*rounds)
    return {s: first.get(s, r) if isinstance(r.answer, Declined) else r for s, r in latest.items()}


def _summaries(replies: Mapping[str, Reply]) -> dict[str, OneRoundReply]:
    return {site: r.answer for site, r in replies.items() if isinstance(r.answer, OneRoundReply)}


def _offers(plan: Plan, replies: Mapping[str, Reply]) -> list[Levels]:
    named = reference_levels(plan.common_levels)
    return [plan.common_levels, named, *_common_levels(replies).values()]


def _common_levels(replies: Mapping[str, Reply]) -> dict[str, Levels]:
    return {site: answer.common_levels for site, answer in _summaries(replies).items()}


def _aligned(
    shared: SharedInbox, replies: Mapping[str, Reply], recipe: Recipe
) -> tuple[SummaryRequest, dict[str, SummaryReply]]:
    given, theirs = _summaries(replies), shared.plan.recipe
    return align(median_units(given.values(), recipe, theirs), given, recipe, theirs)


def _pooled(
    shared: SharedInbox, replies: Mapping[str, Reply]
) -> tuple[MetaAnalysis, list[str], Recipe]:
    """The network without anyone's rows, the names of its sites, and its levels."""
    if not _summaries(replies):
        raise MusciError(f"No reply in {shared.folder / 'inbox'} has a summary of its site.")
    blank = Evaluated(blank_values(shared.plan.recipe.with_balance), np.empty(0), np.empty(0, bool))
    recipe = shared.plan.recipe.agree(blank, _offers(shared.plan, replies))
    request, summaries = _aligned(shared, replies, recipe)
    with one_thread():
        return *pool_replies(summaries, request.expansion, recipe.code(blank)[0]), recipe


def _absence_warnings(
    shared: SharedInbox, replies: Mapping[str, Reply], reader: str | None
) -> Iterator[str]:
    if absent := [site for site in shared.plan.sites if site not in (*replies, reader)]:
        yield (
            f"The inbox has no reply from {table.listing(absent, len(absent))}, so nothing is "
            "borrowed there. When a reply arrives, put it in the inbox and take the results again."
        )


def _second_round_warnings(shared: SharedInbox, reader: str | None, exact: bool) -> Iterator[str]:
    """Whether one is advised or, once it has begun, which of its replies are not used."""
    if 2 not in shared.plans:
        margins = [r.reply.summary.margin for r in _summaries(shared.replies(1)).values()]
        if exact or not margins or any(margin.spline.segments for margin in margins):
            return
        if (distance := first_pass_distance(_pooled(shared, shared.replies(1))[0])) > _FAR:
            yield (
                "The events are too rare for one round: a site's own odds for a patient typically "
                f"differ from the pooled ones by a factor of {np.exp(distance):.1f}, so its reply "
                "describes the pooled model poorly. For a second round, let one site run "
                "federate.advance(folder) or 'musci federate advance FOLDER'."
            )
        return
    late = [s for s in _summaries(shared.replies(1)) if s not in (*shared.replies(2), reader)]
    if exact:
        yield (
            "The guarantee needs replies that do not depend on this site's outcomes, so the "
            "replies to the second plan are not used."
        )
    elif late:
        yield (
            f"The inbox has no reply to the second plan from {table.listing(late, len(late))}, so "
            "the first reply is used."
        )
