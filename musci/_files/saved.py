"""A fit's record as a JSON file. It holds no rows."""

from __future__ import annotations

from operator import attrgetter
from typing import Any

from musci._base import MusciError
from musci._data.checks.support import Support
from musci._data.network import MAX_SITES, Counts
from musci._data.recipe import Recipe
from musci._estimators.estimate import Verdict
from musci._files.documents import Format, PathLike, blaming
from musci._files.fields import (
    ANY_NUMBER,
    BOOLEAN,
    COUNT,
    EXTENDED,
    FRACTION,
    LABEL,
    NONNEGATIVE,
    NUMBER,
    TEXT,
    Document,
    Field,
    Scope,
    array,
    either,
    integer,
    mapping,
    number,
    one_of,
    record,
    require,
)
from musci._files.models import MODEL, SCORE_MODEL, STRATUM, THRESHOLDS
from musci._files.recipes import LEVELS, RECIPE, column_names
from musci._files.vectors import MOST_COLUMNS, or_nan, vector
from musci._legacy.distribution import Distribution as OldModel
from musci._legacy.distributions_json import DISTRIBUTION
from musci._model.distribution import CumulativeModel
from musci._results.record import (
    Contrast,
    Description,
    Effect,
    Gain,
    Group,
    Headline,
    Inference,
    Losses,
    Quantity,
    Record,
    Risks,
    SiteRecord,
    Status,
    Typical,
)
from musci._scores.bands import ScoreModel
from musci._settings import LEARNER_ROLES, MAX_FOLDS, METHODS, POPULATIONS, SCORES, SIDES

_MANY = 1_000_000
_ABOUT = [
    "A fitted model for prediction intervals: its formula, its coefficients, the threshold at "
    "each error rate, and a summary of each site.",
    "It holds no patient's row, but small cells are not suppressed: it is for the target's use.",
]
LINES = array(TEXT, _MANY)
COUNTS = record(Counts, **dict.fromkeys(("observed", "missing", "left_out"), COUNT.nullable()))


def _figures(*keys: str) -> dict[str, Field]:
    return dict.fromkeys(keys, EXTENDED)


_DESCRIPTION = record(
    Description,
    formula=TEXT,
    site=TEXT,
    method=one_of(METHODS),
    score=one_of(SCORES),
    side=one_of(SIDES),
    population=one_of(POPULATIONS),
    alpha=FRACTION,
    folds=integer(2, MAX_FOLDS),
    split=FRACTION.nullable(),
    random_state=COUNT,
    learner=TEXT.nullable().since(2),
    learner_share=number(0, 1).nullable().since(2),
    cross_fitted=array(one_of(LEARNER_ROLES), len(LEARNER_ROLES)).since(2),
    exact=BOOLEAN.since(3),
    confidence=FRACTION.nullable().since(3),
)
_SUPPORT = record(
    Support,
    levels=mapping(LINES, MOST_COLUMNS),
    ranges=mapping(array(NUMBER, 2, 2), MOST_COLUMNS),
    patterns=array(LINES, _MANY).optional(),
    limits=mapping(NUMBER, 2).since(3),
)
_VERDICTS = {verdict.name.lower(): verdict for verdict in Verdict}
_STATUS = record(
    Status,
    verdict=one_of(_VERDICTS).convert(_VERDICTS.get, lambda verdict: verdict.name.lower()),
    reason=TEXT,
    poor_overlap=BOOLEAN,
    unmatched=TEXT.nullable(),
    withheld=array(TEXT, MOST_COLUMNS),
)
_BALANCE = vector("balance_terms", "balance figures", EXTENDED).nullable()
_SITE = record(
    SiteRecord,
    label=LABEL,
    counts=COUNTS,
    **_figures("effective_size", "threshold", "threshold_se", "rating", "weight"),
    note=TEXT,
    before=_BALANCE,
    after=_BALANCE,
    status=_STATUS.since(2),
)

# What a fit holds for its summary alone. A file may lack any of it.
_TYPICAL = record(
    Typical, patients=COUNT, **_figures("prediction", "lower", "upper"), unbounded=COUNT
)
_RISKS = record(Risks, events=COUNT, **_figures("mean", "low", "high")).since(3)
_GROUP = record(Group, outcomes=COUNT, served=COUNT, typical=_TYPICAL, risks=_RISKS)
_HEADLINE = record(
    Headline,
    wanted=COUNT,
    served=COUNT,
    lacking=mapping(COUNT, MOST_COLUMNS),
    outcomes=COUNT,
    typical=_TYPICAL,
    unfinished=_TYPICAL.nullable(),
    groups=mapping(_GROUP, MOST_COLUMNS),
    risks=_RISKS,
)
_LOSSES = record(Losses, **_figures("own", "alone", "margin"), outcomes=COUNT)
_CONTRAST = record(Contrast, covariate=TEXT, contrast=TEXT, **_figures("effect", "se"))
_BY_SITE = array(or_nan(ANY_NUMBER), MAX_SITES)


def _effect(fields: Scope) -> Effect:
    paired = len(fields.values) == len(fields.predictions)
    require(paired, f"its effect of {fields.column!r} is not one number for each value")
    return Effect(**fields.arguments)


def _quantity(fields: Scope) -> Quantity:
    sites = len(fields.sites)
    paired = (
        len(fields.estimates) == len(fields.errors) in (0, sites) and len(fields.patients) == sites
    )
    require(paired, f"its estimates of {fields.name!r} are not one for each site")
    return Quantity(**fields.arguments)


_EFFECT = record(
    _effect,
    column=TEXT,
    values=either(
        {True: array(TEXT, MOST_COLUMNS), False: array(NUMBER, MOST_COLUMNS)},
        lambda values: isinstance(values, list) and any(isinstance(v, str) for v in values),
    ).raw(),
    predictions=array(ANY_NUMBER, MOST_COLUMNS, 1),
    missing=ANY_NUMBER.nullable(),
)
_QUANTITY = record(
    _quantity,
    name=TEXT,
    **_figures("own", "own_se", "new", "new_se", "mean", "se", "tau", "i2", "curvature"),
    estimates=_BY_SITE,
    errors=_BY_SITE,
)
_INFERENCE = record(
    Inference,
    sites=array(TEXT, MAX_SITES, 1),
    patients=array(COUNT, MAX_SITES, 1),
    quantities=array(_QUANTITY, MOST_COLUMNS + 2, 2),
    hurdle=BOOLEAN,
    withheld=array(TEXT, MOST_COLUMNS),
)

# Each kind of fitted model: a key that only its JSON has, and its fields.
_MODELS: dict[type, tuple[str, Field]] = {
    OldModel: ("components", DISTRIBUTION),
    CumulativeModel: ("knots", MODEL),
    ScoreModel: ("folds", SCORE_MODEL),
}


def _model_key(stored: Any) -> str:
    keys = (key for key, _ in _MODELS.values() if isinstance(stored, dict) and key in stored)
    return next(keys, "folds")


def _read_model(document: Document, scope: Scope) -> Any:
    suits = ("folds" not in document) == (scope.score == "distribution")
    require(suits, f"its model is not that of the score {scope.score!r}")
    return _ANY_MODEL.read(document, scope)


def _write_model(model: Any, scope: Scope) -> Document:
    if type(model) not in _MODELS:
        raise MusciError(
            f"your own score, {scope.score}, is code and cannot be written as plain numbers. Fit "
            "with a built-in score, or pickle the results, which keeps the patients' rows too."
        )
    return _ANY_MODEL.write(model, scope)


_ANY_MODEL = either(dict(_MODELS.values()), _model_key, lambda model: _MODELS[type(model)][0])


def _record(fields: Scope) -> Record:
    recipe, ranked = fields.recipe, fields.ranked_model
    same_text = set(fields.text_values) == set(recipe.design.labelled)
    require(same_text, "its text_values are not those of the formula's text columns")
    fit = Record(
        outcome=recipe.outcome,
        design=recipe.design,
        groups=recipe.groups,
        within=recipe.within,
        **fields.arguments,
    )
    for codes in [fit.codes] + ([ranked.columns.codes] if ranked else []):
        same_codes = len(codes.terms if codes else ()) == len(recipe.design.codes)
        require(same_codes, "its codes are not those of its formula")
    return fit


RECORD = record(
    _record,
    {
        "recipe": lambda s: s.design.update(levels=s.levels),
        "names": lambda s: column_names(s.recipe.design),
        "transform": attrgetter("design.outcome.scale"),
        "score": attrgetter("description.score"),
        "side": attrgetter("description.side"),
        "alphas": attrgetter("thresholds.alphas"),
    },
    description=_DESCRIPTION,
    design=RECIPE.at(lambda r: Recipe(r.outcome, r.design, groups=r.groups, within=r.within)),
    levels=LEVELS.at("design.levels"),
    text_values=mapping(LINES, MOST_COLUMNS).at("seen"),
    support=_SUPPORT,
    model=Field(_ANY_MODEL.check, _read_model, _write_model).require(
        lambda _, s: s.description.exact == (s.ranked_model is not None),
        "its guarantee and its ranked model do not go together",
    ),
    threshold_se=EXTENDED,
    effective_size=NONNEGATIVE,
    balance_terms=array(TEXT, MOST_COLUMNS).at("basis"),
    sites=array(_SITE, _MANY, 1),
    warnings=LINES,
    notes=LINES,
    thresholds=THRESHOLDS,
    strata=mapping(STRATUM, MOST_COLUMNS).since(2),
    reliance=number(0, 1).since(2),
    unguarded=EXTENDED.since(2),
    headline=_HEADLINE.since(2),
    gain=record(Gain, **_figures("own", "alone"), losses=_LOSSES.since(3)).since(2),
    effects=array(_EFFECT, MOST_COLUMNS).since(2),
    inference=_INFERENCE.since(3),
    contrasts=array(_CONTRAST, 20 * MOST_COLUMNS).since(3),
    network_contrasts=array(_CONTRAST, 20 * MOST_COLUMNS).since(3),
    ranked_model=MODEL.at(lambda r: r.thresholds.ranks and r.thresholds.ranks.model).since(3),
)
FIT = Format("musci fit", RECORD, megabytes=256, remedy="Use a file as Results.save() wrote it.")


def require_savable(fit: Record, path: PathLike) -> Document:
    """The document that ``save`` would write."""
    with blaming(f"Cannot save the fit to {path}"):
        return FIT.seal(_ABOUT, RECORD.write(fit, None))


def save(fit: Record, path: PathLike) -> None:
    FIT.write(path, require_savable(fit, path))


def load(path: PathLike) -> Record:
    return FIT.load(path)
