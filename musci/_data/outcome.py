"""The outcome: its values on the modelled scale, and the way back."""

from __future__ import annotations

import ast
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from musci._base import Array, MusciError
from musci._data import table
from musci._data.back_transform import TRANSFORMS, Scale
from musci._data.design import take
from musci._data.events import Event
from musci._data.formula.expressions import Factor, States, evaluate, require_rowwise
from musci._data.formula.syntax import is_column, variables


@dataclass(frozen=True)
class Outcome:
    source: str  # under Surv(), the time
    bounds: tuple[float | None, float | None] = (None, None)
    environment: dict[str, Any] = field(default_factory=dict)
    event: Event | None = None

    @property
    def columns(self) -> list[str]:
        """Those of the outcome, then those of its event."""
        events = self._columns(self.event.source) if self.event else []
        return list(dict.fromkeys([*self._columns(self.source), *events]))

    @property
    def reported(self) -> str:
        """The expression whose scale the intervals are on."""
        return self._unwrapped()[1]

    @property
    def transformed(self) -> bool:
        """Whether the intervals are on some other scale than a column's own."""
        return not is_column(self.reported)

    @property
    def scale(self) -> Scale:
        transform, _, added = self._unwrapped()
        return Scale(transform, added, self._limits())

    def modelled(self, frame: pd.DataFrame) -> Array:
        """The outcome as the models see it, with NaN where it is missing."""
        reported = self.values(frame)
        low, high = self._limits()
        if (outside := (reported < low) | (reported > high)).any():
            at = int(outside.argmax())
            raise MusciError(
                f"{self.reported} is {reported[at]:g} in row {table.row_name(frame.index, at)}, "
                f"outside the bounds {self.bounds}. Correct the row or the bounds."
            )
        return reported if self.reported == self.source else self._evaluate(self.source, frame)

    def values(self, frame: pd.DataFrame) -> Array:
        """The outcome on the scale of the intervals."""
        return self._evaluate(self.reported, frame)

    def censored(self, frame: pd.DataFrame) -> Array | None:
        """Under Surv(), which rows have only the time so far; a row with no time is not one."""
        if self.event is None:
            return None
        time = self.values(frame)
        if (negative := time < 0).any() and self._is_time():
            at = int(negative.argmax())
            raise MusciError(
                f"The time {self.reported} is {time[at]:g} in row "
                f"{table.row_name(frame.index, at)}, and cannot be negative. Correct it, or "
                "set it to missing."
            )
        timed = ~np.isnan(time)
        return self.event.censored(frame, timed, self.environment) if timed.any() else timed

    def restore(self, values: Array) -> Array:
        """From the modelled scale to the reported one, within the bounds."""
        values = self.scale.reported(values)
        return values if self.bounds == (None, None) else np.clip(values, *self._limits())

    def _columns(self, source: str) -> list[str]:
        return [name for name in variables(source) if name not in self.environment]

    def _is_time(self) -> bool:
        """Arithmetic keeps a time a time; another function may rightly make it negative."""
        nodes = ast.walk(ast.parse(self.reported, mode="eval"))
        return all(ast.unparse(n.func) in ("I", "Q") for n in nodes if isinstance(n, ast.Call))

    def _limits(self) -> tuple[float, float]:
        low, high = self.bounds
        return -np.inf if low is None else low, np.inf if high is None else high

    def _unwrapped(self) -> tuple[str | None, str, float]:
        """The transform that can be undone, what it acts on, and the constant added first."""
        match ast.parse(self.source, mode="eval").body:
            case ast.Call(func=function, args=[inner], keywords=[]):
                name = ast.unparse(function).removeprefix("np.").removeprefix("numpy.")
                if name in TRANSFORMS:
                    return name, *_less_constant(inner)
        return None, self.source, 0.0

    def _evaluate(self, source: str, frame: pd.DataFrame) -> Array:
        columns = {}
        observed = np.ones(len(frame), dtype=bool)
        for name in self._columns(source):
            raw = table.column(frame, name)
            if table.is_boolean(raw):
                raise MusciError(f"The outcome {name!r} is true or false; it must be a number.")
            columns[name] = table.as_numbers(raw)
            observed &= ~np.isnan(columns[name])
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
            found = ", ".join(f"{name} is {column[at]:g}" for name, column in columns.items())
            raise MusciError(
                f"The outcome {source} is undefined in {undefined.sum()} rows, first in row "
                f"{table.row_name(frame.index, at)}, where {found}. "
                "Use another transform (np.log1p allows zero), or correct the rows."
            )
        require_rowwise(source, values, seen, states, self.environment)
        return result


def _less_constant(node: ast.expr) -> tuple[str, float]:
    match node:
        case (
            ast.BinOp(left=rest, op=ast.Add(), right=ast.Constant(value=int(c) | float(c)))
            | ast.BinOp(left=ast.Constant(value=int(c) | float(c)), op=ast.Add(), right=rest)
        ):
            return ast.unparse(rest), float(c)
    return ast.unparse(node), 0.0
