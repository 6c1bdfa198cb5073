"""A site's own rows: find them, notice if they change, and code them as the study does."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from musci._base import Array, MusciError, tell
from musci._data import table
from musci._data.design import known, take
from musci._data.network import Counts, site_labels
from musci._data.recipe import Evaluated, Recipe
from musci._data.rows import Rows
from musci._disclosure import shown
from musci._exchange.levels import Coding


def own_rows(data: Any, site_column: str | None, site: str) -> pd.DataFrame:
    """The rows labelled ``site``; all rows, if they have no site column."""
    frame = table.as_frame(data)
    if site_column is None or site_column not in frame.columns:
        return frame
    labels = site_labels(table.column(frame, site_column))
    if site not in labels.categories:
        known_sites = table.choices(site, sorted(labels.categories))
        raise MusciError(f"No row has {site_column} = {site!r}. {known_sites}")
    own = np.asarray(labels == site)
    if not own.all():
        tell(f"Used the {own.sum():,} rows of {site!r}, and not the {(~own).sum():,} of others.")
    return frame.iloc[np.flatnonzero(own)]


def fingerprint(frame: pd.DataFrame, columns: Sequence[str], text: Sequence[str]) -> str:
    """A digest of the rows in their order. It could confirm a guess at one, so it is never sent."""
    digest = hashlib.sha256()
    for name in columns:
        values = table.column(frame, name)
        if name in text:
            digest.update(json.dumps(table.as_labels(values).tolist()).encode())
        else:
            numbers = np.nan_to_num(table.as_numbers(values), nan=np.inf) + 0.0
            digest.update(numbers.astype("<f8").tobytes())
    return digest.hexdigest()


def evaluate(recipe: Recipe, frame: pd.DataFrame) -> Evaluated:
    _, complete = recipe.whole.read(frame)
    if lacking := int((~complete).sum()):
        tell(f"Left out {lacking:,} of {len(frame):,} rows, which lack a covariate.")
    return recipe.evaluate(frame) if complete.any() else Evaluated({}, np.empty(0), complete)


def coded_rows(evaluated: Evaluated, coding: Coding) -> Rows:
    """The rows that the same site would have in one table with all the others."""
    count = len(evaluated.y)
    usable = known(evaluated.values, coding.shared, count)
    if not usable.all():
        factors = [
            source
            for source, value in evaluated.values.items()
            if not known({source: value}, coding.shared, count).all()
        ]
        tell(
            f"Left out {(~usable).sum():,} rows whose level of {' or '.join(factors)} is too rare "
            "at every site to be shared."
        )
    y = evaluated.y[usable]
    if not len(y):
        X, H = np.empty((0, len(coding.names))), np.empty((0, len(coding.basis)))
        return Rows(X, H, y, np.arange(len(coding.names)))
    design, basis = coding.recipe.matrices(take(evaluated.values, usable), len(y))
    X = design.whole()
    return Rows(X, X if basis is design else basis.whole(), y, design.terms)


def reportable_counts(outcomes: Array, total: int, min_cell: int) -> Counts:
    """If one count is small, a second goes with it: the site's total may be public."""
    observed = int((~np.isnan(outcomes)).sum())
    exact = observed, len(outcomes) - observed, total - len(outcomes)
    counts = [shown(count, min_cell) for count in exact]
    return Counts(counts[0], None, None) if None in counts else Counts(*counts)
