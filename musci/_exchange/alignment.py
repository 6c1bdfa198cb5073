"""Bring the replies of a one-round study, each in its own levels and units, to the target's.

On a source's rows, the target's columns are a linear function [1, x] M of the source's, whatever
the contrasts and interactions: both span the same functions of its levels. Moments follow suit.
"""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from musci._base import Array
from musci._data.design import Design, Values
from musci._data.formula.expressions import Factor
from musci._data.network import Network
from musci._data.recipe import Levels, Recipe
from musci._estimators.borrowing import units
from musci._exchange.levels import Coding
from musci._exchange.one_round import OnlyReply, OnlyRequest, coding_of
from musci._files.documents import require
from musci._learners.expansion import Expansion
from musci._sites.messages import Moments, MomentsRequest, Outline

_ROUNDING = 1e-9  # of an entry of M, and of a variance beside those that it was added up from


def align(
    question: OnlyRequest, replies: Mapping[str, OnlyReply], network: Network
) -> tuple[MomentsRequest, dict[str, Moments]]:
    """The question that the sources would have been asked in the last round, and their answers."""
    recipe, maps, raw = network.recipe, {}, {}
    values, columns = recipe.evaluate(network.target_frame).values, Coding(recipe, {}).columns
    for site, reply in sorted(replies.items()):
        agreed = recipe.design.levels
        known = all({*names} <= {*agreed[source]} for source, names in reply.levels.items())
        require(known, f"The reply of {site!r} is in levels that no site has. Ask for it again")
        if (key := json.dumps(reply.levels)) not in maps:
            maps[key] = _recoding(recipe, reply.levels, values)
        own = question.completed(coding_of(recipe, reply.levels).columns, reply.units).expansion
        unit = np.divide(1, own.gain, out=np.zeros(len(own.gain)), where=own.gain > 0)
        plain = _mapped(reply.moments, own.centre, unit)
        raw[site] = _mapped(plain, maps[key][0], maps[key][1:])
    outlines = [_outline(moments, len(columns)) for moments in raw.values()]
    usual = units.request_for(outlines, 0, len(columns), False).expansion
    chosen = dict(zip(columns, zip(usual.centre, usual.gain, strict=True), strict=True))
    request = question.completed(columns, chosen)
    return request, {site: _in_units(moments, request.expansion) for site, moments in raw.items()}


def _recoding(recipe: Recipe, levels: Levels, values: Values) -> Array:
    """M, with the intercept's row first."""
    designs = [recipe.design, *([recipe.balance] if recipe.balance else [])]
    blocks = [_design_recoding(design, levels, values) for design in designs]
    return np.vstack([np.concatenate([b[0] for b in blocks]), block_diag(*(b[1:] for b in blocks))])


def _design_recoding(design: Design, levels: Levels, values: Values) -> Array:
    """Found by least squares on made-up rows, enough of them in every cell of every term."""
    random = np.random.default_rng(0)
    cells: list[dict[str, str]] = [{}]
    for term in design.terms:
        factors = [source for source in term if isinstance(values[source], Factor)]
        width = math.prod(np.size(v[0]) for s in term if isinstance(v := values[s], np.ndarray))
        for cell in itertools.product(*(levels[source] for source in factors)):
            cells += [dict(zip(factors, cell, strict=True))] * 3 * width
    made: Values = {}
    for source in design.factors:
        if isinstance(value := values[source], Factor):
            spare = random.choice(levels[source], len(cells)).tolist()
            labels = [cell.get(source, other) for cell, other in zip(cells, spare, strict=True)]
            made[source] = replace(value, labels=pd.Categorical(labels))
        else:
            made[source] = random.normal(size=(len(cells), *value.shape[1:]))
    theirs = replace(design, levels=levels).matrix(made, len(cells)).whole()
    theirs = np.column_stack([np.ones(len(cells)), theirs])
    ours = design.matrix(made, len(cells)).whole()
    found = np.linalg.lstsq(theirs, ours)[0]
    found[np.abs(found) < _ROUNDING] = 0.0
    # A column that does not follow from the source's counts as withheld, and the notes say so.
    found[0, np.abs(theirs @ found - ours).max(axis=0) > math.sqrt(_ROUNDING)] = np.nan
    return found


def _mapped(site: Moments, offsets: Array, M: Array) -> Moments:
    """With the straight columns z replaced by offsets + z M; what needs a withheld one is NaN.

    A vector stands for a diagonal M.
    """
    curves, scales = len(site.means) - len(M), M.ndim == 1
    M = block_diag(np.diag(M) if scales else M, np.eye(curves))
    offsets, needs = (
        np.r_[offsets, np.zeros(curves)],
        np.eye(len(M), dtype=bool) if scales else M != 0,
    )

    def times(values: Array) -> Array:
        return np.where(np.isnan(values) @ needs, np.nan, np.nan_to_num(values) @ M)

    means, gram = offsets + times(site.means), times(times(site.gram).T)
    constant = np.diag(gram) <= _ROUNDING * (np.nan_to_num(np.diag(site.gram)) @ np.square(M))
    gone = np.isnan(means)
    gram = np.where(gone | gone[:, None], np.nan, np.where(constant | constant[:, None], 0.0, gram))
    # A sum of columns from two terms can lose its variance to one withheld cross-product.
    gone |= np.isnan(np.diag(gram))
    return replace(
        site,
        means=np.where(gone, np.nan, means),
        gram=np.where(gone | gone[:, None], np.nan, gram),
        products=np.where(gone, np.nan, times(site.products)),
    )


def _in_units(site: Moments, expansion: Expansion) -> Moments:
    return _mapped(site, -expansion.centre * expansion.gain, expansion.gain)


def _outline(site: Moments, count: int) -> Outline:
    deviations = np.sqrt(np.diag(site.gram)[:count] / site.patients)
    return Outline(site.means[:count], deviations, np.full(count, False), np.nan, True)
