"""Split one table into sites, as if each had built the agreed design from its own rows."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from musci._base import Array, MusciError
from musci._data import table
from musci._data.design import known
from musci._data.recipe import Levels, Recipe
from musci._data.rows import Rows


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


def split(
    recipe: Recipe,
    frame: pd.DataFrame,
    site: str,
    target: Any,
    min_cell: int,
    offers: Iterable[Levels] = (),
) -> Network:
    """Knots and centres come from the target; levels from every site here, and from ``offers``."""
    column = table.column(frame, site)
    sites = site_labels(column)
    names, name = list(sites.categories), table.label(target)
    if name not in names:
        raise MusciError(f"No row has {site} = {target!r}. {table.choices(name, sorted(names))}")
    own = names.index(name)
    target_frame = frame.iloc[np.flatnonzero(sites.codes == own)]
    recipe = recipe.learn(target_frame, min_cell)
    evaluated = recipe.evaluate(frame)
    codes, count = sites.codes[evaluated.complete], len(evaluated.y)
    ends = np.cumsum(np.bincount(codes, minlength=len(names)))
    members = np.split(np.argsort(codes, kind="stable"), ends[:-1])

    offers = [*offers, *(evaluated.levels(rows, min_cell) for rows in members)]
    shared = recipe.agree(evaluated, offers).design.levels
    recipe = recipe.agree(evaluated, [*offers, evaluated.levels(members[own], 1)])
    usable = known(evaluated.values, shared, count) | (codes == own)
    with warnings.catch_warnings():  # rows with an unshared level are left out below
        warnings.simplefilter("ignore", DataMismatchWarning)
        X, H = recipe.matrices(evaluated.values, count)
    design = X.whole()
    everyone = Rows(design, design if H is X else H.whole(), evaluated.y, X.terms)
    order = [own, *(at for at in range(len(names)) if at != own)]
    rows = {names[at]: everyone.take(members[at][usable[members[at]]]) for at in order}

    totals = dict(zip(names, np.bincount(sites.codes).tolist(), strict=True))
    first = np.unique(sites.codes, return_index=True)[1]
    return Network(
        recipe,
        shared,
        name,
        rows,
        {key: Counts.of(rows[key], totals[key]) for key in rows},
        dict(zip(names, column.iloc[first].tolist(), strict=True)),
        target_frame,
        evaluated.complete[sites.codes == own],
        np.isnan(recipe.outcome.values(target_frame)),
        X.names,
        H.names,
        _seen(recipe, frame),
    )


def site_labels(column: pd.Series) -> pd.Categorical:
    sites = table.as_labels(column)
    if (unlabelled := sites.codes < 0).any():
        row = table.row_name(column.index, int(unlabelled.argmax()))
        raise MusciError(
            f"The site column {column.name!r} is empty in {unlabelled.sum()} rows, first in row "
            f"{row}. Label those rows, or remove them."
        )
    return sites


def _seen(recipe: Recipe, frame: pd.DataFrame) -> Levels:
    design = recipe.design
    return {
        name: design.levels.get(name)
        or table.sorted_labels(table.as_labels(frame[name]).categories)
        for name in design.columns
        if name in design.text
    }
