"""The target's steps: start a study, advance it, and take its results."""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from musci._base import MusciError, tell
from musci._data import table
from musci._data.design import Design
from musci._data.recipe import Recipe
from musci._exchange import holdings
from musci._exchange.inbox import Inbox
from musci._exchange.letters import Request
from musci._exchange.levels import Coding, mismatches
from musci._exchange.one_round import OnlyRequest
from musci._exchange.plan import MAX_SOURCES, Plan
from musci._exchange.progress import Status
from musci._exchange.replay import Stored, offers_in, replay, split_alone
from musci._exchange.shared_folder import is_shared
from musci._exchange.study import Study
from musci._files.recipes_json import require_safe_recipe
from musci._results.analysis import Analysis


def learnt(plan: Plan, frame: pd.DataFrame, centring: pd.DataFrame) -> Plan:
    """With the common levels of ``frame``, and the knots and centres of the ``centring`` rows."""
    require_safe_recipe(plan.recipe)
    recipe = plan.recipe.learn(centring, plan.settings.min_cell)
    evaluated = recipe.evaluate(frame)
    rows = np.arange(len(evaluated.y))
    recipe.agree(evaluated, [evaluated.levels(rows, 1)])  # refuses a C(levels=) that lacks some
    levels = evaluated.levels(rows, plan.settings.min_cell)
    return replace(plan, recipe=recipe, common_levels=levels)


def start(
    folder: Path, formula: str, method: str, plan: Plan, frame: pd.DataFrame, sites: list[Any]
) -> Status:
    plan = learnt(plan, frame, frame)
    data = holdings.fingerprint(frame, plan.columns, plan.recipe.design.text)
    study = Study(
        folder, secrets.token_hex(8), formula, method, plan, plan.settings, sites, data, {}, []
    )
    if is_shared(folder):
        raise MusciError(f"{folder} already holds a study for everyone. Use a new folder.")
    if (folder / "study.json").exists():
        begun = Study.open(folder)
        if begun.choices() != replace(study, plan=replace(plan, date=begun.plan.date)).choices():
            raise MusciError(
                f"{folder} already holds a study with other data or settings. Use a new folder."
            )
    else:
        _require_feasible(study, frame[plan.recipe.whole.read(frame)[1]])
        coding, once = Coding(plan.recipe, {}), plan.settings.rounds == 1
        question = OnlyRequest.of(plan, frame) if once else None
        first = {
            s: Request(study.id, s, None, plan, coding, question).write() for s in study.sources
        }
        begun = replace(study, requests=[first])
    begun.save()
    return Status(Inbox.read(begun))


def advance(folder: Path, data: Any, drop: Iterable[Any]) -> Status:
    study = Study.open(folder)
    frame = _same_rows(study, data)
    for site in map(table.label, drop):
        if site not in study.sources:
            raise MusciError(
                f"The study has no source {site!r}. {table.choices(site, study.sources)}"
            )
        study = replace(study, dropped={site: study.round} | study.dropped)
    inbox = Inbox.read(study)
    inbox.require_sound()
    while not inbox.waiting(study.round) and study.round < study.plan.rounds:
        if study.round == 1:
            _compare_spellings(inbox)
        study = replace(study, requests=[*study.requests, replay(inbox, frame)[1]])
        inbox = replace(inbox, study=study)
    study.save()
    return Status(inbox)


def finish(folder: Path, data: Any) -> tuple[Analysis, str]:
    """The finished analysis, and its method."""
    study = Study.open(folder)
    frame, inbox = _same_rows(study, data), Inbox.read(study)
    inbox.require_sound()
    if waiting := inbox.waiting(study.round):
        raise MusciError(
            f"Round {study.round} of {study.plan.rounds} still waits for {table.listing(waiting)}. "
            f"Put the replies in {study.inbox}, or drop those sites when you advance the study."
        )
    if study.round < study.plan.rounds:
        raise MusciError(f"The study is in round {study.round} of {study.plan.rounds}: advance it.")
    _compare_spellings(inbox)
    for site, number in study.dropped.items():
        tell(f"{site!r} dropped out in round {number}; only earlier replies are used.")
    return replay(inbox, frame)[0], study.method


def site_list(target: Any, sources: Any) -> list[Any]:
    """The target and the sources, each as a label that JSON keeps."""
    if isinstance(sources, str) or not isinstance(sources, Iterable):
        raise MusciError(f"sources must be a list of site labels; got {sources!r}.")
    given = [site.item() if isinstance(site, np.generic) else site for site in [target, *sources]]
    if not 1 < len(given) <= 1 + MAX_SOURCES:
        raise MusciError(f"A study needs from 1 to {MAX_SOURCES:,} sources.")
    names = [table.label(site) for site in given]
    for site, name in zip(given, names, strict=True):
        if site is None or site != site or not name.strip() or not name.isprintable():
            raise MusciError(f"{site!r} cannot be a site's label.")
    # Some file systems would give sites that differ only in letter case one file.
    counts = Counter(name.casefold() for name in names)
    if twice := [name for name in names if counts[name.casefold()] > 1]:
        raise MusciError(
            f"Name each site once, and not the target among the sources: {table.listing(twice)}."
        )
    return [s if type(s) in (int, float) else n for s, n in zip(given, names, strict=True)]


def _same_rows(study: Study, data: Any) -> pd.DataFrame:
    plan = study.plan
    if data is None:
        raise MusciError(
            f"The study in {study.folder} is for {plan.target!r} alone, so this step needs the "
            "rows with which it began."
        )
    frame = plan.recipe.outcome.with_dates(holdings.own_rows(data, plan.site_column, plan.target))
    if holdings.fingerprint(frame, plan.columns, plan.recipe.design.text) != study.data:
        raise MusciError(
            f"These are not the data with which the study in {study.folder} began. Use the same "
            "rows in the same order, or start a new study."
        )
    return frame


def _require_feasible(study: Study, complete: pd.DataFrame) -> None:
    """Refuse rows that would stop the analysis once the sites had been troubled."""
    column, alone = split_alone(study.plan, Recipe(study.plan.recipe.outcome, Design(())), complete)
    analysis = Analysis.start(study.formula, column, alone, Stored(study.sources), study.settings)
    if reason := analysis.obstacle(study.method):
        raise MusciError(reason)


def _compare_spellings(inbox: Inbox) -> None:
    for message in mismatches(inbox.study.plan.common_levels, offers_in(inbox)):
        tell(message)
