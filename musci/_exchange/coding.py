"""How a study codes its factors: agreed without naming a rare level, and converted between sites.

On a source's rows, the target's columns are a linear function [1, x] M of the source's, whatever
the contrasts and interactions: both span the same functions of its levels. M is the *recoding*.
"""

from __future__ import annotations

import ast
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from musci._base import Array
from musci._data import table
from musci._data.design import Design, Values
from musci._data.formula.expressions import Factor
from musci._data.formula.syntax import factor_column
from musci._data.network import Network
from musci._data.recipe import Evaluated, Levels, Recipe
from musci._exchange.plan import Plan
from musci._files.fields import require
from musci._files.recipes import blank_values, column_names
from musci._tables.frames import code_key

ROUNDING = 1e-9  # of an entry of M


@dataclass(frozen=True)
class Coding:
    """The design as the sources see it."""

    recipe: Recipe
    # The target's rare levels, which only keep the columns in line.
    unshared: Levels = field(default_factory=dict)

    @classmethod
    def of(cls, network: Network) -> Coding:
        levels: Levels = {}
        unshared: Levels = {}
        for source, names in network.recipe.design.levels.items():
            rare = [name for name in names if name not in network.shared[source]]
            secret = [name for name in rare if name not in _references(source)]
            masks = {name: f"(withheld {at})" for at, name in enumerate(secret, start=1)}
            levels[source] = [masks.get(name, name) for name in names]
            if rare:
                unshared[source] = [masks.get(name, name) for name in rare]
        return cls(network.recipe.update(levels=levels), unshared)

    @property
    def shared(self) -> Levels:
        return {
            source: [name for name in names if name not in self.unshared.get(source, [])]
            for source, names in self.recipe.design.levels.items()
        }

    @cached_property
    def names(self) -> list[str]:
        return column_names(self.recipe.design)

    @cached_property
    def basis(self) -> list[str]:
        return column_names(self.recipe.balance) if self.recipe.balance else self.names

    @property
    def columns(self) -> list[str]:
        """Of a summary: the design's, then any of ``balance``."""
        return self.names + [f"{name} (balance)" for name in self.basis if self.recipe.balance]


def coding_of(recipe: Recipe, levels: Levels) -> Coding:
    return Coding(recipe.update(levels=levels))


def source_levels(plan: Plan, evaluated: Evaluated, min_cell: int) -> tuple[Levels, Levels] | None:
    """Before any are agreed: the levels in which a source codes its rows, and its common ones.

    None if some factor has no level that can be shared.
    """
    common = evaluated.levels(np.arange(len(evaluated.y)), min_cell)
    offers = [plan.common_levels, common, reference_levels(common)]
    levels = plan.recipe.agree(evaluated, offers).design.levels
    return (levels, common) if len(evaluated.y) and all(levels.values()) else None


def reference_levels(factors: Iterable[str]) -> Levels:
    return {source: sorted(_references(source)) for source in factors}


def _references(source: str) -> set[str]:
    """Levels that the formula itself names, and that the coding must find."""
    return {
        table.label(ast.literal_eval(argument))
        for node in ast.walk(ast.parse(source, mode="eval"))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Treatment"
        for argument in [*node.args, *(keyword.value for keyword in node.keywords)]
    }


def text_values(recipe: Recipe, levels: Levels) -> Levels:
    """For each text column, the values that ``levels`` shows it to take."""
    values: Levels = {name: [] for name in recipe.design.text}
    for source, names in levels.items():
        if (column := factor_column(source)) is not None and column in values:
            values[column] = table.sorted_labels([*values[column], *names])
    return values


def mismatches(site_levels: Levels, offers: Mapping[str, Levels]) -> Iterator[str]:
    """Signs that a source spells its levels otherwise than the target."""
    for site, offer in offers.items():
        for source, ours in site_levels.items():
            theirs, keys = offer.get(source, []), set(map(code_key, ours))
            new = [name for name in theirs if name not in ours]
            if ours and new and (new == theirs or keys & set(map(code_key, new))):
                yield (
                    f"{site!r} has the levels {table.listing(theirs, 5)} of {source}, and the "
                    f"target {table.listing(ours, 5)}. Levels spelt differently count as "
                    "different; if they are not, agree on one spelling and start a new study."
                )


def recodings(levels: Mapping[str, Levels], recipe: Recipe, theirs: Recipe) -> dict[str, Array]:
    """M for each site, which coded the terms of ``theirs`` in its ``levels``."""
    by_coding, by_site, agreed = {}, {}, recipe.design.levels
    for site, site_levels in sorted(levels.items()):
        known = all({*site_levels.get(source, ())} <= {*names} for source, names in agreed.items())
        require(known, f"The reply of {site!r} is in levels that no site has. Ask for it again")
        if (key := json.dumps(site_levels)) not in by_coding:
            by_coding[key] = recoding(recipe, theirs.update(levels=site_levels))
        by_site[site] = by_coding[key]
    return by_site


def recoding(ours: Recipe, theirs: Recipe) -> Array:
    """M, with the intercept's row first."""
    pairs = [(ours.design, theirs.design), (ours.balance, theirs.balance)]
    blocks = [_design_recoding(our, their) for our, their in pairs if our and their]
    return np.vstack([np.concatenate([b[0] for b in blocks]), block_diag(*(b[1:] for b in blocks))])


def _design_recoding(target: Design, design: Design) -> Array:
    """Found by least squares on made-up rows, enough of them in every cell of every term."""
    random, levels, values = np.random.default_rng(0), design.levels, blank_values(design)
    cells: list[dict[str, str]] = [{}]
    for term in design.terms:
        factors = [source for source in term if isinstance(values[source], Factor)]
        width = math.prod(n for s in term for n in getattr(values[s], "shape", ())[1:])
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
    theirs = design.matrix(made, len(cells)).to_array()
    theirs = np.column_stack([np.ones(len(cells)), theirs])
    ours = target.matrix(made, len(cells)).to_array()
    recoding = np.linalg.lstsq(theirs, ours)[0]
    recoding[np.abs(recoding) < ROUNDING] = 0.0
    # A column that does not follow from the source's counts as withheld, and the notes say so.
    recoding[0, np.abs(theirs @ recoding - ours).max(axis=0) > math.sqrt(ROUNDING)] = np.nan
    return recoding
