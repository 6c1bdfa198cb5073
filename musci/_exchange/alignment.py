"""Bring the replies of a one-round study, each in its own levels, to the target's.

On a source's rows, the target's columns are a linear function [1, x] M of the source's, whatever
the contrasts and interactions: both span the same functions of its levels.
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
from musci._exchange.levels import Coding
from musci._exchange.one_round import OnlyReply, OnlyRequest
from musci._files.documents import require
from musci._files.model_json import expanded_names
from musci._sites.messages import SummaryReply, SummaryRequest

_ROUNDING = 1e-9  # of an entry of M


def align(
    question: OnlyRequest, replies: Mapping[str, OnlyReply], network: Network
) -> tuple[SummaryRequest, dict[str, SummaryReply]]:
    """The question that the sources would have been asked in the last round, and their answers."""
    columns, aligned = Coding(network.recipe, {}).columns, {}
    ours = question.expansion(columns)
    names = expanded_names(ours, columns)
    maps = recodings({site: reply.levels for site, reply in replies.items()}, network)
    for site, reply in replies.items():
        theirs = question.names(network.recipe, reply.levels)
        M = np.zeros((1 + len(theirs), len(names)))
        M[: len(maps[site]), : len(columns)] = maps[site]
        # A measurement and its curves are in the request's units at every site.
        for at in np.flatnonzero(ours.curved[ours.parents]):
            M[:, at] = np.arange(len(M)) == 1 + theirs.index(names[at])
        for name, (centre, gain) in question.curves.items():
            row, others = 1 + theirs.index(name), ~ours.curved[ours.parents]
            M[0, others] += centre * M[row, others]
            M[row, others] /= gain
        aligned[site] = replace(reply.reply, recoding=M)
    return SummaryRequest(ours), aligned


def recodings(levels: Mapping[str, Levels], network: Network) -> dict[str, Array]:
    """M for each site, from the ``levels`` that it coded its rows in."""
    recipe, maps, found = network.recipe, {}, {}
    values, agreed = recipe.evaluate(network.target_frame).values, recipe.design.levels
    for site, own in sorted(levels.items()):
        known = all({*names} <= {*agreed[source]} for source, names in own.items())
        require(known, f"The reply of {site!r} is in levels that no site has. Ask for it again")
        if (key := json.dumps(own)) not in maps:
            maps[key] = _recoding(recipe, own, values)
        found[site] = maps[key]
    return found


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
