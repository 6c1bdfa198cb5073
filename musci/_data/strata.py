"""The groups of ``within=``, in each of which the coverage is held."""

from __future__ import annotations

import ast
from dataclasses import dataclass

import numpy as np
import pandas as pd

from musci._base import Array, MusciError
from musci._data import table
from musci._data.design import Design, Values
from musci._data.formula.expressions import Factor
from musci._data.formula.syntax import column_name, quoted

# Each group needs outcomes of its own at the target; more numbers than this are a measurement.
MOST_NUMBERS = 12
MOST_LABELS = 50


@dataclass(frozen=True)
class Within:
    column: str
    source: str  # the factor of the design that holds its levels

    @classmethod
    def of(cls, name: str, frame: pd.DataFrame, design: Design) -> Within:
        column = table.column(frame, name)
        text, count = table.is_text(column), column.nunique()
        if count > (MOST_LABELS if text else MOST_NUMBERS):
            how = "Merge its values" if text else f"Cut it, as with pd.qcut(data[{name!r}], 3),"
            raise MusciError(
                f"within={name!r} has {count:,} values, too many to hold the coverage in each. "
                f"{how} into a few groups in a new column."
            )
        own = factor_of(name, design, text)
        return cls(name, own or (quoted(name) if text else f"C({quoted(name)})"))

    def codes(self, design: Design, values: Values) -> Array:
        """Each row's position among the design's levels of the column; -1 for any other level."""
        factor = values[self.source]
        if not isinstance(factor, Factor):
            raise MusciError(f"within={self.column!r} must be a factor, and {self.source} is not.")
        return factor.labels.set_categories(design.levels[self.source]).codes.astype(np.intp)


def factor_of(name: str, design: Design, text: bool) -> str | None:
    """The design's factor with a level for each value of the column, if it has one."""
    for source in design.factors:
        match ast.parse(source, mode="eval").body:
            case ast.Call(func=ast.Name(id="C"), args=[node, *_]) if column_name(node) == name:
                return source
            case node if text and column_name(node) == name:
                return source
    return None
