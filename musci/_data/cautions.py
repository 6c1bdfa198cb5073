"""What the data themselves give cause to warn of."""

from __future__ import annotations

import pandas as pd

from musci._base import Array
from musci._data import table
from musci._data.recipe import Recipe
from musci._data.rows import Rows


def of_columns(recipe: Recipe, frame: pd.DataFrame) -> list[str]:
    """About all the rows at hand."""
    return unrecorded(recipe)


def of_target(
    recipe: Recipe, frame: pd.DataFrame, complete: Array, rows: Rows, site: str
) -> list[str]:
    """About the target's rows."""
    return []


def unrecorded(recipe: Recipe) -> list[str]:
    if not recipe.unrecorded:
        return []
    names = table.listing(recipe.unrecorded)
    return [f"The target never records {names}, so the terms that use it were left out."]
