"""Read from a table what a formula, or a finished fit, needs.

Frames are indexed by the file's row numbers, so that any later message names the row as the
user's spreadsheet does. This module imports pandas, so no parser may import it.
"""

from __future__ import annotations

import argparse
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import pandas as pd
import pyarrow as pa

import musci
from musci._base import MusciError, tell
from musci._cli import options
from musci._cli.outputs import AnyResults, record_of
from musci._data.checks.repeats import MOST_COLUMNS
from musci._data.design import Design, factor_for_column
from musci._data.events import stay_columns, surv_parts
from musci._data.formula import syntax
from musci._data.formula.parsing import formula_columns, parse
from musci._data.formula.syntax import differences, variables
from musci._data.outcome import Outcome, all_numbers, are_words
from musci._data.table import fold, listing, numbers_and_words, resolve
from musci._tables.frames import code_key, codes_by_column, ordinal_labels, to_frame
from musci._tables.inference import FALSE, TRUE, cast_plain, look_like_dates
from musci._tables.raw import Column, Table, as_text, clean, is_text

_MINUS = re.compile(r"""(`[^`]*`|'[^']*'|"[^"]*")|-""")


def read_model(args: argparse.Namespace, table: Table) -> tuple[musci.MuSCI, pd.DataFrame]:
    """The model that the options describe, and its data."""
    data = read_for_formula(table, **options.column_roles(args))
    model = options.given(args, options.MODEL) | {"learner": options.learner_named(args.learner)}
    if args.target is not None and args.site is not None:
        model["target"] = resolve_target(table, data, args.site, args.target)
    return musci.MuSCI(data=data, **model), data


def read_to_predict(table: Table, results: AnyResults, ongoing: bool) -> pd.DataFrame:
    """The rows for a fit to predict; if ``ongoing``, they must have their time so far."""
    record, names, levels = record_of(results), results.columns, results.levels
    site = record.description.site
    if isinstance(results, Mapping):  # each row needs its site, spelt as the fit has it
        names, levels = [site, *names], levels | {site: list(results._labels)}
    return with_follow_up(table, read_for_fit(table, names, levels, site), record.outcome, ongoing)


def read_for_formula(
    table: Table,
    formula: str,
    site: str | None = None,
    balance: str | None = None,
    *,
    groups: str | None = None,
    within: str | None = None,
    text: Collection[str] = (),
    numeric: Collection[str] = (),
) -> pd.DataFrame:
    """The columns that the formulas and options name, spelt as the user typed them, then spares."""
    formulas = [formula] if balance is None else [formula, balance]
    # Respell the header before `.` is expanded: else the file's LOS would be a covariate in
    # "los ~ .", and its ID would outlast "- id".
    spelling, named = {}, []
    for source in formulas:
        formula_columns(source, table.names)  # so that a syntax error quotes what was typed
        with_removed = _MINUS.sub(lambda match: match[1] or "+", source)
        for name in formula_columns(with_removed, table.names):
            named.append(name)
            if name not in table.names:
                spelling[resolve(name, table.names, "column", table.path)] = name
    apart = [resolve(n, table.names, "column", table.path) for n in (site, groups) if n is not None]
    header = [spelling.get(name, name) for name in table.names if name not in apart]
    used = [name for source in formulas for name in formula_columns(source, header)]
    used += [name for name in (groups, within) if name is not None]

    design = Design(tuple(t for f in formulas for t in parse(f, header, strict=False).terms))
    coded = [
        n for n in used if factor_for_column(n, design, False) and fold(n) not in map(fold, numeric)
    ]
    text = [*text, *(n for n in coded if _holds_dates(table, n) or _holds_codes(table, n))]
    outcome, codes = (parsed := parse(formula, header, strict=False)).outcome, parsed.codes
    text += [name for name in codes if fold(name) != fold(site or "")]  # 250.1 is not 250.10
    # Of Surv(time, event), only the time: the event may be text, or true and false.
    time, event = surv_parts(outcome) if outcome else ("", None)
    text += sorted(syntax.blank_columns(event) - set(design.columns)) if event else []
    timed = _time_columns(table, time) if time else {}
    text += [name for name in timed if timed[name]]
    measured = [name for name in variables(time) if name not in timed] if time else []
    scales = {n: order for n in measured if event is None and (order := _declared_order(table, n))}
    if measured and event is None:
        known = {*scales, *syntax.named_labels(time)}
        free = [name for name in measured if fold(name) not in map(fold, numeric)]
        text += [name for name in free if name in known or _holds_words(table, name)]
    labels = {fold(name) for name in [*text, site or "", groups or ""]}
    numeric = [*numeric, *(name for name in measured if fold(name) not in labels)]
    data = to_frame(table, used, site=site, groups=groups, text=text, numeric=numeric)
    for name in scales.keys() & text:
        data[name] = pd.Categorical(data[name], scales[name], ordered=True)
    read = {resolve(name, table.names, "column", table.path) for name in data}
    unused = [name for name in table.names if name not in read]
    # A column that the formula only takes away must exist, whatever the limit.
    removed = [name for name in unused if spelling.get(name, name) in named]
    spare = [*removed, *unused[: 0 if groups else MOST_COLUMNS]]
    return _with_spare_columns(table, data, {name: spelling.get(name, name) for name in spare})


def _column(table: Table, name: str) -> Column:
    actual = resolve(name, table.names, "column", table.path)
    return next(column for column in table.columns if column.name == actual)


def _time_columns(table: Table, source: str) -> dict[str, bool]:
    """An outcome's dates and durations, and whether each is to be left as text."""
    names = [name for name in variables(source) if fold(name) in map(fold, table.names)]
    pairs = [pair for pair in differences(source) if set(pair) <= set(names)]
    dated = stay_columns(source) or [
        name for pair in pairs if any(_holds_dates(table, n) for n in pair) for name in pair
    ]
    kinds = {name: _column(table, name).cells.type for name in names}
    return {
        name: not pa.types.is_temporal(kind)
        for name, kind in kinds.items()
        if name in dated or pa.types.is_duration(kind)
    }


def _labels(table: Table, name: str, cells: pa.Array) -> pd.Series:
    """The cells as text, without those that spell a missing value."""
    codes = [c.text for c in table.options.na_values if fold(c.column or name) == fold(name)]
    labels = clean(as_text(cells)).drop_null().to_pandas()
    return labels[~labels.isin(codes)]


def _holds_words(table: Table, name: str) -> bool:
    """Numbers, dates, and true and false are better read as such, and a stray cell named."""
    cells = _column(table, name).cells
    if not (is_text(cells) or pa.types.is_dictionary(cells.type)):
        return False
    labels = _labels(table, name, cells)
    counts = labels.mask(labels.isin(TRUE + FALSE), "1").value_counts()
    return are_words(dict(counts.items())) and not _holds_dates(table, name)


def _holds_codes(table: Table, name: str) -> bool:
    """Whether some cells are numbers and some have letters, as 401 and V30 do."""
    cells = _column(table, name).cells
    if not is_text(cells):
        return False
    numbers, words = numbers_and_words(_labels(table, name, cells))
    return bool(numbers) and any(re.search(r"[^\W\d]|[<>]", word) for word in words)


def _declared_order(table: Table, name: str) -> list[str]:
    """The labels of an ordered factor of Parquet or SPSS, unless they are numbers."""
    cells = (column := _column(table, name)).cells
    if not (pa.types.is_dictionary(cells.type) and cells.type.ordered):
        return []
    labels = ordinal_labels(column, codes_by_column(table, [])[column.name])
    labels = labels or list(_labels(table, name, cells.dictionary).unique())
    return [] if all_numbers(labels) or set(labels) <= {*TRUE, *FALSE} else labels


def outcome_labels(outcome: Outcome) -> dict[str, list[str]]:
    """For each text column of the outcome, the labels that its scale or its comparison names."""
    named = syntax.named_labels(outcome.source)
    return {name: list(outcome.labels) or named.get(name, []) for name in outcome.text}


def _holds_dates(table: Table, name: str) -> bool:
    levels = clean(as_text(_column(table, name).cells)).unique().drop_null()
    return len(levels) > 0 and look_like_dates(levels)


def _with_spare_columns(table: Table, data: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    """Add the columns that ``names`` respells, in case one identifies patients.

    They serve that warning alone, so nothing in them is an error.
    """
    spare = {}
    for column in (column for column in table.columns if column.name in names):
        cells = pa.nulls(len(data), pa.string()) if column.fault else as_text(column.cells)
        if (numbers := cast_plain(cells)) is None:
            numbers = cast_plain(cells := clean(cells))
        spare[names[column.name]] = (cells if numbers is None else numbers).to_pandas()
    frame = pd.DataFrame(spare, pd.RangeIndex(len(data))).set_axis(data.index)
    return pd.concat([data, frame], axis=1)


def resolve_target(table: Table, data: pd.DataFrame, site: str, target: str) -> str:
    """The target's label as the site column spells it."""
    label = resolve(target, sorted(data[site].dropna().unique()), "site", table.path)
    if label != target:
        tell(f"{table.path}: took the site {label!r} for {target!r}.")
    return label


def read_for_fit(
    table: Table,
    columns: Sequence[str],
    levels: Mapping[str, Collection[str]],
    site: str | None = None,
    groups: str | None = None,
    outcome: Outcome | None = None,
) -> pd.DataFrame:
    """The columns that a fit predicts from, each of the type that it was fitted with.

    The fit decides, not this file: a ward column with only 1 and 2 here is still text if the
    fit also knows 4b. The site column comes too if the file has it, for `predict` to warn of
    rows that are not the target's. If ``columns`` has those of an ``outcome``, pass that too.
    """
    text = [name for name in columns if name in levels]
    timed = _time_columns(table, outcome.source) if outcome else {}
    numeric = [name for name in columns if name not in levels and name not in timed]
    dates = [name for name in columns if timed.get(name)]
    if site is not None and fold(site) not in map(fold, table.names):
        site = None
    data = to_frame(table, columns, site=site, groups=groups, text=text + dates, numeric=numeric)
    for name in text:
        if spelling := match_levels(data[name].dropna().unique(), levels[name]):
            pairs = listing((f"{old} as {new}" for old, new in spelling.items()), 5)
            tell(f"{table.path}, column {name!r}: to match the fit's levels, read {pairs}.")
            data[name] = data[name].replace(spelling)
    return data


def with_follow_up(
    table: Table, data: pd.DataFrame, outcome: Outcome, required: bool
) -> pd.DataFrame:
    """Add the columns of Surv() or Stay(). Unless ``required``, they serve only a warning."""
    if outcome.event is not None:
        names = [name for name in outcome.columns if name not in data]
        timed = _time_columns(table, outcome.source)
        times = [n for n in variables(outcome.source) if n in names and n not in timed]
        blanks = syntax.blank_columns(outcome.event.source) - {*times}
        text = [name for name in names if timed.get(name, name in blanks)]
        with suppress(*[] if required else [MusciError]):
            more = to_frame(table, names, text=text, numeric=times)
            return outcome.with_dates(pd.concat([data, more], axis=1))
    return data


def match_levels(labels: Collection[str], known: Collection[str]) -> dict[str, str]:
    """For each unknown label, the one known level that it respells (1 for 01, MALE for male)."""
    candidates: dict[str, list[str]] = {}
    for level in known:
        candidates.setdefault(code_key(level), []).append(level)
    return {
        label: matches[0]
        for label in labels
        if len(matches := candidates.get(code_key(label), [])) == 1 and matches != [label]
    }
