"""Split one table into sites, as if each had built the agreed design from its own rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from musci._base import Array, MusciError, count
from musci._data import table
from musci._data.checks.columns import column_warnings
from musci._data.checks.repeats import repeated_rows
from musci._data.checks.units import SiteValues
from musci._data.design import has_known_levels
from musci._data.recipe import Levels, Recipe, site_rows
from musci._data.rows import Rows

# A target and 1,000 sources, as in an exchange; weighing many more would take minutes.
MAX_SITES = 1_001
# The column and the label that stand in for those of a table of one site.
NO_SITE, ONLY_SITE = "(site)", "this site"


@dataclass(frozen=True)
class Counts:
    """None stands for a count that a site withheld as too small."""

    observed: int | None
    missing: int | None
    left_out: int | None  # for a missing covariate, or a level too rare to share

    @classmethod
    def of(cls, rows: Rows, total: int) -> Counts:
        observed = int(rows.observed.sum())
        return cls(observed, len(rows.y) - observed, total - len(rows.y))


@dataclass(frozen=True)
class Network:
    recipe: Recipe
    shared: Levels  # the levels that may be named to other sites
    target: str
    rows: dict[str, Rows]
    counts: dict[str, Counts]
    labels: dict[str, Any]  # each site's label as the user has it
    target_frame: pd.DataFrame
    target_complete: Array
    target_missing: Array  # over all rows of target_frame
    names: list[str]  # of the design's columns
    basis: list[str]  # of the tilt's
    seen: Levels  # the values of each text column
    lacking: dict[str, int] = field(default_factory=dict)  # by column, the gaps that cost rows
    warnings: list[str] = field(default_factory=list)  # about the data, whatever the method


@dataclass(frozen=True)
class _Coded:
    """Every site's rows in one design."""

    recipe: Recipe
    shared: Levels
    rows: dict[str, Rows]
    counts: dict[str, Counts]
    complete: Array
    names: list[str]
    basis: list[str]
    seen: Levels
    lacking: dict[str, int]
    warnings: list[str]


class Networks:
    """Called with a site's label, gives the network that has it as the target.

    Knots and centres come from the target; levels from every site here, and from ``offers``. If
    the design learns nothing from the target, the table is coded once and the rows are shared.
    """

    def __init__(
        self,
        recipe: Recipe,
        frame: pd.DataFrame,
        site: str,
        min_cell: int,
        offers: Iterable[Levels] = (),
    ) -> None:
        column = table.column(frame, site)
        sites = site_labels(column)
        if len(sites.categories) > MAX_SITES:
            raise MusciError(
                f"The site column {site!r} has {len(sites.categories):,} labels; the limit is a "
                f"target and {MAX_SITES - 1:,} sources. If it is not an identifier of patients, "
                "merge small sites or keep those most like the target."
            )
        first = np.unique(sites.codes, return_index=True)[1]
        # Each site's label as text, and as the user has it.
        self.labels = dict(zip(sites.categories, column.iloc[first].tolist(), strict=True))
        self._recipe, self._frame, self._site, self._codes = recipe, frame, site, sites.codes
        self._min_cell, self._offers = min_cell, list(offers)
        self._common: _Coded | None = None
        self._values = SiteValues(frame, sites, min_cell)

    def __call__(self, target: Any) -> Network:
        names, name = list(self.labels), table.label(target)
        if name not in names:
            known_sites = table.choices(name, sorted(names))
            raise MusciError(f"No row has {self._site} = {target!r}. {known_sites}")
        target_at = names.index(name)
        mine = np.flatnonzero(self._codes == target_at)
        frame = self._frame.iloc[mine]
        coded = self._coded_for(target_at, frame, mine)
        complete = coded.complete[mine]
        cautions = repeated_rows(coded.recipe, frame, complete, coded.rows[name], self._site)
        return Network(
            coded.recipe,
            coded.shared,
            name,
            {name: coded.rows[name]} | coded.rows,
            {name: coded.counts[name]} | coded.counts,
            self.labels,
            frame,
            complete,
            np.isnan(coded.recipe.outcome.values(frame)),
            coded.names,
            coded.basis,
            coded.seen,
            coded.lacking,
            [*coded.warnings, *cautions, *self._values.warnings(coded.recipe, name)],
        )

    def _coded_for(self, target_at: int, frame: pd.DataFrame, places: Array) -> _Coded:
        """``frame`` has the target's rows, which are at ``places`` in the table."""
        if self._common and not self._recipe.design.keep and self._common.complete[places].any():
            return self._common  # ``learn`` would neither change the recipe nor refuse the rows
        recipe = self._recipe.learn(frame, self._min_cell)
        if self._min_cell > 1 or recipe.design.states or recipe.unrecorded:
            return self._code(recipe, target_at)
        self._common = self._common or self._code(recipe, target_at)
        return self._common

    def _code(self, recipe: Recipe, target_at: int) -> _Coded:
        frame, min_cell = self._frame, self._min_cell
        cautions = column_warnings(recipe, frame)
        evaluated = recipe.evaluate(frame)
        codes, count = self._codes[evaluated.complete], len(evaluated.y)
        ends = np.cumsum(np.bincount(codes, minlength=len(self.labels)))
        members = np.split(np.argsort(codes, kind="stable"), ends[:-1])

        offers = [*self._offers, *(evaluated.levels(rows, min_cell) for rows in members)]
        shared = recipe.agree(evaluated, offers).design.levels
        recipe = recipe.agree(evaluated, [*offers, evaluated.levels(members[target_at], 1)])
        usable = has_known_levels(evaluated.values, shared, count) | (codes == target_at)
        everyone, names, basis = recipe.code(evaluated)
        sites = [site_rows(everyone, at[usable[at]]) for at in members]
        rows = dict(zip(self.labels, sites, strict=True))
        counts = dict(
            zip(rows, map(Counts.of, sites, np.bincount(self._codes).tolist()), strict=True)
        )
        about = names, basis, _seen(recipe, frame), evaluated.lacking, cautions
        return _Coded(recipe, shared, rows, counts, evaluated.complete, *about)


def split(
    recipe: Recipe,
    frame: pd.DataFrame,
    site: str,
    target: Any,
    min_cell: int,
    offers: Iterable[Levels] = (),
) -> Network:
    """The network of one target."""
    return Networks(recipe, frame, site, min_cell, offers)(target)


def site_labels(column: pd.Series) -> pd.Categorical:
    sites = table.as_labels(column)
    if (unlabelled := sites.codes < 0).any():
        row = table.row_name(column.index, int(unlabelled.argmax()))
        raise MusciError(
            f"The site column {column.name!r} is empty in {count(unlabelled.sum(), 'row')}, "
            f"first in row {row}. Label those rows, or remove them."
        )
    return sites


def _seen(recipe: Recipe, frame: pd.DataFrame) -> Levels:
    design = recipe.design
    unlisted = [name for name in design.labelled if not design.levels.get(name)]
    columns = design.read(frame)[0] if unlisted else {}
    return {
        name: design.levels.get(name) or table.sorted_labels(columns[name].categories)
        for name in design.labelled
    }
