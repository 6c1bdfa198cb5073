"""A site's answer to a plan for everyone, with curves in the units of its own patients.

The plan's writer may be small or unusual, and its units would then suit nobody else. A summary
shows each measurement's mean and standard deviation anyway, so these units disclose nothing more.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import numpy as np
from formulaic.errors import DataMismatchWarning

from musci._data.recipe import Evaluated
from musci._data.rows import Rows
from musci._estimators.consultation import request_near
from musci._exchange import holdings, one_round
from musci._exchange.alignment import recoding
from musci._exchange.letters import Request
from musci._exchange.one_round import OnlyReply, OnlyRequest, coding_of, units_of
from musci._model.columns import Spreads
from musci._settings import Settings
from musci._sites.messages import Declined, SummaryReply, SummaryRequest
from musci._sites.source import Source
from musci._sites.summaries import column_spreads


def answer(
    request: Request, evaluated: Evaluated, settings: Settings
) -> tuple[Evaluated | Rows, OnlyReply | Declined]:
    """The rows that the site used, and its reply. Both rounds have the same columns."""
    plan, question = request.plan, request.question
    assert isinstance(question, OnlyRequest)
    if (levels := one_round.levels_of(plan, evaluated, settings.min_cell)) is None:
        return evaluated, one_round.UNSHARED
    coding = coding_of(plan.recipe, levels[0])
    site, near = Source(holdings.coded_rows(evaluated, coding), settings), question.near
    if near is not None:
        with warnings.catch_warnings():  # a level that no pooled reply has is given no effect
            warnings.simplefilter("ignore", DataMismatchWarning)
            moved = np.nan_to_num(recoding(request.coding.recipe, coding.recipe)) @ near[1:]
        near = np.r_[near[0] - moved[0], moved[1:]]
    observed = site.rows.take(site.rows.observed)
    spreads = [column_spreads(observed, settings.min_cell)] if len(observed.y) else []
    curves = units_of(spreads, coding.columns)
    while True:
        units = OnlyRequest(curves).expansion(coding.columns)
        found = site.answer(SummaryRequest(units) if near is None else request_near(units, near))
        if not isinstance(found, SummaryReply):
            assert isinstance(found, Declined)
            return site.rows, found
        means = dict(zip(coding.columns, found.summary.means, strict=False))
        # The units of a withheld column would give its mean away.
        shown = {name: unit for name, unit in curves.items() if not np.isnan(means[name])}
        if shown == curves:
            return site.rows, OnlyReply(*levels, found, curves)
        curves = shown


def median_units(replies: Iterable[OnlyReply], request: Request, columns: list[str]) -> OnlyRequest:
    """The network's units, by the rule of one table."""
    sites = []
    for reply in replies:
        names, curves = coding_of(request.plan.recipe, reply.levels).columns, reply.curves or {}
        squares = dict(zip(names, np.diag(reply.reply.summary.cross_products), strict=False))
        own = OnlyRequest(curves).expansion(columns)
        varies = np.array([squares.get(name, 0.0) > 0 for name in columns], bool)
        sites.append(Spreads(own.centre, varies / own.gain, own.curved))
    return OnlyRequest(units_of(sites, columns))
