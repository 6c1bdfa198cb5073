"""The fields of a formula, with its knots and levels. Only safe expressions go in or come out."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from musci._base import MusciError
from musci._data.design import Design, Values, Within, take
from musci._data.events import Event, Stay, stay_columns
from musci._data.formula import syntax
from musci._data.formula.expressions import MAX_BASIS, Factor, evaluate, require_safe
from musci._data.formula.syntax import MAX_DESIGN_COLUMNS
from musci._data.outcome import MOST_LABELS, Outcome
from musci._data.recipe import Recipe
from musci._data.table import listing
from musci._files.fields import (
    BOOLEAN,
    NUMBER,
    POSITIVE,
    TEXT,
    Field,
    Scope,
    array,
    integer,
    mapping,
    number,
    one_of,
    record,
    require,
)
from musci._files.vectors import MOST_COLUMNS

_MOST_FACTORS_IN_A_TERM = 20
_WRONG_KIND = "its outcome cannot be of the kind that it states"


def _recipe(fields: Scope) -> Recipe:
    low, high = fields.bounds
    require(low is None or high is None or low < high, "its lower bound is not below its upper")
    require({*fields.codes} <= {*fields.text_columns}, "its codes are not among its text_columns")
    options = {"keep": fields.missing, "orders": fields.orders, "codes": fields.codes}
    design = Design(fields.terms, fields.text_columns, fields.transforms, **options)
    balance = None if fields.balance is None else replace(design, terms=fields.balance, codes=())
    if fields.within and fields.within.source not in design.factors:
        raise MusciError("its within is not a factor of its formula.")
    kind = fields.event, fields.binary, fields.outcome_labels, fields.outcome_text
    outcome = Outcome(fields.outcome, (low, high), {}, *kind)
    if fields.stay:
        outcome = Outcome.of_stay(fields.stay, (low, high))
    recipe = require_safe_recipe(Recipe(outcome, design, balance, fields.groups, fields.within))
    require(_is_of_its_kind(outcome), _WRONG_KIND)
    return recipe


def _stay(fields: Scope) -> Stay:
    try:
        columns = stay_columns(fields.outcome)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        columns = None
    if columns is None:
        raise MusciError(f"{_WRONG_KIND}.")
    return replace(Stay(columns, fields.whole_days).at(fields.as_of), gone=fields.gone)


def _is_of_its_kind(outcome: Outcome) -> bool:
    column = syntax.sole_column(outcome.source)
    if outcome.labels:
        return not (outcome.binary or outcome.event) and outcome.text == (column,)
    if outcome.binary:
        logical = column is not None or syntax.is_condition(outcome.source)
        compared = syntax.compared_columns(outcome.source)
        return logical and not outcome.event and set(outcome.text) <= compared
    return not outcome.text


def require_safe_recipe(recipe: Recipe) -> Recipe:
    events = [recipe.outcome.event.source] if recipe.outcome.event else []
    outcome = [] if recipe.outcome.stay else [recipe.outcome.source]  # that is only two columns
    for source in [*outcome, *events, *recipe.with_balance.factors]:
        require_safe(source)
    if variables := recipe.design.environment | recipe.outcome.environment:
        raise MusciError(f"The formula uses {listing(variables)} from your code; compute a column.")
    return recipe


def _names(most: int, fewest: int = 0, unique: bool = False) -> Field:
    return array(TEXT, most, fewest, unique=unique).convert(tuple)


_TERM = _names(_MOST_FACTORS_IN_A_TERM, 1, unique=True)
_TERMS = array(_TERM, MAX_DESIGN_COLUMNS, unique=True).convert(tuple)
_TRANSFORM = record(
    mean=array(NUMBER, 1, 1).optional(),
    sd=array(POSITIVE, 1, 1).optional(),
    knots=array(NUMBER, MAX_BASIS + 2, 2).optional(),
).raw()
_STAY = record(
    _stay,
    whole_days=BOOLEAN,
    as_of=TEXT.convert(write=lambda time: time.isoformat(timespec="microseconds")).nullable(),
    gone=number(0, 1).nullable(),
)
LEVELS = mapping(array(TEXT, MAX_DESIGN_COLUMNS + 1, unique=True), MOST_COLUMNS).raw()
# All but the levels, which an exchange agrees later.
RECIPE = record(
    _recipe,
    outcome=TEXT.at("outcome.source"),
    bounds=array(NUMBER.nullable(), 2, 2).at("outcome.bounds"),
    terms=_TERMS.at("design.terms"),
    balance=_TERMS.nullable().at(lambda recipe: recipe.balance and recipe.balance.terms),
    text_columns=_names(MOST_COLUMNS).at("design.text"),
    transforms=mapping(_TRANSFORM, MOST_COLUMNS)
    .at("design.states")
    .means(
        "some",
        "Usual values",
        "Averages of the requester's columns, from which terms are measured and with which gaps "
        "are filled.",
    ),
    event=record(Event, source=TEXT, ended=integer(1, 2)).at("outcome.event").optional(),
    stay=_STAY.at("outcome.stay").since(3),
    groups=TEXT.optional(),
    missing=one_of(["keep"]).convert(bool, lambda _: "keep").at("design.keep").optional(bool),
    within=record(Within, column=TEXT, source=TEXT).optional(),
    codes=_names(MOST_COLUMNS, 1, unique=True).at("design.codes").since(3, tuple),
    orders=LEVELS.at("design.orders").since(3, dict),
    binary=one_of([True]).at("outcome.binary").since(3, bool),
    outcome_labels=_names(MOST_LABELS, 2, unique=True).at("outcome.labels").since(3, tuple),
    outcome_text=_names(MOST_COLUMNS, 1).at("outcome.text").since(3, tuple),
).convert(write=require_safe_recipe)


def blank_values(design: Design) -> Values:
    """Each factor on no rows, which still shows its kind, its width and its contrasts."""
    # True serves as a number, and also on either side of & and |.
    row = {
        name: pd.Categorical(["text"]) if name in design.text else np.array([True])
        for name in design.columns
    }
    values = {s: evaluate(s, row, design.states, environment={}) for s in design.factors}
    for source, value in values.items():
        if isinstance(value, Factor):
            values[source] = replace(value, kept=design.keep)
        elif value.ndim not in (1, 2) or len(value) != 1:
            raise MusciError(f"the term {source} must give one value for each row.")
    return take(values, slice(0))


def column_names(design: Design) -> list[str]:
    """The names of the design's columns, found without any rows."""
    return list(_names_of(design.terms, design.text, json.dumps([design.states, design.levels])))


@lru_cache(maxsize=64)  # every message of a study asks, and formulaic is slow to say
def _names_of(terms: tuple[tuple[str, ...], ...], text: tuple[str, ...], rest: str) -> list[str]:
    design = Design(terms, text, *json.loads(rest))
    values = blank_values(design)
    for source, value in values.items():
        if isinstance(value, Factor) and not design.levels.get(source):
            raise MusciError(f"it gives no level of {source}.")
    return design.matrix(values, 0).names
