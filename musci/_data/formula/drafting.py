"""From the user's formula and options to a recipe, refusing what cannot be meant."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from musci._base import MusciError, tell
from musci._data import gaps, table
from musci._data.checks.columns import numbers_with_labels, require_scale
from musci._data.design import (
    Design,
    Within,
    factor_for_column,
    identifier_warning,
    random_effect_advice,
)
from musci._data.events import Event, Stay, stay_columns, surv_parts, unseen_labels
from musci._data.formula import syntax
from musci._data.formula.expressions import resolve
from musci._data.formula.parsing import parse
from musci._data.outcome import MOST_LABELS, Outcome, all_numbers, are_words, blank_date_warnings
from musci._data.recipe import Recipe

_GLANCE = 2_000  # rows, which spare most columns a full count
_MOST_SHOWN = 12  # labels in a message
_NEEDS_ORDER = re.compile(r"\b(Poly|Helmert|Diff|poly|helmert|diff)\b")  # contrasts


def draft(
    formula: str,
    frame: pd.DataFrame,
    site: str | None,
    balance: str | None,
    bounds: Any,
    scope: Mapping[str, Any],
    *,
    groups: str | None = None,
    missing: str = "drop",
    within: str | None = None,
    every_site: bool = True,
    as_of: Any = None,
) -> Recipe:
    """A recipe that has yet to learn its knots and levels.

    ``scope`` holds the names of the code that wrote the formula.
    ``every_site`` says that ``frame`` has
    the rows of every site, and not only the target's.
    """
    if not isinstance(missing, str) or missing not in ("drop", "keep"):
        raise MusciError(f"missing must be 'drop' or 'keep'; got {missing!r}.")
    for option, name in (("groups", groups), ("within", within)):
        if name is not None:
            table.column(frame, name)
            if name == site:
                raise MusciError(f"{option}={name!r} is the site column; sites are fit apart.")
    names = list(frame.columns)
    numbers = _changed_by_power(frame, f"{formula} {balance}")
    parsed = parse(formula, names, site, groups, numbers=numbers, constants=scope)
    parsed, environment = resolve(parsed, names, scope)
    if parsed.outcome is None:
        raise MusciError(f"The formula {formula!r} has no outcome; write 'y ~ x1 + x2'.")
    if columns := stay_columns(parsed.outcome):
        outcome = Outcome.of_stay(Stay.of(columns, frame, site), _bounds(bounds))
    else:
        time, event = surv_parts(parsed.outcome)
        settled = None if event is None else Event(event).settle(frame, environment, every_site)
        outcome = Outcome(time, _bounds(bounds), dict(environment), settled)
    outcome = _settle_kind(outcome, frame, every_site).at(as_of)
    codes = tuple(name for name in parsed.codes if name != site)  # every site has its own level
    recipe = Recipe(
        outcome, Design(parsed.terms, codes=codes), groups=groups, cautions=parsed.cautions
    )
    if balance is not None:
        basis = parse(
            balance, names, site, groups, *outcome.columns, numbers=numbers, constants=scope
        )
        basis, more = resolve(basis, names, scope)
        if basis.outcome is not None:
            raise MusciError(f"balance takes no outcome; write '~ x1 + x2', not {balance!r}.")
        if basis.codes:
            raise MusciError("balance takes no random effect; put (1 | code) in the formula.")
        recipe = replace(
            recipe, balance=Design(basis.terms), cautions=recipe.cautions + basis.cautions
        )
        environment |= more
    recipe = recipe.update(environment=environment)
    if within is not None:
        strata = Within.of(within, frame, recipe.design)
        recipe = replace(recipe, design=_with_terms(recipe.design, [strata.source]), within=strata)
    _require_one_role(recipe, site)
    if "missing" in environment and missing == "keep":
        raise MusciError('missing="keep" needs the name missing(): rename your function.')
    recipe = recipe.update(text=_text_columns(recipe, frame))
    orders, unordered = _orders(recipe.with_balance, frame, every_site)
    recipe = recipe.update(orders=orders)
    cautions = [*recipe.cautions, *unordered, *_identifiers(recipe.with_balance, frame, every_site)]
    cautions += numbers_with_labels(recipe.with_balance, frame)
    if stay := outcome.stay:
        cautions += stay.ignored_times(frame)
    cautions += blank_date_warnings(outcome, frame)
    recipe = replace(recipe, cautions=tuple(dict.fromkeys(cautions)))
    if outcome.labels:
        pairs = (f"{code} = {table.quote(label)}" for code, label in enumerate(outcome.labels))
        tell(f"The outcome {outcome.text[0]!r} is coded in its own order: {', '.join(pairs)}.")
    return _with_indicators(recipe) if missing == "keep" else recipe


def _settle_kind(outcome: Outcome, frame: pd.DataFrame, all_sites: bool) -> Outcome:
    """The outcome with its kind. Unless ``all_sites``, other sites' rows are unseen."""
    if outcome.event is not None:
        return outcome
    syntax.require_brackets(outcome.source)
    if syntax.is_condition(outcome.source):
        return _condition(outcome, frame, all_sites)
    timed = outcome.timed_columns(frame)
    for name in (name for name in outcome.columns if name not in timed):
        values, alone = table.column(frame, name), name == syntax.sole_column(outcome.source)
        if alone and _is_boolean(values):
            return replace(outcome, logical=True)
        if labels := _ordered_labels(values):
            if not alone:
                raise MusciError(
                    f"{name!r} is an ordered scale, so {outcome.source} cannot be worked out. "
                    f"Write {syntax.quoted(name)} alone on the left of ~."
                )
            return replace(outcome, labels=labels, text=(name,))
        if are_words(counts := _counts(values)):
            raise _unordered(name, counts)
    return outcome


def _condition(outcome: Outcome, frame: pd.DataFrame, all_sites: bool) -> Outcome:
    """The outcome as a comparison, which must name no label that the rows lack."""
    named = syntax.named_labels(outcome.source)
    compared = syntax.compared_columns(outcome.source)
    timed = outcome.timed_columns(frame)
    text = [
        name
        for name in outcome.columns
        if name not in timed
        if name in named or (name in compared and are_words(_counts(table.column(frame, name))))
    ]
    outcome = replace(outcome, logical=True, text=tuple(text))
    values = outcome.values(frame)
    if not all_sites and np.isnan(values).all():  # only the other sites can show the labels
        return outcome
    # A number that no row has is only a doubt, so long as the outcome still varies.
    varies = len(np.unique(values[~np.isnan(values)])) > 1
    for warning in unseen_labels(outcome.source, frame[text] if varies else frame):
        remedy = " If only other sites have it, give every site a column of true and false."
        raise MusciError(
            f"{warning} Correct the outcome {outcome.source}.{remedy * (not all_sites)}"
        )
    return outcome


def _is_boolean(values: pd.Series) -> bool:
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    return table.is_boolean(values.cat.categories if declared else values)


def _counts(values: pd.Series) -> dict[str, int]:
    """The rows with each label, commonest first; none for a column of numbers."""
    if _is_boolean(values) or not table.is_text(values):
        return {}
    return table.label_counts(table.as_labels(values))


def _ordered_labels(values: pd.Series) -> tuple[str, ...]:
    """Those of an ordered Categorical, used or not, unless they are all numbers."""
    if not (isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered):
        return ()
    labels = tuple(table.as_labels(values.cat.categories).categories)
    if _is_boolean(values) or all_numbers(labels):
        return ()
    require_scale(values)
    if not 2 <= len(labels) <= MOST_LABELS:
        raise MusciError(
            f"The ordered outcome {values.name!r} must have from 2 to {MOST_LABELS} labels, but "
            f"has {len(labels):,}: {table.listing(labels, 5)}. Declare the whole of a short "
            "scale as its categories, or convert it to numbers."
        )
    return labels


def _unordered(name: str, counts: Mapping[str, int]) -> MusciError:
    shown = [
        f"{table.quote(label)} ({count:,})" for label, count in list(counts.items())[:_MOST_SHOWN]
    ]
    more = f" and {len(counts) - _MOST_SHOWN:,} more" if len(counts) > _MOST_SHOWN else ""
    return MusciError(
        f"The outcome {name!r} holds labels with no order: {', '.join(shown)}{more}. For the "
        f"chance of one of them, write a comparison: {syntax.quoted(name)} == 'LABEL' ~ ... If "
        "they form a scale, give an ordered Categorical (or a polars Enum), or code them as "
        "numbers."
    )


def _changed_by_power(frame: pd.DataFrame, formulas: str) -> set[str]:
    """The columns that a power would change, which leaves out those of 0 and 1."""
    if not set(formulas) & set("*^:/"):
        return set()
    return {
        str(name)
        for name, values in frame.items()
        if table.is_numeric(values)
        and not all(rows.dropna().isin([0, 1]).all() for rows in (values.head(_GLANCE), values))
    }


def _with_terms(design: Design, sources: list[str]) -> Design:
    extra = tuple((source,) for source in sources if (source,) not in design.terms)
    return replace(design, terms=design.terms + extra)


def _with_indicators(recipe: Recipe) -> Recipe:
    """Mark the gaps of every column, so that the design does not depend on who has any."""

    def marked(design: Design) -> Design:
        # A column that is a factor and nothing else has a level for its gaps instead.
        def has_level(name: str) -> bool:
            factor = factor_for_column(name, design, name in design.text)
            alone = all(s == factor for s in design.factors if name in syntax.variables(s))
            return name in design.codes or (factor is not None and (alone or name in design.text))

        return _with_terms(design, [gaps.indicator(n) for n in design.columns if not has_level(n)])

    balance = recipe.balance and marked(recipe.balance)
    return replace(recipe, design=marked(recipe.design), balance=balance).update(keep=True)


def _require_one_role(recipe: Recipe, site: str | None) -> None:
    outcome, used = recipe.outcome, set(recipe.with_balance.columns)
    if site in used:
        raise MusciError(f"Remove the site column {site!r} from the formula: sites are fit apart.")
    if not (left := set(replace(outcome, event=None).columns)):
        raise MusciError(f"The outcome {outcome.source} names no column.")
    if left <= used or (outcome.stay and outcome.stay.columns[1] in used):
        raise MusciError(f"The outcome {outcome.source} also stands among the covariates.")
    if outcome.event and (events := set(outcome.columns) - left) and events <= used:
        raise MusciError(f"The event {outcome.event.source} also stands among the covariates.")
    if recipe.groups in {*used, *outcome.columns}:
        raise MusciError(
            f"groups={recipe.groups!r} identifies patients, so it cannot also be in the formula "
            "or be within=."
        )
    marks = any(source.startswith("missing(") for source in recipe.with_balance.factors)
    if marks and "missing" not in recipe.design.environment:
        raise MusciError('Leave missing() out of the formula: missing="keep" adds it.')


def _text_columns(recipe: Recipe, frame: pd.DataFrame) -> tuple[str, ...]:
    """The columns that are read as labels."""
    design = recipe.with_balance

    def is_label(name: str) -> bool:
        values = table.column(frame, name)
        asked = values.dtype.kind == "M" and factor_for_column(name, design, False)  # C() of dates
        coded = name in design.codes
        if coded and name in replace(design, codes=()).columns and not table.is_text(values):
            raise MusciError(
                f"The column {name!r} stands both as a number and in (1 | {syntax.quoted(name)}). "
                "Leave one out, or give the random effect a copy of the column."
            )
        return coded or bool(asked) or table.is_text(values)

    text = list(filter(is_label, design.columns))
    if (event := recipe.outcome.event) and not recipe.outcome.stay:
        names = [name for name in syntax.variables(event.source) if name in frame.columns]
        # Of a column that is only asked whether it is blank, the type does not matter.
        blanks = syntax.blank_columns(event.source) - set(design.columns)
        text += [name for name in names if name in blanks or table.is_text(frame[name])]
    text += [name for name in recipe.outcome.text if name not in design.columns]
    return tuple(dict.fromkeys(text if recipe.groups is None else [*text, recipe.groups]))


def _orders(
    design: Design, frame: pd.DataFrame, all_sites: bool
) -> tuple[dict[str, list[str]], list[str]]:
    """Each ordered factor's levels, and a warning for each factor that needs an order and has none.

    An order names rare levels too, so a study sends it only where the contrasts need it.
    """
    orders, cautions = {}, []
    for source in design.factors:
        name = syntax.factor_column(source)
        if name is None or name not in design.text or "levels=" in source:
            continue
        values, needed = frame[name], not syntax.is_column(source) and _NEEDS_ORDER.search(source)
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
            if (needed or all_sites) and len(values.cat.categories) <= syntax.MAX_DESIGN_COLUMNS:
                orders[source] = list(dict.fromkeys(map(table.label, values.cat.categories)))
        elif needed and not all_numbers(table.as_labels(values).categories):
            cautions.append(
                f"{source} depends on the order of the levels, and {name!r} declares none, so "
                "they are in alphabetical order. To choose it, add levels=[...] inside C()."
            )
    return orders, cautions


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


def _identifiers(design: Design, frame: pd.DataFrame, all_sites: bool) -> Iterator[str]:
    """A warning for each. Past the limit the design refuses one, but a study must know sooner."""
    for name in design.columns:
        if not factor_for_column(name, design, name in design.text):
            continue
        values = frame[name]
        if identifier_warning(name, values.head(_GLANCE)):
            message = identifier_warning(name, values)
            if not all_sites and values.nunique() > syntax.MAX_DESIGN_COLUMNS + 1:
                limit = f"The formula gives over {syntax.MAX_DESIGN_COLUMNS} columns, the limit."
                raise MusciError(f"{limit} {message or random_effect_advice(name)}")
            if message:
                yield message
