"""The one question and the one answer of a study with ``rounds=1``, or for everyone.

Nothing can be agreed beforehand, so a source codes its rows with the target's common levels and
its own, and says how it did. Only the units of curves, which the target could not convert
afterwards, come with the request.

In a study for everyone, the plan's writer may be small or unusual, so each site takes its own
units. A summary shows each measurement's mean and spread anyway, so these disclose nothing more.
"""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import TypeAlias

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from scipy.special import logit

from musci._base import Array
from musci._data.design import Design, take
from musci._data.formula.expressions import Factor
from musci._data.formula.syntax import variables
from musci._data.recipe import Evaluated, Levels, Recipe
from musci._data.rows import Rows
from musci._estimators.evidence import request_near
from musci._exchange import local_rows
from musci._exchange.coding import ROUNDING, Coding, coding_of, recoding, recodings, source_levels
from musci._exchange.plan import MAX_SOURCES, Plan
from musci._exchange.summaries import SUMMARY
from musci._files.fields import (
    DIGEST,
    NONNEGATIVE,
    NUMBER,
    Meaning,
    Scope,
    mapping,
    record,
    require,
)
from musci._files.models import expanded_names
from musci._files.recipes import LEVELS
from musci._files.vectors import MOST_COLUMNS, coefficients, unsigned_zero
from musci._model.columns import MOST_CURVED, Expansion, Spreads, expansion_for
from musci._settings import Settings
from musci._sites.messages import Declined, SummaryReply, SummaryRequest
from musci._sites.source import Source
from musci._sites.summaries import column_spreads

Units: TypeAlias = dict[str, tuple[float, float]]  # by column, its centre and its gain
UNSHARED = Declined("too few patients share any level or covariate")
_GRID = 1_000


@dataclass(frozen=True)
class OneRoundRequest:
    curves: Units  # of the measurements that the target may describe
    # Of a second plan for everyone: the pooled level and slopes, and their replies' checksums.
    near: Array | None = None
    first_replies: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class OneRoundReply:
    levels: Levels  # in the order in which they were coded
    common_levels: Levels  # the site's own, which show whether it spells them as the target does
    reply: SummaryReply
    curves: Units | None = None  # the site's own units, if it did not take the request's


def _expanded_names(reply: Scope) -> list[str]:
    """Of the columns of B at the site that replied."""
    columns = coding_of(reply.recipe, reply.levels).columns
    curves = reply.question.curves if reply.units is None else reply.units
    require(set(curves) <= set(columns), "it lacks a column of the request")
    return expanded_names(_expansion(curves, columns), columns)


_UNIT = record(
    lambda found: (found.centre, found.gain),
    centre=unsigned_zero(NUMBER).at(itemgetter(0)),
    gain=NONNEGATIVE.at(itemgetter(1)),
)
UNITS = mapping(_UNIT, MOST_COLUMNS)
_CURVES = UNITS.at("curves").require(
    lambda units, _: all(gain for _, gain in units.values()), "one of its units has no gain"
)
# What a request's units and first estimate mean, and a reply's levels and units, in any round.
ASKED_UNITS = Meaning(
    "some",
    "Units",
    "A usual value of each term, and how widely it varies: at the requester in a study of one "
    "round, and otherwise at the middle one among the sites.",
)
NEAR = Meaning(
    "some",
    "First effects",
    "A first estimate of the usual risk and of each term's effect on it, combined from all the "
    "sites.",
)
SITE_UNITS = Meaning("terms", "Units", "For each term, its average and how widely it varies.")
SITE_LEVELS = LEVELS.means(
    "none",
    "Categories",
    "The names of categories that many patients here have, or that the request itself named. No "
    "count goes with a name.",
)
COMMON_LEVELS = LEVELS.means(
    "some", "Common categories", "Those of them that many patients here have."
)
QUESTION = record(
    OneRoundRequest,
    units=_CURVES.means(*ASKED_UNITS),
    near=coefficients("columns").since(3).means(*NEAR),
    first_replies=mapping(DIGEST, 1 + MAX_SOURCES).since(3).when(lambda s: s.near is not None),
)
ANSWER = record(
    OneRoundReply,
    {"expanded": _expanded_names},
    levels=SITE_LEVELS,
    common_levels=COMMON_LEVELS,
    units=_CURVES.since(3).means(*SITE_UNITS),
    reply=SUMMARY.inline(),
)


def target_units(recipe: Recipe, frame: pd.DataFrame, min_cell: int) -> Units:
    """Each on the very rows that fixed its term's centres, so that the two differ by no patient."""
    evaluated, cells = recipe.evaluate(frame), recipe.with_balance.read(frame)[0]
    first = np.full(len(evaluated.y), evaluated.groups is None)
    if evaluated.groups is not None:
        first[np.unique(evaluated.groups, return_index=True)[1]] = True
    gaps = {name: pd.isna(column)[evaluated.complete] for name, column in cells.items()}
    alike = defaultdict(list)
    for term in recipe.design.terms:
        if not any(isinstance(evaluated.values[source], Factor) for source in term):
            used = {name for source in term for name in variables(source)}
            alike[frozenset(name for name in used if gaps[name].any())].append(term)
    by_name: Units = {}
    for gapped, terms in alike.items():
        kept = first & ~np.any([gaps[name] for name in gapped], axis=0)
        if count := int(kept.sum()):
            design, values = Design(tuple(terms)), take(evaluated.values, kept)
            matrix = design.matrix(values, count)
            X, structure = matrix.to_array(), design.structure(values, matrix)
            rows = Rows(X, X, np.full(count, np.nan), matrix.terms, structure=structure)
            by_name |= _units([column_spreads(rows, min_cell)], matrix.names)
    return by_name if len(by_name) <= MOST_CURVED else {}


def _units(sites: list[Spreads], columns: list[str]) -> Units:
    expansion = expansion_for(sites, len(columns))
    curved = np.flatnonzero(expansion.curved)
    return {columns[at]: (float(expansion.centre[at]), float(expansion.gain[at])) for at in curved}


def _expansion(curves: Units, columns: list[str]) -> Expansion:
    centre, gain = np.reshape([curves.get(name, (0.0, 1.0)) for name in columns], (-1, 2)).T
    return Expansion(centre, gain, np.array([name in curves for name in columns], bool))


def answer(
    question: OneRoundRequest, plan: Plan, asked: Coding, evaluated: Evaluated, settings: Settings
) -> tuple[Evaluated | Rows, OneRoundReply | Declined]:
    """The rows that a source used, and its reply. Both plans for everyone get the same columns."""
    if (levels := source_levels(plan, evaluated, settings.min_cell)) is None:
        return evaluated, UNSHARED
    coding = coding_of(plan.recipe, levels[0])
    site = Source(local_rows.coded_rows(evaluated, coding), settings)
    curves, near = question.curves, question.near
    if near is not None:
        with warnings.catch_warnings():  # a level that no pooled reply has is given no effect
            warnings.simplefilter("ignore", DataMismatchWarning)
            moved = np.nan_to_num(recoding(asked.recipe, coding.recipe)) @ near[1:]
        near = np.r_[near[0] - moved[0], moved[1:]]
    if plan.everyone:
        observed = site.rows.take(site.rows.observed)
        spreads = [column_spreads(observed, settings.min_cell)] if len(observed.y) else []
        curves = _units(spreads, coding.columns)
    while True:
        units = _expansion(curves, coding.columns)
        reply = site.answer(SummaryRequest(units) if near is None else request_near(units, near))
        if isinstance(reply, Declined):
            return site.rows, reply
        assert isinstance(reply, SummaryReply)
        if not plan.everyone:
            return site.rows, OneRoundReply(*levels, reply)
        means = dict(zip(coding.columns, reply.summary.means, strict=False))
        # The units of a withheld column would give its mean away.
        shown = {name: unit for name, unit in curves.items() if not np.isnan(means[name])}
        if shown == curves:
            return site.rows, OneRoundReply(*levels, reply, curves)
        curves = shown


def median_units(replies: Iterable[OneRoundReply], recipe: Recipe, theirs: Recipe) -> Units:
    """The network's units, by the rule of one table. The recipes are those of ``align``."""
    sites, columns = [], Coding(recipe).columns
    for reply in replies:
        names = coding_of(theirs, reply.levels).columns
        squares = dict(zip(names, np.diag(reply.reply.summary.cross_products), strict=False))
        expansion = _expansion(reply.curves or {}, columns)
        varies = np.array([squares.get(name, 0.0) > 0 for name in columns], bool)
        sites.append(Spreads(expansion.centre, varies / expansion.gain, expansion.curved))
    return _units(sites, columns)


def align(
    curves: Units, replies: Mapping[str, OneRoundReply], recipe: Recipe, theirs: Recipe
) -> tuple[SummaryRequest, dict[str, SummaryReply]]:
    """The question that the sources would have been asked in the last round, and their answers.

    They answered with the terms of ``theirs``, of which ``recipe`` may lack some.
    """
    columns, aligned = Coding(recipe).columns, {}
    ours = _expansion(curves, columns)
    maps = recodings({site: reply.levels for site, reply in replies.items()}, recipe, theirs)
    for site, reply in replies.items():
        names, lines = coding_of(theirs, reply.levels).columns, maps[site]
        units = _expansion(curves if reply.curves is None else reply.curves, names)
        M = np.zeros((1 + len(units.parents), len(ours.parents)))
        M[0, : len(columns)] = (lines[0] + units.centre @ lines[1:] - ours.centre) * ours.gain
        M[1 : len(lines), : len(columns)] = lines[1:] / units.gain[:, None] * ours.gain
        for at in np.flatnonzero(ours.curved):
            its_curves = np.flatnonzero(ours.parents == at)[1:]
            if units.curved[place := names.index(columns[at])]:
                rows = np.flatnonzero(np.r_[True, units.parents == place])
                M[np.ix_(rows, its_curves)] = _curve_recoding(M[rows[:2], at])
            else:  # they count as withheld
                M[0, its_curves] = np.nan
        aligned[site] = replace(reply.reply, recoding=M)
    return SummaryRequest(ours), aligned


def _curve_recoding(line: Array) -> Array:
    """Our curves from [1, a site's z, its curves], where our z is [1, its z] ``line``.

    This is exact if the units are the same. Otherwise it is least squares over the site's range,
    for which a logistic distribution stands in: its tails are long enough for a skewed column.
    """
    z = logit(np.linspace(0, 1, _GRID + 2)[1:-1, None]) * math.sqrt(3) / math.pi
    basis = Expansion(np.zeros(1), np.ones(1), np.full(1, True))
    theirs = np.c_[np.ones(_GRID), basis(z)]
    theirs[:, 1] = 0  # a curve is bounded, and any share of the line would be far out at an outlier
    recoding = np.linalg.lstsq(theirs, basis(line[0] + line[1] * z)[:, 1:])[0]
    return np.where(np.abs(recoding) < ROUNDING, 0.0, recoding)
