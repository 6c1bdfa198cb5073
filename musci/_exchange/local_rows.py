"""A site's own rows: find them, guard them, notice if they change, and code and count them."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from musci._base import MusciError, count, tell
from musci._data import gaps, outcome, table
from musci._data.checks.columns import column_warnings, numbers_with_labels
from musci._data.design import has_known_levels
from musci._data.network import Counts, site_labels
from musci._data.recipe import Evaluated, Recipe, site_rows
from musci._data.rows import Rows
from musci._data.table import R_INTEGER_NA
from musci._disclosure import rows_for, shown
from musci._exchange.coding import Coding
from musci._exchange.plan import Plan
from musci._files.atomic import write_text
from musci._patients import patients_in

_BARRED = "barred.txt"  # a name on each line
NO_COUNTS = Counts(None, None, None)


def own_rows(data: Any, site_column: str | None, site: str) -> pd.DataFrame:
    """The rows labelled ``site``; all rows, if they have no site column."""
    frame = table.as_frame(data)
    if site_column is None or site_column not in frame.columns:
        return frame
    labels = site_labels(table.column(frame, site_column))
    if site not in labels.categories and table.is_verbatim([site]):
        labels = table.labels_as_stored(frame[site_column], [site])
        frame = frame.assign(**{site_column: labels})
    if site not in labels.categories:
        known_sites = table.choices(site, sorted(labels.categories))
        raise MusciError(f"No row has {site_column} = {site!r}. {known_sites}")
    at_site = np.asarray(labels == site)
    if not at_site.all():
        used = count(at_site.sum(), "row")
        tell(f"Used the {used} of {site!r}, and not the {(~at_site).sum():,} of others.")
    return frame.iloc[np.flatnonzero(at_site)]


def refuse_barred(
    plan: Plan, folder: Path, bar: str | Iterable[str], columns: Sequence[str]
) -> None:
    """Add ``bar`` to the folder's list, and refuse a plan that would read any column on it.

    The list stays in the folder, so that a command repeated without the option is refused too.
    """
    new = [bar] if isinstance(bar, str) or not isinstance(bar, Iterable) else list(bar)
    if wrong := [n for n in new if not isinstance(n, str) or len(n.strip().splitlines()) != 1]:
        raise MusciError(f"bar must be a list of column names; got {wrong[0]!r}.")
    path = folder / _BARRED
    barred = path.read_text("utf-8-sig", "replace").splitlines() if path.exists() else []
    if not set(new) <= set(barred):
        barred = list(dict.fromkeys([*barred, *new]))
        folder.mkdir(parents=True, exist_ok=True)
        write_text(path, "".join(f"{name}\n" for name in barred))
    for name in new:
        if _column_key(name) not in map(_column_key, columns):
            tell(f"The data have no column {name!r} to bar. {table.choices(name, list(columns))}")
    read = [*plan.columns, *filter(None, [plan.site_column])]
    if used := [name for name in read if _column_key(name) in map(_column_key, barred)]:
        raise MusciError(
            f"The request would read {table.listing(used)}, which this site bars in {path}. No "
            f"reply was written. Ask {plan.target!r} for a study without it, or to drop this site."
        )


def _column_key(name: str) -> str:
    """The command line finds a column in any letter case and spacing, so a bar must too."""
    return "".join(filter(str.isalnum, str(name).casefold())) or name


def fingerprint(plan: Plan, frame: pd.DataFrame) -> str:
    """A digest of the rows in their order. It could confirm a guess at one, so it is never sent.

    It is of the cells as they stand, so that a release that reads them better gives the same.
    """
    digest = hashlib.sha256()
    for name in plan.columns:
        values = table.raw_column(frame, name)
        if name in plan.recipe.design.text:
            digest.update(json.dumps(table.as_labels(values, table.verbatim).tolist()).encode())
        elif values.dtype.kind == "M" or table.is_duration(values):
            digest.update(json.dumps([str(cell) for cell in values]).encode())
        else:
            numbers = np.nan_to_num(table.as_numbers(table.column(frame, name)), nan=np.inf) + 0.0
            numbers[values.isin([R_INTEGER_NA]).to_numpy()] = R_INTEGER_NA
            digest.update(numbers.astype("<f8").tobytes())
    return digest.hexdigest()


def with_gaps(recipe: Recipe, frame: pd.DataFrame) -> pd.DataFrame:
    """Under missing="keep", a covariate that a source's table lacks is missing in every row."""
    absent = [name for name in recipe.with_balance.columns if name not in frame.columns]
    if not (recipe.design.keep and absent):
        return frame
    for name in absent:
        tell(
            f"The data have no column {name!r}, so it counts as missing in every row. "
            f"{table.choices(name, list(frame.columns))}"
        )
    return frame.assign(**dict.fromkeys(absent, np.nan))


def evaluate(recipe: Recipe, frame: pd.DataFrame) -> Evaluated:
    columns, complete = recipe.with_balance.read(frame)
    if lacking := int((~complete).sum()):
        tell(
            f"Left out {lacking:,} of {count(len(frame), 'row')}, which "
            f"{'lacks' if lacking == 1 else 'lack'} a covariate. "
            + gaps.describe_gaps(
                gaps.count_gaps(columns), 'The target can start a study with missing="keep"'
            )
        )
    warnings = column_warnings(recipe, frame)
    warnings += numbers_with_labels(recipe.with_balance, frame, refuse=False)
    warnings += outcome.blank_date_warnings(recipe.outcome, frame)
    if stay := recipe.outcome.stay:
        warnings += stay.ignored_times(frame)
    elif event := recipe.outcome.event:
        event.require_match(frame, recipe.outcome.environment)
        warnings += event.unseen_labels(frame)
    for message in warnings:
        tell(message)
    return recipe.evaluate(frame) if complete.any() else Evaluated({}, np.empty(0), complete)


def coded_rows(evaluated: Evaluated, coding: Coding) -> Rows:
    """The rows that the same site would have in one table with all the others."""
    size = len(evaluated.y)
    usable = has_known_levels(evaluated.values, coding.shared, size)
    if not usable.all():
        factors = [
            source
            for source, value in evaluated.values.items()
            if not has_known_levels({source: value}, coding.shared, size).all()
        ]
        tell(
            f"Left out {count((~usable).sum(), 'row')} whose level of {' or '.join(factors)} is "
            "too rare to be shared."
        )
    recipe = coding.recipe
    if not usable.any():
        X, H = np.empty((0, len(coding.names))), np.empty((0, len(coding.basis)))
        groups, strata = (np.empty(0, int) if o else None for o in (recipe.groups, recipe.within))
        censored = np.empty(0, bool) if recipe.outcome.event else None
        extra = groups, censored, strata, recipe.outcome.scale
        return Rows(X, H, np.empty(0), np.arange(len(coding.names)), *extra)
    everyone, _, _ = recipe.code(evaluated)
    return site_rows(everyone, np.flatnonzero(usable))


def reportable_counts(
    used: Evaluated | Rows, plan: Plan, frame: pd.DataFrame, min_cell: int
) -> Counts:
    """Of the ``used`` rows and the rest of ``frame``, with None for one that could show a few."""
    has_outcome, left_out = ~np.isnan(used.y), len(frame) - len(used.y)
    rows = [shown(int(n), min_cell) for n in (has_outcome.sum(), (~has_outcome).sum(), left_out)]
    others = rows[1:]
    if (groups := plan.recipe.patients(frame)) is not None:  # many rows may be a few patients'
        fewest_rows = rows_for(min_cell, groups)
        patients = shown(patients_in(has_outcome, used.groups), min_cell)
        # A summary counts patients, and rows less patients are the repeated visits.
        repeats = shown((rows[0] or 0) - (patients or 0), fewest_rows)
        if patients is None or (plan.modelled and repeats is None):
            return NO_COUNTS
        others.append(shown(patients_in(~has_outcome, used.groups), min_cell))
        others.append(shown(left_out, fewest_rows))
    # If one count is small, a second goes with it: the site's total may be public.
    return Counts(rows[0], None, None) if None in (rows[0], *others) else Counts(*rows)
