"""Make a data frame of the columns that an analysis uses, blanking the codes for missing."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NoReturn

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from musci._base import MusciError, count, tell
from musci._data.table import decode, fold, label, listing, quote, resolve, tidy
from musci._tables.inference import NUMBER, infer
from musci._tables.raw import (
    MISSING,
    Code,
    Column,
    Table,
    as_text,
    clean,
    first,
    is_text,
    matches,
)

_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*)(\.\d*)?([eE][-+]?\d+)?")  # not 007, which is a label
_SPREADSHEET_ERROR = r"#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!)"


def to_frame(
    table: Table,
    columns: Sequence[str] | None = None,
    *,
    site: str | None = None,
    groups: str | None = None,
    text: Collection[str] = (),
    numeric: Collection[str] = (),
) -> pd.DataFrame:
    """The columns asked for, named as they were asked for and indexed by the file's row numbers.

    What would only be odd in a column nobody uses is an error once `columns` names it.
    `groups` is the column that identifies patients, which is read as text.
    """
    text = [*text, *([] if groups is None else [groups])]
    if not len(table.rows):
        raise MusciError(f"{table.path} has a header but no rows. Export the data again.")
    in_file = {
        name: resolve(name, table.names, "column", table.path)
        for name in [*([] if site is None else [site]), *(columns or ()), *text, *numeric]
    }
    as_labels, as_numbers = {in_file[name] for name in text}, {in_file[name] for name in numeric}
    if both := as_numbers & {*as_labels, in_file.get(site or "")}:
        raise MusciError(f"{table.path}: the column {listing(both)} cannot be text and numeric.")
    if columns is None:
        asked = {actual: name for name, actual in reversed(in_file.items())}
        wanted = {asked.get(actual, actual): actual for actual in table.names}
        if nameless := sum(not column.name and not column.row_names for column in table.columns):
            tell(f"{table.path}: left out {nameless} column(s) with no name in the header.")
    else:
        wanted = {name: in_file[name] for name in in_file if name == site or name in columns}
    if changed := [f"{b!r} for {a!r}" for a, b in wanted.items() if tidy(a) != b]:
        tell(f"{table.path}: took the column {', '.join(changed)}.")

    by_name: dict[str, list[Column]] = {}
    for column in table.columns:
        by_name.setdefault(column.name, []).append(column)
    report = tell if columns is None else _refuse
    codes = codes_by_column(table, [in_file.get(site or ""), in_file.get(groups or "")])
    data = {}
    for name, actual in wanted.items():
        column, *twins = by_name[actual]
        if twins:
            raise MusciError(f"{table.path} has several columns called {actual!r}. Rename them.")
        if column.fault:
            raise MusciError(f"{table.locate(column)}: {column.fault}")
        if column.notice:
            tell(f"{table.locate(column)}: {column.notice}")
        if actual in as_numbers:
            column = _stored_numbers(table, column)
        column, blanked = _blank_spellings(column, codes[actual])
        if name == site:
            cells = _site_codes(table, column)
        elif actual in as_labels:
            cells = clean(as_text(column.cells))
        else:
            cells = infer(table, column, numeric=actual in as_numbers, report=report)
            cells = _blank_numbers(table, column, cells, codes[actual], blanked)
        if is_text(cells):
            _check_labels(table, column, cells, report, confirmed=actual in as_labels)
        elif column.caveat and actual not in as_numbers:
            tell(f"{table.locate(column)}: {column.caveat}")
        nullable = pa.types.is_boolean(cells.type) and cells.null_count
        data[name] = cells.to_pandas().astype("boolean") if nullable else cells.to_pandas()
        steps = ordinal_labels(column, codes[actual])
        if steps and is_text(cells) and name != site and actual not in as_labels:
            data[name] = data[name].astype(pd.CategoricalDtype(steps, ordered=True))
    return pd.DataFrame(data, index=pd.RangeIndex(len(table.rows))).set_axis(table.rows)


def as_codes(na_values: Any) -> tuple[Code, ...]:
    """One code, several, or a mapping of columns to either."""
    by_column = na_values if isinstance(na_values, Mapping) else {None: na_values}
    codes = []
    for column, given in by_column.items():
        several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
        for code in given if several else [given]:
            if isinstance(decode(code), str | Real):
                codes.append(Code(label(code), None if column is None else str(column)))
            elif code is not None:
                raise MusciError(f"na_values takes numbers and text, not {code!r}.")
    return tuple(codes)


def codes_by_column(table: Table, identifiers: Iterable[str | None]) -> dict[str, set[str]]:
    """Each column's codes. Site or patient 999 is real, unless the code names that column."""
    codes = table.options.na_values
    general = {tidy(code.text) for code in codes if code.column is None}
    by_column = {name: set(general) for name in table.names}
    for name in filter(None, identifiers):
        by_column[name] -= {text for text in general if _NUMBER.fullmatch(text)}
    folded = set(map(fold, table.names))
    for code in codes:
        if code.column is not None and (code.required or fold(code.column) in folded):
            by_column[resolve(code.column, table.names, "column", table.path)].add(tidy(code.text))
    return by_column


def _labelled_codes(column: Column, codes: set[str]) -> dict[float | str, str]:
    """The value labels that the user's codes name, by the label or by what it stands for."""
    named = {*codes, *_numbers(codes)}
    return {code: text for code, text in column.value_labels.items() if named & {code, text}}


def _blank_spellings(column: Column, codes: set[str]) -> tuple[Column, set[float]]:
    """Blank the codes before the column's type is judged, and say which numbers were found."""
    if not codes:
        return column, set()
    numbers = _numbers(codes)
    spellings = dict.fromkeys(codes) | {
        spelt: number
        for number in numbers
        for spelling in (label(number), repr(number), f"{number:.2f}")
        if float(spelling) == number
        for spelt in (spelling, spelling.replace(".", ","))
    }
    coded = _labelled_codes(column, codes)
    if pa.types.is_dictionary(column.cells.type):
        spellings |= dict.fromkeys(map(tidy, coded.values()))
    else:
        spellings |= dict.fromkeys(map(label, coded))
    text = clean(as_text(column.cells), frozenset())
    hit = pc.is_in(text, pa.array(list(spellings), pa.string()))
    if not hit.true_count:
        return column, set()
    blanked = {spellings[spelt] for spelt in text.filter(hit).unique().to_pylist()}
    cells = pc.if_else(hit, pa.scalar(None, column.cells.type), column.cells)
    caveat = "" if coded == column.value_labels else column.caveat
    return replace(column, cells=cells, caveat=caveat), {n for n in blanked if n is not None}


def _blank_numbers(
    table: Table, column: Column, cells: pa.Array, codes: set[str], blanked: set[float]
) -> pa.Array:
    """Blank other spellings, such as -9.000, and warn of a code that may be a real value."""
    if not codes or not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
        return cells
    values = cells.cast(pa.float64(), safe=False)
    hit = pc.is_in(values, pa.array(_numbers(codes), pa.float64()))
    cells = pc.if_else(hit, None, cells)
    low, high = pc.min_max(cells).as_py().values()
    general = _numbers(code.text for code in table.options.na_values if code.column is None)
    for number in sorted(blanked.union(values.filter(hit).unique().to_pylist())):
        if number in general and low is not None and low < number < high:
            tell(
                f"{table.locate(column)}: took {label(number)} as missing, though "
                f"the other values run from {low:g} to {high:g}. If it is real here, give the code "
                f"for its own column only, as in {table.options.code_hint(label(number))}."
            )
    return cells


def _numbers(codes: Iterable[str]) -> list[float]:
    return [float(code) for code in codes if _NUMBER.fullmatch(code.strip())]


def _label_key(label: str) -> str:
    """A key shared by labels that are probably one label typed in two ways."""
    return fold(label).removesuffix(".")


def code_key(label: str) -> str:
    """As `_label_key`, and shared by 007, 7 and 7.0, which a spreadsheet makes of one another."""
    code = re.fullmatch(r"0*(\d+?)(?:\.0)?", label)
    return code[1] if code else _label_key(label)


def _refuse(message: str) -> NoReturn:
    raise MusciError(message)


def _stored_numbers(table: Table, column: Column) -> Column:
    """The numbers behind value labels or periods, unless the labels are numbers themselves."""
    labels = pa.array(column.value_labels.values(), pa.string())
    if column.numbers is None or (len(labels) and matches(labels, NUMBER).any()):
        return column
    pairs = listing((f"{n:g} = {text}" for n, text in column.value_labels.items()), 3)
    if pairs:
        tell(f"{table.locate(column)}: read the codes, not their labels ({pairs}).")
    return replace(column, cells=column.numbers)


def ordinal_labels(column: Column, codes: set[str]) -> list[str]:
    """The value labels in the order of their codes, if SPSS marks the column as ordinal."""
    if not getattr(column.cells.type, "ordered", False):
        return []
    gone = _labelled_codes(column, codes)
    steps = [text for code, text in column.value_labels.items() if code not in gone]
    return list(clean(pa.array(steps, pa.string())).drop_null().unique().to_pylist())


def _site_codes(table: Table, column: Column) -> pa.Array:
    cells = clean(as_text(column.cells), MISSING - {"NA"})
    if rows := pc.equal(cells, "NA").true_count:
        tell(
            f"{table.locate(column)}: took 'NA' ({count(rows, 'row')}) for the code of a site, "
            "not for a missing value."
        )
    return cells


def _check_labels(
    table: Table, column: Column, cells: pa.Array, report: Callable[[str], None], confirmed: bool
) -> None:
    """A spreadsheet's error, or a second spelling, would silently become a level of its own."""
    levels = cells.unique().drop_null()
    if matches(levels, _SPREADSHEET_ERROR).any():
        position = first(matches(cells, _SPREADSHEET_ERROR))
        report(
            f"{table.locate(column, position)}: {cells[position].as_py()} is a formula that "
            "failed. Correct it, or leave the cell empty if the value is missing."
        )
    if confirmed or len(levels) > 10_000:  # identifiers or free text
        return
    seen: dict[str, str] = {}
    for level in levels.to_pylist():
        earlier = seen.setdefault(code_key(level), level)
        if earlier != level:
            here, there = (pc.index(cells, value).as_py() for value in (level, earlier))
            # 007 and 7 may well be two sites.
            (report if _label_key(level) == _label_key(earlier) else tell)(
                f"{table.locate(column, here)}: {quote(level)} is nearly {quote(earlier)} of row "
                f"{table.rows[there]}, but counts as another level. Spell them alike, or confirm "
                f"that they differ with {table.options.hint('text', column.name)}."
            )
            if _label_key(level) == _label_key(earlier):
                return
