"""The kinds of patient whose outcomes the target has seen."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from musci._base import ROUNDING
from musci._data import gaps, table
from musci._data.design import Design, Values, take
from musci._data.formula.expressions import Factor

_LEAST_REACH = 6  # standard deviations
_MARGIN = 1.5  # times the farthest row's distance, so that the range does not give that row away


@dataclass(frozen=True)
class Support:
    """Empty, it vouches for every row."""

    levels: dict[str, list[str]] = field(default_factory=dict)
    ranges: dict[str, list[float]] = field(default_factory=dict)
    patterns: list[list[str]] | None = None  # each set of columns that some row lacks

    @classmethod
    def of(cls, design: Design, frame: pd.DataFrame) -> Support:
        """From complete rows. A range is whole standard deviations, well beyond any row."""
        if frame.empty:
            return cls()
        columns, complete = design.read(frame)
        columns = take(columns, complete)
        values = design.evaluate(columns, frame.index[complete])
        levels = {
            source: table.sorted_labels(_present(value.labels))
            for source, value in values.items()
            if isinstance(value, Factor)
        }
        ranges = {}
        for name, column in columns.items():
            if name not in design.text and len(column := column[~pd.isna(column)]):
                mean, spread = column.mean(), column.std()
                farthest = np.abs(column - mean).max() / spread if spread else 0
                reach = max(_LEAST_REACH, np.ceil(_MARGIN * farthest)) * spread + ROUNDING * abs(
                    mean
                )
                ranges[name] = [float(mean - reach), float(mean + reach)]
        return cls(
            levels, ranges, [names for names, _ in _patterns(columns)] if design.keep else None
        )

    def doubts(self, columns: Mapping[str, Any], values: Values) -> Iterator[str]:
        """A sentence for each covariate on which some new rows are unlike any observed one."""
        ending = "No outcome at the target checks their intervals, which may not cover."
        for source, value in values.items():
            if isinstance(value, Factor) and source in self.levels:
                usual = [*self.levels[source], *[gaps.MISSING] * value.kept]
                novel = value.labels[~value.labels.isin(usual)]
                if len(novel):
                    shown = table.listing(table.sorted_labels(novel), 3)
                    yield f"In {len(novel):,} rows {source} is {shown}. {ending}"
        for name, column in columns.items():
            low, high = self.ranges.get(name, (None, None))
            if low is not None and len(far := column[(column < low) | (column > high)]):
                yield f"In {len(far):,} rows {name} is far out, as at {far[0]:g}. {ending}"
        if self.patterns is not None:
            seen = set(map(frozenset, self.patterns))
            if new := [found for found in _patterns(columns) if frozenset(found[0]) not in seen]:
                names, _ = max(new, key=lambda found: found[1])
                example = f"lacking {table.listing(names, 5)}" if names else "lacking nothing"
                yield (
                    f"{sum(count for _, count in new):,} rows have a pattern of missing covariates "
                    f"that no observed row has, such as {example}. {ending}"
                )


def _present(labels: pd.Categorical) -> list[str]:
    names = labels.categories.tolist()
    return [names[code] for code in np.unique(labels.codes) if code >= 0]


def _patterns(columns: Mapping[str, Any]) -> list[tuple[list[str], int]]:
    """Each set of columns that some rows lack, with the number of those rows."""
    if not columns:
        return []
    names = np.array(list(columns), dtype=object)
    counts = pd.DataFrame({n: pd.isna(column) for n, column in columns.items()}).value_counts()
    return sorted((names[np.array(gap)].tolist(), int(count)) for gap, count in counts.items())
