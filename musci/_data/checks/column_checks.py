"""What a table's columns give cause to warn of, whatever the method."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from musci._data import outcome_kinds, table
from musci._data.checks import event_checks
from musci._data.checks.sentinels import suspect_codes
from musci._data.formula.syntax import variables
from musci._data.recipe import Recipe
from musci._data.strata import factor_of


def of_columns(recipe: Recipe, frame: pd.DataFrame) -> list[str]:
    """A sentence for each doubt about the columns that a learned recipe reads."""
    doubts = [*recipe.doubts, *outcome_kinds.doubts(recipe.outcome, frame), *_unrecorded(recipe)]
    doubts += event_checks.doubts(recipe.outcome, frame)
    return [*doubts, *_codes(recipe, frame), *_straightened(recipe)]


def _unrecorded(recipe: Recipe) -> Iterator[str]:
    if recipe.unrecorded:
        names = table.listing(recipe.unrecorded)
        them = "it" if len(recipe.unrecorded) == 1 else "them"
        yield f"The target never records {names}, so the terms that use {them} were left out."


def _codes(recipe: Recipe, frame: pd.DataFrame) -> Iterator[str]:
    design = recipe.whole
    outcome = [name for name in variables(recipe.outcome.source) if name in recipe.outcome.columns]
    others = [*recipe.outcome.text, *recipe.outcome.timed_columns(frame)]
    outcome = [name for name in outcome if name not in others]
    # In C(k), a code is a level like any other.
    numbers = [
        n for n in design.columns if n not in design.text and not factor_of(n, design, False)
    ]
    for name in dict.fromkeys([*outcome, *numbers]):
        yield from suspect_codes(name, table.as_numbers(table.column(frame, name)))


def _straightened(recipe: Recipe) -> Iterator[str]:
    for call, state in recipe.design.states.items():
        bends = call.startswith("cr(") and not call.endswith(("df=2)", ", 2)"))
        if bends and len(state.get("knots", [])) == 2:
            yield (
                f"{call} is a straight line, since the target's values are too tied for inner "
                "knots. Give knots=[...] for a curve."
            )
