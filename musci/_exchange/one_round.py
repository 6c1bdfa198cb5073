"""The one question and the one answer of a study with ``rounds=1``.

Nothing can be agreed beforehand, so a source codes its rows with the target's common levels and
its own, and says how it did. Only the units of curves, which the target could not convert
afterwards, come with the request.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from musci._data.design import Design, take
from musci._data.formula.expressions import Factor
from musci._data.formula.syntax import variables
from musci._data.recipe import Evaluated, Levels, Recipe
from musci._data.rows import Rows
from musci._estimators.borrowing import units
from musci._exchange import holdings, moments_json
from musci._exchange.levels import Coding, references
from musci._exchange.plan import Plan
from musci._files import schemas, vectors_json
from musci._files.distributions_json import POWER
from musci._files.documents import Document, require
from musci._files.recipes_json import LEVELS
from musci._learners.expansion import Expansion
from musci._scores.power import NAMES, Power
from musci._settings import Settings
from musci._sites.messages import Declined, Moments, MomentsRequest, Outline, OutlineRequest
from musci._sites.outline import outline_of
from musci._sites.source import Source

Units = dict[str, tuple[float, float]]  # by column, its centre and its gain
_UNITS = schemas.mapping(
    schemas.fields(centre=schemas.number(), gain=schemas.number(0)), vectors_json.MOST_COLUMNS
)
QUESTION = {"units": _UNITS, "powers": schemas.array(POWER, len(NAMES), 1)}
ANSWER = {"levels": LEVELS, "common_levels": LEVELS, "units": _UNITS, **moments_json.MOMENTS}


@dataclass(frozen=True)
class OnlyRequest:
    curves: Units  # of the measurements that the target may describe
    powers: list[Power]

    @classmethod
    def of(cls, plan: Plan, frame: pd.DataFrame, rows: Rows) -> OnlyRequest:
        """From the target's table, and its rows as arrays."""
        min_cell, nothing = plan.settings.min_cell, rows.X[:, :0]
        outline = outline_of(replace(rows, X=nothing, H=nothing, terms=rows.terms[:0]), min_cell)
        powers = units.request_for([outline], 0, 0, rows.scale.transform is None).powers
        return cls(_curves(plan.recipe, frame, min_cell), powers)

    def completed(self, columns: list[str], own: Units) -> MomentsRequest:
        """The full question, in a source's ``own`` units wherever the target gave none."""
        given = own | self.curves
        centre, gain = np.reshape([given.get(name, (0.0, 0.0)) for name in columns], (-1, 2)).T
        curved = np.array([name in self.curves for name in columns], dtype=bool)
        return MomentsRequest(Expansion(centre, gain, curved), self.powers)

    def write(self) -> Document:
        return {"units": _write(self.curves), "powers": [asdict(power) for power in self.powers]}

    @classmethod
    def read(cls, found: Document) -> OnlyRequest:
        return cls(_read(found["units"]), moments_json.read_powers(found["powers"]))


@dataclass(frozen=True)
class OnlyReply:
    levels: Levels  # in the order in which they were coded
    common_levels: Levels  # the site's own, which show whether it spells them as the target does
    units: Units
    moments: Moments

    def write(self, question: OnlyRequest, recipe: Recipe) -> Document:
        coding = coding_of(recipe, self.levels)
        request = question.completed(coding.columns, self.units)
        found = moments_json.write_moments(self.moments, request, coding)
        return {
            "levels": self.levels,
            "common_levels": self.common_levels,
            "units": _write(self.units),
            **found,
        }

    @classmethod
    def read(cls, found: Document, question: OnlyRequest, recipe: Recipe) -> OnlyReply:
        coding, own = coding_of(recipe, found["levels"]), _read(found["units"])
        require(set(question.curves) <= set(coding.columns), "it lacks a column of the request")
        require(set(own) <= set(coding.columns), "it has units of a column that it lacks")
        request = question.completed(coding.columns, own)
        return cls(
            found["levels"],
            found["common_levels"],
            own,
            moments_json.read_moments(found, request, coding),
        )


def coding_of(recipe: Recipe, levels: Levels) -> Coding:
    return Coding(recipe.update(levels=levels), {})


def answer(
    question: OnlyRequest, plan: Plan, evaluated: Evaluated, settings: Settings
) -> tuple[Evaluated | Rows, OnlyReply | Declined]:
    """The rows that a source used, and its reply."""
    own = evaluated.levels(np.arange(len(evaluated.y)), settings.min_cell)
    named = {source: sorted(references(source)) for source in own}
    levels = plan.recipe.agree(evaluated, [plan.common_levels, own, named]).design.levels
    if not len(evaluated.y) or not all(levels.values()):
        return evaluated, Declined("too few patients share any level or covariate")
    coding = coding_of(plan.recipe, levels)
    site = Source(holdings.coded_rows(evaluated, coding), settings)
    outline = site.answer(OutlineRequest())
    if isinstance(outline, Declined):
        return site.rows, outline
    assert isinstance(outline, Outline)
    chosen = {
        name: (float(mean), float(deviation and 1 / deviation))
        for name, mean, deviation in zip(
            coding.columns, outline.means, outline.deviations, strict=True
        )
        if name not in question.curves and not np.isnan(mean)
    }
    found = site.answer(question.completed(coding.columns, chosen))
    assert isinstance(found, Moments | Declined)
    return site.rows, OnlyReply(levels, own, chosen, found) if isinstance(found, Moments) else found


def _curves(recipe: Recipe, frame: pd.DataFrame, min_cell: int) -> Units:
    """Each on the very rows that fixed its term's centres, so that the two differ by no patient."""
    evaluated, cells = recipe.evaluate(frame), recipe.whole.read(frame)[0]
    first = np.full(len(evaluated.y), evaluated.groups is None)
    if evaluated.groups is not None:
        first[np.unique(evaluated.groups, return_index=True)[1]] = True
    gaps = {name: pd.isna(column)[evaluated.complete] for name, column in cells.items()}
    alike = defaultdict(list)
    for term in recipe.design.terms:
        if not any(isinstance(evaluated.values[source], Factor) for source in term):
            used = {name for source in term for name in variables(source)}
            alike[frozenset(name for name in used if gaps[name].any())].append(term)
    found: Units = {}
    for gapped, terms in alike.items():
        kept = first & ~np.any([gaps[name] for name in gapped], axis=0)
        if count := int(kept.sum()):
            matrix = Design(tuple(terms)).matrix(take(evaluated.values, kept), count)
            X, width = matrix.whole(), len(matrix.names)
            outline = outline_of(Rows(X, X, np.full(count, np.nan), matrix.terms), min_cell)
            own = units.request_for([outline], width, width, False).expansion
            for at in np.flatnonzero(own.curved):
                found[matrix.names[at]] = float(own.centre[at]), float(own.gain[at])
    return found if len(found) <= units.MOST_CURVED else {}


def _write(given: Units) -> Document:
    return {name: {"centre": centre + 0.0, "gain": gain} for name, (centre, gain) in given.items()}


def _read(found: Document) -> Units:
    return {name: (float(unit["centre"]), float(unit["gain"])) for name, unit in found.items()}
