"""When a stay has ended: ``Surv(time, event)`` and ``Stay(admitted, discharged)``."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from musci._base import Array, MusciError, count
from musci._data import dates, table
from musci._data.design import take
from musci._data.formula import syntax
from musci._data.formula.expressions import Factor, evaluate, require_rowwise
from musci._data.formula.syntax import column_name, quoted, variables

_REMEDY = "Say which rows have ended with a comparison, as in Surv(time, status == 1)."
_MOST_LISTED = 8
_BLANK, _FILLED = ("isna", "isnull", "isnan"), ("notna", "notnull")
AS_OF = "as_of= (on the command line, --as-of)"
_FEWEST_DATES = 5  # fewer time stamps may fall on midnight by chance


def surv_parts(source: str) -> tuple[str, str | None]:
    """The time and the event of a formula's left side; a plain outcome has no event."""
    if "Surv" not in syntax.calls(source):
        return source, None
    node = syntax.new_tree(source)
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) == "Surv"):
        raise MusciError(
            f"Put the transform inside, as in Surv(np.log(time), event), not {source}."
        )
    named = {keyword.arg: keyword.value for keyword in node.keywords}
    free = [name for name in ("time", "event") if name not in named]
    if len(node.args) != len(free) or not set(named) <= {"time", "event"}:
        raise MusciError(
            f"Write Surv(time, event), not {source}: it takes just these two, and no late entry "
            "or other type of censoring."
        )
    named |= dict(zip(free, node.args, strict=True))
    return ast.unparse(named["time"]), ast.unparse(_Respell().visit(named["event"]))


def tally(labels: pd.Categorical) -> str:
    """Each label with its rows, the commonest first."""
    counts = sorted(table.label_counts(labels).items(), key=lambda pair: (-pair[1], pair[0]))
    shown = [f"{label!r} ({count(rows, 'row')})" for label, rows in counts[:_MOST_LISTED]]
    return ", ".join(shown) + f" and {len(counts) - len(shown):,} more" * (len(counts) > len(shown))


def unseen_labels(source: str, frame: pd.DataFrame) -> Iterator[str]:
    """A sentence for each value that a condition names with == or !=, and that no row has."""
    for name, other, equality in syntax.comparisons(source):
        if equality and name in frame.columns and isinstance(other, ast.Constant):
            values, wanted = table.column(frame, name), table.label(other.value)
            seen = sorted(table.as_labels(values).categories)
            if not (table.is_boolean(values) or isinstance(other.value, bool) or wanted in seen):
                yield f"No row has {name} = {wanted!r}. {table.choices(wanted, seen)}"


@dataclass(frozen=True)
class Event:
    """The event of ``Surv(time, event)``: whether a time is final, or only the time so far."""

    source: str
    ended: int = 1  # the code of a final time; one less marks a time so far

    def settle(self, frame: pd.DataFrame, environment: dict[str, Any], all_sites: bool) -> Event:
        """Choose between the codes 0/1 and 1/2. Unless ``all_sites``, the rows are the target's."""
        syntax.require_brackets(self.source)
        values, logical = self._values(frame, environment)
        if logical:
            self.require_match(frame, environment)
            for warning in self.unseen_labels(frame):
                raise MusciError(warning)
            return self
        codes = set(np.unique(values[~np.isnan(values)]).tolist())
        if not (codes <= {0, 1} or codes <= {1, 2}):
            shown = table.listing(map(table.label, sorted(codes)), 5)
            raise MusciError(
                f"The event {self.source} must be 0 and 1, or 1 and 2, but it is {shown}. {_REMEDY}"
            )
        if not all_sites and codes <= {1}:
            raise MusciError(
                f"The event {self.source} is never 0 or 2 at the target, so 1 could mean either "
                f"ended or still going on. {_REMEDY}"
            )
        return replace(self, ended=2 if 2 in codes else 1)

    def require_match(self, frame: pd.DataFrame, environment: dict[str, Any]) -> None:
        """A comparison that is never true is far likelier misspelt than right."""
        values, _ = self._values(frame, environment)
        compares = any(
            isinstance(n, ast.Compare | ast.Attribute) for n in syntax.nodes(self.source)
        )
        if compares and not (values == 1).any() and not np.isnan(values).all():
            raise MusciError(
                f"The event {self.source} is true in no row, so no time would be final. "
                f"{' '.join(self.unseen_labels(frame)) or 'Check the value that it names.'}"
            )

    def unseen_labels(self, frame: pd.DataFrame) -> list[str]:
        return list(unseen_labels(self.source, frame))

    def censored(self, frame: pd.DataFrame, timed: Array, environment: dict[str, Any]) -> Array:
        """Which of the rows with a time have only the time so far."""
        values, logical = self._values(frame, environment)
        ended = 1 if logical else self.ended
        if (blank := timed & np.isnan(values)).any():
            at = int(blank.argmax())
            names = (name for name in variables(self.source) if name not in environment)
            gaps = (name for name in names if _blank(table.column(frame, name))[at])
            raise MusciError(
                f"{count(blank.sum(), 'row has', 'rows have')} a time but no event {self.source}, "
                f"first row {table.row_name(frame.index, at)}. Fill in the event. If a column is "
                "blank until the stay ends, and only until then, write "
                f"Surv(time, {quoted(next(gaps, 'column'))}.notna())."
            )
        if (other := timed & (values != ended) & (values != ended - 1)).any():
            raise MusciError(
                f"The event {self.source} is {values[other][0]:g} in row "
                f"{table.first_row(frame.index, other)}, but this analysis has {ended} for ended "
                f"and {ended - 1} for still going on. Recode it."
            )
        return timed & (values != ended)

    def _values(self, frame: pd.DataFrame, environment: dict[str, Any]) -> tuple[Array, bool]:
        """The event as numbers, NaN where unknown, and whether it is true or false by its type."""
        logical = syntax.is_condition(self.source) or ".isin(" in self.source
        asked = set() if "missing" in environment else syntax.blank_columns(self.source)
        # Each missing(x) becomes a column, so x may be of any type, and its blanks are answers.
        columns: dict[str, Any] = {
            f"missing({name})": _blank(table.column(frame, name)) for name in asked
        }
        source = (
            ast.unparse(_Blanks().visit(syntax.new_tree(self.source))) if asked else self.source
        )
        truths, known = syntax.truth_columns(source), np.ones(len(frame), dtype=bool)
        sole = syntax.sole_column(source)
        logical |= sole in columns
        for name in [n for n in variables(source) if n not in environment and n not in columns]:
            raw = table.column(frame, name)
            values = table.as_labels(raw) if table.is_text(raw) else table.as_numbers(raw)
            if name not in asked:
                known &= ~pd.isna(values)
            truth = name in truths and name != sole
            if truth and (isinstance(values, pd.Categorical) or not _zero_or_one(values)):
                raise MusciError(
                    f"The event {self.source} needs {name} to be true or false, or 1 or 0, but it "
                    f"is {tally(table.as_labels(raw))}. {_REMEDY}"
                )
            columns[name] = values == 1 if truth or table.is_boolean(raw) else values
            logical |= table.is_boolean(raw) and sole == name
        result = np.full(len(frame), np.nan)
        if known.any():
            result[known] = self._evaluate(source, take(columns, known), known, environment)
        return result, logical

    def _evaluate(
        self, source: str, columns: dict[str, Any], known: Array, environment: dict[str, Any]
    ) -> Array:
        value = evaluate(source, columns, {}, environment=environment)
        if isinstance(value, Factor):
            blanks = (
                f" It is blank in {count((~known).sum(), 'row')}: if those are the stays still "
                f"going on, write Surv(time, {self.source}.notna())."
            )
            raise MusciError(
                f"The event {self.source} is text: {tally(value.labels)}. Say which label means "
                f"that the stay is still going on, as in Surv(time, {self.source} != 'label'). A "
                f"stay has ended however it ended, also by death.{blanks * (not known.all())}"
            )
        if value.shape != (known.sum(),):
            raise MusciError(f"The event {self.source} must give one value for each row.")
        require_rowwise(source, value, columns, {}, environment)
        return value


class _Respell(ast.NodeTransformer):
    """Write ~, &, | and missing(), which a file may hold, for not, and, or, isna() and the like."""

    def visit_Not(self, node: ast.Not) -> ast.AST:
        return ast.Invert()

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        op = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, op, b), map(self.visit, node.values))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case (
                ast.Call(func=ast.Attribute(value=column, attr=test), args=[])
                | ast.Call(
                    func=ast.Attribute(value=ast.Name("pd" | "np"), attr=test), args=[column]
                )
            ) if test in _BLANK + _FILLED and column_name(column):
                blank = ast.Call(ast.Name("missing"), [column], [])
                return blank if test in _BLANK else ast.UnaryOp(ast.Invert(), blank)
        return self.generic_visit(node)


class _Blanks(ast.NodeTransformer):
    """Read each missing(x) from a column of that name."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if name := syntax.blank_column(node):
            return ast.Call(ast.Name("Q"), [ast.Constant(f"missing({name})")], [])
        return self.generic_visit(node)


def _blank(column: pd.Series) -> Array:
    return table.as_labels(column).isna()


def _zero_or_one(values: Array) -> bool:
    return bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def stay_columns(source: str) -> tuple[str, str] | None:
    """The columns of admission and discharge, if a formula's left side is ``Stay()``."""
    if "Stay" not in syntax.calls(source):
        return None
    match syntax.tree(source):
        case ast.Call(func=ast.Name("Stay"), args=args, keywords=keywords):
            named = {keyword.arg: keyword.value for keyword in keywords}
            given = [*args, *(named[key] for key in ("admitted", "discharged") if key in named)]
            match [column_name(part) for part in given]:
                case [str(first), str(last)] if len(args) + len(named) == 2 and first != last:
                    return first, last
    raise MusciError(
        f"Write Stay(admitted, discharged) alone on the left of ~, not {source}. It takes two "
        "columns of dates, and needs no transform."
    )


@dataclass(frozen=True)
class Stay:
    """A blank discharge means that the patient is still in at ``as_of``.

    With time stamps a stay is in days and their fractions. With dates alone it is in nights, and
    the last day is incomplete: its discharges so far are no fair sample of it. So a fit knows of
    everyone who was in at midnight only that the stay is of so many nights or more.
    """

    columns: tuple[str, str]
    whole_days: bool
    as_of: pd.Timestamp | None = None
    gone: float | None = None  # with whole days, the share of the last day's discharges now past

    @classmethod
    def of(cls, columns: tuple[str, str], frame: pd.DataFrame, site: str | None) -> Stay:
        """In whole days if either column has dates alone, at any site."""
        ends = dates.read(frame, columns)
        sites = np.zeros(len(frame)) if site is None else table.as_labels(frame[site]).codes
        whole_days = any(
            _are_dates(end, 1) or any(_are_dates(part) for _, part in end.groupby(sites))
            for end in ends
        )
        return cls(columns, whole_days)

    def ignored_times(self, frame: pd.DataFrame) -> Iterator[str]:
        if self.whole_days and not all(
            _at_midnight(end).all() for end in dates.read(frame, self.columns)
        ):
            yield (
                "Stays are counted in nights, because a column or a site has dates alone. So the "
                f"times of day in {table.listing(self.columns)} are ignored."
            )

    def at(self, as_of: Any) -> Stay:
        """For another extract, whose time may be unknown."""
        if as_of is None:
            return replace(self, as_of=None, gone=None)
        moment, timed = dates.moment(as_of)
        if not (timed or self.whole_days):
            raise MusciError(
                f"The stays have times of day, so as_of needs one too, as in "
                f"'{dates.show(moment)} 08:00'. For the end of that day, give 23:59."
            )
        if self.whole_days and moment.tz is not None:
            raise MusciError("The stays are in nights, so give as_of in local time, with no zone.")
        return self if moment == self.as_of else replace(self, as_of=moment, gone=None)

    def admitted(self, frame: pd.DataFrame) -> pd.Series:
        return self._ends(frame)[0]

    def discharged(self, frame: pd.DataFrame) -> pd.Series:
        """NaT for a patient who is still in."""
        return self._ends(frame)[1]

    def still_in(self, frame: pd.DataFrame) -> Array:
        return dates.read(frame, self.columns)[1].isna().to_numpy()

    def elapsed(self, frame: pd.DataFrame) -> Array:
        """The days or nights from admission to discharge, or else to ``as_of``."""
        first, last = self._ends(frame)
        if not (blank := last.isna().to_numpy()).any():
            return dates.days(last - first)
        if self.as_of is None:
            raise MusciError(
                f"{self.columns[1]!r} is blank in {table.which_rows(frame.index, blank)}, so those "
                "patients are still in. To count their time so far, give the time of this extract "
                f"with {AS_OF}."
            )
        return np.where(blank, dates.days(self._now - first), dates.days(last - first))

    def censored(self, frame: pd.DataFrame) -> Array:
        """Those still in, and with whole days those who have left on the day of ``as_of``."""
        last = self.discharged(frame)
        today = last == self._now if self.whole_days and self.as_of is not None else False
        return (last.isna() | today).to_numpy()

    def times(self, frame: pd.DataFrame) -> Array:
        """Each stay's length, or if it is censored a time that it exceeds; NaN if there is none."""
        times = self.elapsed(frame) - self.whole_days * self.censored(frame)
        return np.where(times < 0, np.nan, times)

    @property
    def _now(self) -> pd.Timestamp:
        assert self.as_of is not None
        return self.as_of.normalize() if self.whole_days else self.as_of

    def _ends(self, frame: pd.DataFrame) -> list[pd.Series]:
        """The times of admission and of discharge, checked against each other and ``as_of``."""
        first, last = ends = dates.read(frame, self.columns)
        _refuse(first.isna(), first, "Fill in the admission, or remove the row")
        if self.whole_days:
            first, last = ends = [end.dt.tz_localize(None).dt.normalize() for end in ends]
        elif undated := [end.name for end in ends if _are_dates(end)]:
            raise MusciError(
                f"This analysis counts stays from times of day, but {undated[0]!r} has dates "
                "alone here. Add the times, or start again with dates alone in every table."
            )
        require_order(first, last)
        if self.as_of is not None and len(frame):
            if (first.dt.tz is None) != (self.as_of.tz is None):
                raise MusciError(
                    f"Give a time zone to both as_of and the columns {table.listing(self.columns)}"
                    ", or to neither. For as_of, write it as in '2026-03-10 08:00+01:00'."
                )
            late = f"That is after as_of, {dates.show(self.as_of)}. Correct the row or as_of"
            for end in ends:
                _refuse(end > self._now, end, late)
        return ends


def require_order(first: pd.Series, last: pd.Series) -> None:
    _refuse(last < first, last, f"That is before its {first.name!r}. Correct the dates")


def _refuse(wrong: pd.Series, values: pd.Series, remedy: str) -> None:
    if rows := int(wrong.sum()):
        value = values.iloc[at := int(wrong.to_numpy().argmax())]
        others = f" ({rows:,} such rows in all)" if rows > 1 else ""
        raise MusciError(
            f"{values.name!r} is {'blank' if pd.isna(value) else dates.show(value)} in row "
            f"{table.row_name(values.index, at)}{others}. {remedy}."
        )


def _at_midnight(values: pd.Series) -> pd.Series:
    local = values.dropna().dt.tz_localize(None)
    return local == local.dt.normalize()


def _are_dates(values: pd.Series, fewest: int = _FEWEST_DATES) -> bool:
    """A date alone is stored as midnight."""
    midnight = _at_midnight(values)
    return len(midnight) >= fewest and bool(midnight.mean() > 0.5)
