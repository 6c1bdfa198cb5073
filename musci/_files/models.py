"""The fields of fitted models: predictors, the default model, and a fit's thresholds.

Their scope has the ``names`` of the design's columns, the ``score``, the ``side`` and the outcome's
``transform``.
"""

from __future__ import annotations

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from musci._base import MusciError
from musci._estimators.doubly_robust import Thresholds
from musci._files.fields import (
    BOOLEAN,
    COUNT,
    EXTENDED,
    FRACTION,
    NONNEGATIVE,
    NUMBER,
    POSITIVE,
    TEXT,
    Document,
    Field,
    Scope,
    array,
    integer,
    number,
    one_of,
    record,
    require,
    tagged,
)
from musci._files.vectors import (
    MOST_COLUMNS,
    by_name,
    coefficients,
    increasing,
    keyed,
    numbers,
    triangle,
    vector,
)
from musci._learners.predictors import LINKS, Blend, Glm, Linear, Positive
from musci._model.codes import CodeEffects, LevelSums
from musci._model.columns import Expansion
from musci._model.conformal import FAR, Ranks
from musci._model.distribution import Coefficients, Columns, CumulativeModel
from musci._model.spline import Spline
from musci._scores.bands import Dispersion, ScoreModel
from musci._scores.fitting import quantile_levels
from musci._scores.interface import SCORES, Recalibration
from musci._scores.lattice import Lattice
from musci._settings import MAX_FOLDS

LEARNED = "(learner)"  # the name of the column that holds the learner's prediction
SCALED = "(log scale)"  # and of the one from the user's scale
SLOPES = ("location", "spread", "mass")  # beta, gamma and delta
_MOST_KNOTS = 2_000
_MOST_LEVELS = _MOST_ALPHAS = 1_000_000
_PREDICTORS = {Linear: "linear", Glm: "glm", Blend: "blend", Positive: "positive"}


def _predictor_kind(model: Any, scope: Scope) -> str:
    if type(model) in _PREDICTORS:
        return _PREDICTORS[type(model)]
    link = getattr(model.estimator, "link", None)
    culprit = f"{type(link).__name__} link" if link else type(model.estimator).__name__
    raise MusciError(
        f"its {culprit} cannot be written as plain numbers. Fit with the default learners, or a "
        f"statsmodels family with one of the links {', '.join(LINKS)}; or pickle the results, "
        "which keeps the patients' rows too."
    )


def _blend(fields: Scope) -> Blend:
    weights = np.array([part.weight for part in fields.parts])
    require(abs(weights.sum() - 1) <= 1e-9, "the weights of a blend do not sum to one")
    return Blend([part.model for part in fields.parts], weights)


def _predictor(depth: int) -> Field:
    """Predictors may lie within one another, to this depth."""
    line = coefficients("names").inline()
    options = {
        "linear": record(Linear, coefficients=line),
        "glm": record(Glm, link=one_of(LINKS), coefficients=line),
    }
    if depth:
        inner = _predictor(depth - 1)
        part = record(weight=number(0, 1).at(itemgetter(0)), model=inner.at(itemgetter(1)))
        parts = array(part, MAX_FOLDS + 1, 1).at(lambda b: zip(b.weights, b.parts, strict=True))
        options["blend"] = record(_blend, parts=parts)
        options["positive"] = record(
            Positive, log=BOOLEAN, low=POSITIVE, high=POSITIVE, model=inner.at("inner")
        ).require(lambda p, _: p.low <= p.high, "the scale's lower limit is above its upper")
    return tagged(options, _predictor_kind)


def _yardstick(fields: Scope) -> Dispersion:
    wanted = len(quantile_levels(0.5, fields.side)) if fields.score == "cqr" else 0
    fits = len(fields.quantiles or ()) == wanted and (fields.scale is None) == (
        fields.score == "asr"
    )
    require(fits, f"its scale and quantiles are not those of the score {fields.score!r}")
    return Dispersion(fields.scale, fields.quantiles)


PREDICTOR = _predictor(depth=3)
SCALE = PREDICTOR.require(
    lambda model, _: isinstance(model, Positive), "its scale is not held positive"
).nullable()
YARDSTICK = record(
    _yardstick,
    scale=SCALE.means(
        "some", "The size of errors", "Each term's effect on the requester's errors."
    ),
    quantiles=array(PREDICTOR, 2, 1)
    .nullable()
    .means("some", "Large errors", "Each term's effect on the requester's large errors."),
)
SCORE_MODEL = record(
    lambda found: ScoreModel(found.location, found.folds, found.side),
    location=PREDICTOR,
    folds=array(YARDSTICK, MAX_FOLDS, 1).at("yardsticks"),
)


def expansion(names: str) -> Field:
    """The units of each column, and whether it has curves."""
    units = record(dict, centre=NUMBER, gain=NONNEGATIVE, curved=BOOLEAN)

    def read(columns: list[Document]) -> Expansion:
        centre, gain, curved = (np.array([item[key] for item in columns]) for key in units.parts)
        return Expansion(centre, gain, curved.astype(bool))

    def write(item: Expansion) -> list[Document]:
        columns = zip(item.centre, item.gain, item.curved, strict=True)
        return [dict(zip(units.parts, column, strict=True)) for column in columns]

    return by_name(units, names, "columns").convert(read, write)


def expanded_names(expansion: Expansion, names: Sequence[str]) -> list[str]:
    """A name for each column of B."""
    return [
        f"curve {degree} of {names[parent]}" if degree else names[parent]
        for parent, degree in zip(expansion.parents, expansion.degrees, strict=True)
    ]


_LEVEL_SUMS = record(
    LevelSums,
    levels=array(TEXT, _MOST_LEVELS)
    .convert(tuple)
    .means(
        "some",
        "Common codes",
        "The codes that many patients here have. No rare code is named, and nor is a common one if "
        "the patients with no named code would then be few.",
    ),
    scores=numbers(NUMBER, _MOST_LEVELS).means(
        "some",
        "Effects of the codes",
        "For each of those, a sum that says whether its patients' outcomes are higher or lower "
        "than their other terms suggest.",
    ),
    information=numbers(NONNEGATIVE, _MOST_LEVELS).means(
        "some", "Certainty of the codes", "For each, about how many patients have it."
    ),
    variance=number(1e-12, 1e6),
    unexplained=number(0, 2),
    patients=NONNEGATIVE,
).require(
    lambda own, _: len({*own.levels}) == len(own.levels) == len(own.scores) == len(own.information),
    "its codes and their sums do not match",
)
CODES = array(_LEVEL_SUMS, MOST_COLUMNS, 1).convert(tuple)
NO_VALUE = "its outcome has no possible value"
TIME = EXTENDED.require(lambda time, _: not np.isnan(time), NO_VALUE)
LATTICE = {"step": NONNEGATIVE, "low": EXTENDED, "high": EXTENDED, "slack": NONNEGATIVE}


def _model(fields: Scope) -> CumulativeModel:
    h = np.r_[fields.level, fields.rises, [] if fields.mass_level is None else fields.mass_level]
    return CumulativeModel(
        columns=Columns(fields.columns, fields.learner, fields.scale, fields.codes),
        coefficients=Coefficients(h, np.array(fields.slopes), fields.covariance),
        transform=fields.transform,
        side=fields.side,
        **fields.arguments,
    )


MODEL = record(
    _model,
    {
        "linear": lambda s: [*s.names, *[LEARNED] * bool(s.learner), *[SCALED] * bool(s.scale)],
        "expanded": lambda s: expanded_names(s.columns, s.linear),
    },
    columns=expansion("linear").at("columns.expansion"),
    centre=vector("expanded", "centres"),
    spline=record(
        Spline,
        knots=numbers(NUMBER, _MOST_KNOTS, 1).require(
            lambda knots, _: (np.diff(knots) >= 0).all(), "its knots are out of order"
        ),
        shift=NONNEGATIVE,
        anchor=integer(0, _MOST_KNOTS),
    ).inline(),
    level=NUMBER.at(lambda model: model.coefficients.h[0]),
    rises=numbers(POSITIVE, _MOST_KNOTS)
    .at(lambda model: model.coefficients.h[1 : len(model.spline.knots)])
    .require(
        lambda rises, s: 1 + len(rises) == len(s.spline.knots) > s.spline.anchor,
        "its knots, anchor and rises do not match",
    ),
    mass_level=NUMBER.nullable().at(
        lambda model: next(iter(model.coefficients.h[len(model.spline.knots) :]), None)
    ),
    slopes=keyed(vector("expanded", "slopes"), *SLOPES).at("coefficients.slopes"),
    covariance=triangle(lambda s: len(s.spline.knots) + len(s.expanded), "covariance").at(
        "coefficients.covariance"
    ),
    lattice=record(Lattice, **LATTICE, single=BOOLEAN).require(
        lambda lattice, _: lattice.low <= lattice.high, NO_VALUE
    ),
    knee=NONNEGATIVE,
    follow_up=TIME,
    longest=TIME,
    learner=PREDICTOR.nullable().at("columns.learner"),
    scale=SCALE.at("columns.scale"),
    codes=record(CodeEffects, terms=CODES, strength=NONNEGATIVE).at("columns.codes").since(3),
)


def _thresholds(fields: Scope) -> Thresholds:
    """The scope has the fit's ``alphas`` and, under exact=True, its ``ranked_model``."""
    alphas, values, ranks, model = fields.alphas, fields.values, fields.ranks, fields.ranked_model
    require(
        len(alphas) == len(values) and (np.diff(alphas) > 0).all() and (values > -np.inf).all(),
        "its thresholds are not one number for each of increasing alphas",
    )
    recalibrated = fields.recalibration is not None
    require(
        recalibrated == (fields.score == "distribution") and (ranks is None) == (model is None),
        "its thresholds are not those of its score",
    )
    if ranks is None or not recalibrated:
        return Thresholds(alphas, values, fields.recalibration)
    sizes = {*map(len, ranks.cuts)}, {*map(len, ranks.moments)}
    require(sizes == ({len(alphas)}, {len(model.centre)}), "its ranks are not whole")
    cuts, (low, high) = np.reshape(ranks.cuts, (2, 2, -1)), ranks.limits
    require((np.abs(cuts[:, 0]) <= FAR).all() and low <= high, "its ranks are out of range")
    ranks = Ranks(model, cuts, ranks.patients, np.array(ranks.moments), (low, high))
    return Thresholds(alphas, values, fields.recalibration, ranks)


_BY_ALPHA = numbers(EXTENDED, _MOST_ALPHAS, 1)
_CUTS = keyed(_BY_ALPHA, "lower_residual", "lower_outcome", "upper_residual", "upper_outcome")
STRATUM = record(
    _thresholds,
    values=_BY_ALPHA,
    recalibration=record(
        Recalibration,
        positions=increasing(len(SCORES), "calibrated positions").at("quantiles"),
        least_tail=number(0, 1),
        outcomes=NONNEGATIVE,
    ).since(2),
    ranks=record(
        cuts=_CUTS.at(lambda ranks: ranks.cuts.reshape(4, -1)).inline(),
        moments=keyed(numbers(NUMBER, MOST_COLUMNS), "means", "variances", "ranges").inline(),
        limits=array(EXTENDED, 2, 2),
        patients=COUNT,
    ).since(3),
)
THRESHOLDS = record(_thresholds, alphas=numbers(FRACTION, _MOST_ALPHAS, 1), **STRATUM.parts)
