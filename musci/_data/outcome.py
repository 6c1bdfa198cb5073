"""The outcome: its values on the modelled scale, and the way back."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from musci._base import Array, MusciError, count
from musci._data import dates, table
from musci._data.design import take
from musci._data.events import AS_OF, Event, Stay, require_order
from musci._data.formula import syntax
from musci._data.formula.expressions import Factor, States, evaluate, require_rowwise
from musci._data.formula.syntax import differences, is_column, quoted, variables
from musci._data.scale import TRANSFORMS, Scale

MOST_LABELS = 200  # of an ordered scale; more are a measurement, and better given as numbers
# Also a number with a decimal comma, a sign or a unit: such text wants cleaning, not comparing.
_NUMBER_LIKE = re.compile(r"[<>≤≥=~$€£¥ ]*[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?[^\d]{0,12}")


class _Transformed(NamedTuple):
    """An expression as ``transform(inner + added)``, where the transform can be undone."""

    transform: str | None
    inner: str
    added: float = 0.0

    @classmethod
    def of(cls, source: str) -> _Transformed:
        match syntax.tree(source):
            case ast.Call(func=function, args=[inner], keywords=[]):
                name = ast.unparse(function).removeprefix("np.").removeprefix("numpy.")
                if name in TRANSFORMS:
                    match inner:
                        case ast.BinOp(
                            rest, ast.Add(), ast.Constant(int(added) | float(added))
                        ) | ast.BinOp(ast.Constant(int(added) | float(added)), ast.Add(), rest):
                            return cls(name, ast.unparse(rest), float(added))
                    return cls(name, ast.unparse(inner))
        return cls(None, source)


@dataclass(frozen=True)
class Outcome:
    """A formula's left side. Its methods read it from any site's table."""

    source: str  # under Surv(), the time
    bounds: tuple[float | None, float | None] = (None, None)
    environment: dict[str, Any] = field(default_factory=dict)
    event: Event | None = None
    logical: bool = False  # declared true or false, by its column's type or as a comparison
    labels: tuple[str, ...] = ()  # of an ordered scale, which is coded 0, 1, ...
    text: tuple[str, ...] = ()  # the columns that it reads as labels
    stay: Stay | None = None  # under Stay(), which says in place of the event who is censored

    @classmethod
    def of_stay(cls, stay: Stay, bounds: tuple[float | None, float | None]) -> Outcome:
        first, last = map(quoted, stay.columns)
        return cls(f"Stay({first}, {last})", bounds, event=Event(f"~missing({last})"), stay=stay)

    @property
    def binary(self) -> bool:
        """Whether it is a boolean or a comparison. A numeric column of 0 and 1 is not."""
        return self.logical

    @property
    def columns(self) -> list[str]:
        """Those of the outcome, then those of its event."""
        events = self._columns(self.event.source) if self.event else []
        return list(dict.fromkeys([*self._columns(self.source), *events]))

    @cached_property
    def reported(self) -> str:
        """The expression whose scale the intervals are on."""
        return _Transformed.of(self.source).inner

    @property
    def transformed(self) -> bool:
        """Whether the intervals are on some other scale than a column's own."""
        return not (is_column(self.reported) or self.stay)

    @cached_property
    def scale(self) -> Scale:
        transform, _, added = _Transformed.of(self.source)
        low, high = self.bounds
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if self.stay or self.binary or self.labels:
            low = max(low, 0.0)
        if self.binary or self.labels:
            high = min(high, 1.0 if self.binary else len(self.labels) - 1.0)
        discrete = self.binary or self.labels or (self.stay and self.stay.whole_days)
        return Scale(transform, added, (low, high), 1.0 if discrete else 0.0)

    def at(self, as_of: Any) -> Outcome:
        """The same outcome in an extract taken at ``as_of``, which is None if it is unknown."""
        if self.stay is None and as_of is not None:
            raise MusciError(
                f"Only a formula that begins Stay(admitted, discharged) takes {AS_OF}."
            )
        return replace(self, stay=self.stay.at(as_of)) if self.stay else self

    def date_columns(self, frame: pd.DataFrame) -> list[str]:
        """Those of Stay(), or those of a difference such as ``discharged - admitted``."""
        if self.stay:
            return list(self.stay.columns)
        pairs = [p for p in differences(self.source) if set(p) <= set(frame.columns)]
        dated = [p for p in pairs if any(dates.holds_dates(table.column(frame, n)) for n in p)]
        return list(dict.fromkeys(name for pair in dated for name in pair))

    def timed_columns(self, frame: pd.DataFrame) -> list[str]:
        """Those of dates, and those of durations."""
        names = self._columns(self.source)
        durations = [name for name in names if table.is_duration(table.column(frame, name))]
        return [*self.date_columns(frame), *durations]

    def with_dates(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Read the dates of a whole table, since a part of it may not show which is the month."""
        if not (names := self.date_columns(frame)):
            return frame
        read = zip(names, dates.read(frame, names), strict=True)
        return frame.assign(**{name: values.array for name, values in read})

    def code(self, label: Any) -> float:
        """The number that stands for a label. A number is taken to be a code already."""
        truth = isinstance(label, bool | np.bool_)
        if (truth and self.binary) or (isinstance(label, Real) and not truth):
            return float(label)
        if (wanted := table.label(label)) in self.labels:
            return float(self.labels.index(wanted))
        if self.labels:
            known = table.choices(wanted, self.labels)
            raise MusciError(f"The outcome {self.source} has no label {wanted!r}. {known}")
        remedy = "0 for false or 1 for true" if self.binary else "a number"
        raise MusciError(
            f"The outcome {self.reported} has no labels: give {remedy}, not {label!r}."
        )

    def modelled(self, frame: pd.DataFrame) -> Array:
        """The outcome as the models see it, with NaN where it is missing."""
        reported = self.values(frame)
        low, high = self.scale.limits
        # Under Stay(), the time so far may well be short of the shortest stay.
        short = (reported < low) & (~self.stay.censored(frame) if self.stay else True)
        if (outside := short | (reported > high)).any():
            at = int(outside.argmax())
            raise MusciError(
                f"{self.reported} is {reported[at]:g} in row {table.row_name(frame.index, at)}, "
                f"outside the bounds {self.bounds}. Correct the row or the bounds."
            )
        return reported if self.reported == self.source else self._evaluate(self.source, frame)

    def values(self, frame: pd.DataFrame) -> Array:
        """The outcome on the scale of the intervals."""
        if self.stay:
            return self.stay.times(frame)
        if self.labels:
            return self._codes(frame)
        values = self._evaluate(self.reported, frame)
        return np.where(self.undefined(frame), np.nan, values) if self.binary else values

    def undefined(self, frame: pd.DataFrame) -> Array:
        """The rows in which a comparison is of 0 / 0 or the like, and would pass for false."""
        undefined = np.zeros(len(frame), dtype=bool)
        for side in syntax.computed_sides(self.source):
            seen, observed = self._read(self.source, frame)
            if self._columns(side) and observed.any():
                seen = take(seen, observed)
                values = evaluate(side, seen, {}, environment=self.environment, min_cell=1)
                undefined[observed] |= pd.isna(
                    values.labels if isinstance(values, Factor) else values
                )
        return undefined

    def censored(self, frame: pd.DataFrame) -> Array | None:
        """Under Surv(), which rows have only the time so far; a row with no time is not one."""
        if self.event is None:
            return None
        time = self.values(frame)
        if self.stay:
            return self.stay.censored(frame) & ~np.isnan(time)
        # Arithmetic keeps a time a time; another function may rightly make it negative.
        if (negative := time < 0).any() and set(syntax.calls(self.reported)) <= {"I", "Q"}:
            raise MusciError(
                f"The time {self.reported} is {time[negative][0]:g} in row "
                f"{table.first_row(frame.index, negative)}, and cannot be negative. Correct it, "
                "or set it to missing."
            )
        timed = ~np.isnan(time)
        return self.event.censored(frame, timed, self.environment) if timed.any() else timed

    def unfinished(self, frame: pd.DataFrame) -> Array:
        """The stays that are still going on. Under Stay(), not quite those that a fit censors."""
        rows = self.stay.still_in(frame) if self.stay else self.censored(frame)
        return np.full(len(frame), False) if rows is None else rows

    def so_far(self, frame: pd.DataFrame) -> Array:
        """The time so far on the formula's scale, and NaN for a stay that is not going on."""
        times = self.stay.elapsed(frame) if self.stay else self.modelled(frame)
        return np.where(self.unfinished(frame), times, np.nan)

    def wanted(self, frame: pd.DataFrame) -> Array:
        """The rows to predict: those with no outcome, and the unfinished stays."""
        unfinished = self.unfinished(frame)
        return unfinished if self.stay else unfinished | np.isnan(self.values(frame))

    def restore(self, values: Array) -> Array:
        """From the modelled scale to the reported one, within the bounds."""
        values, limits = self.scale.reported(values), self.scale.limits
        return np.clip(values, *limits) if np.isfinite(limits).any() else values

    def _columns(self, source: str) -> list[str]:
        return [name for name in variables(source) if name not in self.environment]

    def _codes(self, frame: pd.DataFrame) -> Array:
        """By label, since another table may have its categories in another order, or as text."""
        labels = table.as_labels(table.column(frame, self.text[0]))
        codes = table.positions(labels, self.labels)
        if (unknown := (codes < 0) & ~labels.isna()).any():
            at = int(unknown.argmax())
            raise MusciError(
                f"The outcome {self.text[0]!r} is {labels[at]!r} in row "
                f"{table.row_name(frame.index, at)}, which is not on its scale. "
                f"{table.choices(labels[at], self.labels)} Correct it, or set it to missing."
            )
        return np.where(codes < 0, np.nan, codes.astype(float))

    def _read(self, source: str, frame: pd.DataFrame) -> tuple[dict[str, Any], Array]:
        """The columns of ``source``, and the rows that have them all."""
        columns: dict[str, Any] = {}
        observed = np.ones(len(frame), dtype=bool)
        truths = syntax.truth_columns(source) if self.binary else set()
        days = self._days(frame)
        for name in self._columns(source):
            raw = days[name] if name in days else table.column(frame, name)
            if not self.binary and table.is_boolean(raw):
                raise MusciError(
                    f"The outcome {name!r} is true or false, but this analysis needs a number "
                    "there. Convert it to 0 and 1."
                )
            values = table.as_labels(raw) if name in self.text else table.as_numbers(raw)
            observed &= ~pd.isna(values)
            columns[name] = _truth(raw) if name in truths else values
        return columns, observed

    def _days(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """The durations, and the dates of a difference, as numbers of days."""
        spans = {name: table.column(frame, name) for name in self._columns(self.source)}
        spans = {name: values for name, values in spans.items() if table.is_duration(values)}
        if names := self.date_columns(frame):
            read = dict(zip(names, dates.read(frame, names), strict=True))
            for last, first in differences(self.source):
                if {first, last} <= set(read):
                    require_order(read[first], read[last])
            origin = pd.Timestamp(2000, 1, 1, tz=read[names[0]].dt.tz)
            spans |= {name: values - origin for name, values in read.items()}
        return {
            name: pd.Series(dates.days(pd.to_timedelta(values)), frame.index, name=name)
            for name, values in spans.items()
        }

    def _evaluate(self, source: str, frame: pd.DataFrame) -> Array:
        columns, observed = self._read(source, frame)
        if is_column(source) and columns:
            return np.where(observed, columns[variables(source)[0]], np.nan)
        result = np.full(len(frame), np.nan)
        if not observed.any():
            return result
        states: States = {}
        seen = take(columns, observed)
        values = evaluate(source, seen, states, environment=self.environment, min_cell=1)
        if states or isinstance(values, Factor) or values.shape != (observed.sum(),):
            raise MusciError(
                f"The outcome {source} must be one number that depends on its own row alone. "
                "Compute it as a column."
            )
        result[observed] = values
        if (undefined := observed & ~np.isfinite(result)).any():
            at = int(undefined.argmax())
            cells = ", ".join(f"{name} is {column[at]:g}" for name, column in columns.items())
            raise MusciError(
                f"The outcome {source} is undefined in {table.which_rows(frame.index, undefined)}, "
                f"where {cells}. Use another transform (np.log1p allows zero), or correct the rows."
            )
        require_rowwise(source, values, seen, states, self.environment)
        return result


def _truth(column: pd.Series) -> Array:
    """Another site may well keep as 0 and 1 what the target has as true and false."""
    values = table.as_numbers(column)
    if (other := ~np.isnan(values) & (values != 0) & (values != 1)).any():
        raise MusciError(
            f"The outcome needs {column.name!r} to be true or false (or 1 or 0), but it is "
            f"{values[other][0]:g} in row {table.first_row(column.index, other)}. Recode it."
        )
    return values == 1


def blank_date_warnings(outcome: Outcome, frame: pd.DataFrame) -> Iterator[str]:
    """The stays with no end yet are the long ones, so they are not missing at random."""
    dated = outcome.date_columns(frame)
    for pair in (pair for pair in differences(outcome.source) if set(pair) <= set(dated)):
        last, first = dates.read(frame, pair)
        if blank := int((last.isna() & first.notna()).sum()):
            yield (
                f"{pair[0]!r} is blank in {count(blank, 'row')}, where the outcome counts as "
                "missing. If those patients are still in, the predictions are too short: write "
                f"Stay({quoted(pair[1])}, {quoted(pair[0])}) on the left of ~, and give as_of."
            )


def are_words(counts: Mapping[str, int]) -> bool:
    """Whether labels, each with its count of rows, are not mostly numbers by either measure."""
    numbers = [count for label, count in counts.items() if _NUMBER_LIKE.fullmatch(label.strip())]
    return 2 * len(numbers) < len(counts) and 2 * sum(numbers) < sum(counts.values())


def all_numbers(labels: Collection[str]) -> bool:
    return bool(table.spell_numbers(labels).all())
