"""The recipe: outcome, design and tilt basis, as every site must build them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from musci._base import Array, MusciError
from musci._data import syntax, table
from musci._data.design import Design, Matrix, Values, take
from musci._data.expressions import Factor
from musci._data.outcome import Outcome
from musci._data.scope import resolve

Levels = dict[str, list[str]]
_MANY_LEVELS = 20


@dataclass(frozen=True)
class Evaluated:
    """A table's complete rows, with every factor evaluated but not yet coded."""

    values: Values
    y: Array
    complete: Array  # over all of the table's rows

    def levels(self, rows: Array, min_cell: int) -> Levels:
        """Each factor's levels that at least ``min_cell`` of ``rows`` have."""
        found = {}
        for source, value in self.values.items():
            if isinstance(value, Factor):
                names = value.labels.categories
                counts = np.bincount(value.labels.codes[rows], minlength=len(names))
                found[source] = table.sorted_labels(names[counts >= min_cell])
        return found


@dataclass(frozen=True)
class Recipe:
    outcome: Outcome
    design: Design
    balance: Design | None = None

    @property
    def whole(self) -> Design:
        """A design with the factors of both; the two share their states and levels."""
        extra = self.balance.terms if self.balance else ()
        return replace(self.design, terms=self.design.terms + extra)

    def update(self, **changes: Any) -> Recipe:
        balance = self.balance and replace(self.balance, **changes)
        return Recipe(self.outcome, replace(self.design, **changes), balance)

    def learn(self, frame: pd.DataFrame, min_cell: int) -> Recipe:
        """Fix knots and centres on the target's rows."""
        columns, complete = self.whole.read(frame)
        if not complete.any():
            empty = [name for name, values in columns.items() if pd.isna(values).all()]
            advice = f" {table.listing(empty)} has no value there: drop it." if empty else ""
            raise MusciError(f"No row of the target has every covariate.{advice}")
        return self.update(states=self.whole.learn(take(columns, complete), min_cell).states)

    def evaluate(self, frame: pd.DataFrame) -> Evaluated:
        y = self.outcome.modelled(frame)
        columns, complete = self.whole.read(frame)
        values = self.whole.evaluate(take(columns, complete), frame.index[complete])
        return Evaluated(values, y[complete], complete)

    def agree(self, evaluated: Evaluated, offers: Iterable[Levels]) -> Recipe:
        """Take every level that some site offers, unless ``C(levels=)`` has listed them."""
        levels, offers = {}, list(offers)
        for source, value in evaluated.values.items():
            if isinstance(value, Factor):
                offered = {level for offer in offers for level in offer.get(source, [])}
                levels[source] = list(value.levels or table.sorted_labels(offered))
                if extra := table.sorted_labels(offered - set(levels[source])):
                    raise MusciError(f"{source} leaves out the levels {table.listing(extra)}.")
        return self.update(levels=levels)

    def matrices(self, values: Values, rows: int) -> tuple[Matrix, Matrix]:
        """The design, and the tilt's basis."""
        X = self.design.matrix(values, rows)
        return X, self.balance.matrix(values, rows) if self.balance else X


def draft(
    formula: str,
    frame: pd.DataFrame,
    site: str | None,
    balance: str | None,
    bounds: Any,
    scope: Mapping[str, Any],
) -> Recipe:
    """A recipe that has yet to learn its knots and levels."""
    names = list(frame.columns)
    parsed, environment = resolve(syntax.parse(formula, names, site), names, scope)
    if parsed.outcome is None:
        raise MusciError(f"The formula {formula!r} has no outcome; write 'y ~ x1 + x2'.")
    outcome = Outcome(parsed.outcome, _bounds(bounds), environment)
    recipe = Recipe(outcome, Design(parsed.terms))
    if balance is not None:
        covariates = [name for name in names if name not in outcome.columns]
        basis, more = resolve(syntax.parse(balance, covariates, site), names, scope)
        if basis.outcome is not None:
            raise MusciError(f"balance takes no outcome; write '~ x1 + x2', not {balance!r}.")
        recipe, environment = replace(recipe, balance=Design(basis.terms)), environment | more
    recipe = recipe.update(environment=environment)
    used = recipe.whole.columns
    if site in used:
        raise MusciError(f"Remove the site column {site!r} from the formula: sites are fit apart.")
    if set(outcome.columns) <= set(used):
        raise MusciError(f"The outcome {outcome.source} also stands among the covariates.")
    text = tuple(name for name in used if table.is_text(table.column(frame, name)))
    for name in text:
        if name in recipe.whole.factors or f"Q({name!r})" in recipe.whole.factors:
            _refuse_numbers_as_text(frame[name])
    return recipe.update(text=text)


def _bounds(bounds: Any) -> tuple[float | None, float | None]:
    pair = (None, None) if bounds is None else bounds
    if isinstance(pair, tuple | list) and len(pair) == 2:
        low, high = -np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]
        if isinstance(low, Real) and isinstance(high, Real) and float(low) < float(high):
            return (
                float(low) if np.isfinite(float(low)) else None,
                float(high) if np.isfinite(float(high)) else None,
            )
    raise MusciError(f"bounds must be (low, high), with None for no limit; got {bounds!r}.")


def _refuse_numbers_as_text(values: pd.Series) -> None:
    """One stray word must not turn a measurement into a factor."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    labels = table.as_labels(values).categories
    numeric = pd.to_numeric(pd.Series(labels), errors="coerce").notna().to_numpy()
    if len(labels) > _MANY_LEVELS and numeric.mean() >= 0.8:
        stray = f", and {table.listing(labels[~numeric], 3)}" if not numeric.all() else ""
        raise MusciError(
            f"Column {values.name!r} holds numbers stored as text{stray}. Convert it to numbers, "
            f"or write C({values.name}) if its {len(labels)} values are categories."
        )
