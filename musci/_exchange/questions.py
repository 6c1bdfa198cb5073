"""Each kind of question: its round, its fields and its answer's, and the words that describe both.

The fields' scope is the study's ``Coding``, with its ``score``, its ``side`` and the ``version``.
An answer's also has the ``question``, and the site's count of ``observed`` outcomes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from types import NoneType
from typing import Any

import numpy as np

from musci._base import Array
from musci._data.recipe import Evaluated
from musci._data.rows import Rows
from musci._exchange import local_rows, one_round
from musci._exchange.coding import Coding
from musci._exchange.one_round import ASKED_UNITS, NEAR, SITE_LEVELS, OneRoundRequest
from musci._exchange.plan import Plan
from musci._exchange.summaries import SLACK, SPREADS_REPLY, SUMMARY, cross_products, series
from musci._files.documents import VERSION
from musci._files.fields import (
    NONNEGATIVE,
    NUMBER,
    POSITIVE,
    Document,
    Field,
    Scope,
    integer,
    number,
    record,
    require,
)
from musci._files.models import YARDSTICK, expanded_names, expansion
from musci._files.vectors import by_name, coefficients, numbers, unsigned_zero, vector
from musci._nuisances.cdf import Series
from musci._settings import Settings
from musci._sites.messages import (
    PENALTY_FOLDS,
    Means,
    ModelReply,
    ModelRequest,
    ResidualReply,
    ResidualRequest,
    ScoreReply,
    ScoreRequest,
    Slopes,
    SpreadsRequest,
    SummaryRequest,
    Tilt,
)
from musci._sites.source import Source


def _ask_source(
    question: Any, plan: Plan, coding: Coding, evaluated: Evaluated, settings: Settings
) -> tuple[Evaluated | Rows, Any]:
    rows = local_rows.coded_rows(evaluated, coding)
    return rows, Source(rows, settings).answer(question)


@dataclass(frozen=True)
class Kind:
    name: str
    round: int
    request: type
    question: Field
    answer: Field
    wants: str  # what is asked for, on the page for a privacy officer
    about_question: str  # these two: what each file says that it holds
    about_answer: list[str]
    respond: Callable[..., tuple[Evaluated | Rows, Any]] = _ask_source  # the rows used, and a reply
    versions: range = range(1, VERSION + 1)  # of the format


def _or_null(values: Array, shown: Array) -> list[float | None]:
    return [value if usable else None for value, usable in zip(values, shown, strict=True)]


# The paper's methods and the adaptive estimator of the other scores reweight each source.
_NUMBER = unsigned_zero(NUMBER).nullable()
_MEANS = by_name(_NUMBER, "basis", "means").convert(
    lambda values: Means(np.nan_to_num(given := np.array(values, float)), ~np.isnan(given)),
    lambda means: _or_null(means.values, means.usable),
)
_TARGET_MEANS = _MEANS.at("target").means(
    "some", "Averages", "The requester's average of each term."
)
_SERIES = record(Series, centre=NUMBER, spread=POSITIVE).means(
    "some", "Errors", "The requester's usual prediction error, and how widely it varies."
)


def _tilt(fields: Scope) -> Tilt:
    before, after, size = fields.means_before, fields.means_after, fields.effective_size
    require(np.array_equal(before.usable, after.usable), "its means are withheld unevenly")
    most = (fields.observed or 0) * (1 + SLACK)
    require(size <= most, "its effective_size exceeds its observed outcomes")
    return Tilt(before, after.values, size)


_TILT = record(
    _tilt,
    means_before=_MEANS.at("before"),
    means_after=_MEANS.at(lambda tilt: Means(tilt.after, tilt.before.usable)),
    effective_size=number(1 - SLACK, 1e12),
).means(
    "some",
    "Reweighted averages",
    "The average of each term before and after patients like the requester's are made to count for "
    "more, and how many patients the result is worth.",
)
_ROWS = integer(1).require(lambda n, s: n <= (s.observed or 0), "it used more rows than it has")
_RESIDUAL_REQUEST = record(
    ResidualRequest,
    target_means=_TARGET_MEANS,
    series=_SERIES,
    threshold=NUMBER.means(
        "some", "A large error", "A rough size that few of those errors exceed."
    ),
)
_RESIDUAL_REPLY = record(
    ResidualReply,
    reweighting=_TILT.at("tilt"),
    calibrating_rows=_ROWS.at("calibrating").means(
        "itself", "Patients judged", "How many patients' errors are summarised."
    ),
    fitting_rows=_ROWS.at("fitting").means(
        "itself", "Patients learnt from", "How many patients the predictions rest on."
    ),
    residual_series=series(2)
    .at("residuals")
    .means(
        "some",
        "The shape of errors",
        "Averages that show roughly how the prediction errors differ from what the site expected.",
    ),
    sums_of_squares=numbers(number(0, 1), PENALTY_FOLDS, PENALTY_FOLDS)
    .at("squares")
    .means("some", "Variability", "How that difference varies in random large groups."),
)


def _regression_names(scope: Scope) -> list[str]:
    ends = ["lower", "upper"] if scope.side == "both" else [scope.side]
    names = ["outcome", "log_scale", *(f"{end}_quantile" for end in ends)]
    return names[: {"asr": 1, "local_asr": 2}.get(scope.score)]


def _read_regressions(fields: Scope) -> Slopes:
    require(fields.rows == fields.observed, "its rows are not its count of observed outcomes")
    slopes = np.array([fit.slopes for fit in fields.regressions], dtype=float)
    gram, withheld = np.nan_to_num(fields.cross_products), np.isnan(fields.cross_products)
    require((np.isnan(slopes) == np.diag(withheld)).all(), "its slopes are withheld unevenly")
    variances = np.array([fit.residual_variance for fit in fields.regressions])
    quantiles = fields.residual_quantiles
    return Slopes(fields.rows, gram, np.nan_to_num(slopes), variances, quantiles, withheld)


def _write_regressions(fitted: Slopes, scope: Scope) -> Document:
    # Version 1 has no null here, so a withheld number is 0.
    marked = scope.version > 1 and fitted.withheld is not None
    withheld = np.asarray(fitted.withheld) if marked else np.full(fitted.gram.shape, False)
    rows = [_or_null(slopes, ~np.diag(withheld)) for slopes in fitted.slopes]
    fits = zip(rows, fitted.variances, strict=True)
    return {
        "rows": fitted.rows,
        "regressions": [{"slopes": slopes, "residual_variance": v} for slopes, v in fits],
        "residual_quantiles": fitted.shape,
        "cross_products": np.where(withheld, np.nan, fitted.gram),
    }


_REGRESSION = record(slopes=by_name(_NUMBER, "names", "slopes"), residual_variance=NONNEGATIVE)
_REGRESSIONS = record(
    _read_regressions,
    {"models": _regression_names, "quantile_models": lambda scope: scope.models[2:]},
    rows=integer(1).means("itself", "Rows", "How many rows with an outcome are summarised."),
    regressions=by_name(_REGRESSION, "models", "regressions", most=4).means(
        "some",
        "Effects",
        "How much each term raises or lowers the outcome and the size of the prediction errors, "
        "and how much is left unexplained.",
    ),
    residual_quantiles=vector("quantile_models", "residual_quantiles", most=2).means(
        "some", "Large errors", "Rough sizes that few prediction errors exceed."
    ),
    cross_products=cross_products("names"),
).adapt(write=_write_regressions)
_MODEL_REPLY = record(
    ModelReply,
    reweighting=_TILT.at("tilt"),
    log_weights=coefficients("basis")
    .at("log_ratio")
    .means("some", "Weighting", "What each term adds to a patient's weight; 0 if withheld."),
    slopes=_REGRESSIONS.inline(),
)
_SCORE_REQUEST = record(
    ScoreRequest,
    target_means=_TARGET_MEANS,
    series=_SERIES,
    overlap=coefficients("basis").means(
        "some", "Weighting", "How to make patients like the requester's count for more."
    ),
    other_sites_slopes=vector("names", "slopes")
    .nullable()
    .at("location")
    .means("some", "Effects", "Each term's effect, combined from the other sites."),
    yardstick=YARDSTICK.inline(),
)
_SCORE_REPLY = record(
    ScoreReply,
    reweighting=_TILT.at("tilt"),
    score_series=series(1)
    .at("scores")
    .require(lambda v, _: abs(v[0] - 1) < SLACK, "its score_series is not that of a distribution")
    .means(
        "some",
        "The shape of errors",
        "Averages that show roughly how common small and large prediction errors are.",
    ),
)

_SUMMARY_REQUEST = record(
    SummaryRequest,
    {"expanded": lambda scope: expanded_names(scope.units, scope.columns)},
    units=expansion("columns")
    .at("expansion")
    .require(lambda units, _: units.gain.all(), "one of its units has no gain")
    .means(*ASKED_UNITS),
    near=coefficients("expanded").nullable().means(*NEAR),
)
# For an answer in the question's units.
IN_ITS_UNITS = {"expanded": lambda scope: expanded_names(scope.question.expansion, scope.columns)}

_FIT = "How the outcome depends on the columns over all patients, and how sure that is."
_ABOUT_MEANS = "the agreed categories; the target's mean of each term (null: withheld)"
_ABOUT_ERRORS = f"{_ABOUT_MEANS}; the centre and spread of its prediction errors"
_ABOUT_TILT = (
    "reweighting: the mean of each term among patients with an outcome, before and after they are "
    "weighted to resemble the target's (null: withheld), and how many patients the weights are "
    "worth."
)
ABOUT_SPREADS = [
    "means, deviations: the mean and standard deviation of each term (null: withheld).",
    "measurements: the terms that are far from having only two values.",
]
_ABOUT_SUMMARY = [
    "means, any weighted_means, cross_products: the means of the terms, and how they covary (null: "
    "withheld).",
    "knots, shares, lowest, highest, step, nonnegative: outcomes that part the patients into large "
    "groups, the share below each, any value at either end that many share, and the rounding.",
    "baseline, slopes, directions: the site's regression, and how precise it is (null: withheld).",
    "patients, and any of finished, cut_short and top: how many patients were used, and how long "
    "they were followed.",
]
_SINCE_3 = range(3, VERSION + 1)  # the default's questions changed with its model
SUMMARY_ROUND = 3
KINDS = [
    Kind(
        "levels",
        round=1,
        request=NoneType,
        question=record(lambda _: None),
        answer=record(attrgetter("levels"), levels=SITE_LEVELS.at(dict)),
        wants="The names of common categories, and counts of patients.",
        about_question="the names of its common categories",
        about_answer=["levels: the names of the categories that at least min_cell patients have."],
    ),
    Kind(
        "only_summary",
        round=1,
        request=OneRoundRequest,
        question=one_round.QUESTION,
        answer=one_round.ANSWER,
        wants=_FIT,
        about_question="the centre and spread of its measurements",
        about_answer=[
            "levels: the categories used: the target's, and the site's own common ones.",
            *_ABOUT_SUMMARY,
        ],
        respond=one_round.answer,
        versions=_SINCE_3,
    ),
    Kind(
        "spreads",
        round=2,
        request=SpreadsRequest,
        question=record(SpreadsRequest),
        answer=SPREADS_REPLY,
        wants="The average and spread of each column, to agree on common units. For a yes-or-no "
        "outcome, also a first estimate of how it depends on the columns.",
        about_question="the agreed categories",
        about_answer=[
            *ABOUT_SPREADS,
            "For an outcome with two values only, the fields of a first regression follow.",
            *_ABOUT_SUMMARY,
        ],
        versions=_SINCE_3,
    ),
    Kind(
        "summary",
        round=SUMMARY_ROUND,
        request=SummaryRequest,
        question=_SUMMARY_REQUEST,
        answer=SUMMARY.given(IN_ITS_UNITS),
        wants=_FIT,
        about_question="the units in which to answer, and for an outcome with two values the "
        "slopes that the sites have found together",
        about_answer=_ABOUT_SUMMARY,
        versions=_SINCE_3,
    ),
    Kind(
        "residuals",
        round=2,
        request=ResidualRequest,
        question=_RESIDUAL_REQUEST,
        answer=_RESIDUAL_REPLY,
        wants="A rough summary of prediction errors, set against what the site expected.",
        about_question=f"{_ABOUT_ERRORS}, and a smoothed quantile of them",
        about_answer=[
            _ABOUT_TILT,
            "calibrating_rows, fitting_rows: how many patients were used.",
            "residual_series: weighted averages over those patients. They trace, smoothly, how "
            "their prediction errors differ from what the site's own model expects.",
            "sums_of_squares: the variability of that difference, in random groups of patients.",
        ],
    ),
    Kind(
        "model",
        round=2,
        request=ModelRequest,
        question=record(ModelRequest, target_means=_TARGET_MEANS),
        answer=_MODEL_REPLY,
        wants="How the outcome depends on the columns over all patients.",
        about_question=_ABOUT_MEANS,
        about_answer=[
            _ABOUT_TILT,
            "log_weights: the coefficients of that weighting.",
            "regressions: slopes, without intercepts, and residual variances, for the outcome and "
            "for the size of its prediction errors ({withheld}: withheld).",
            "residual_quantiles: smoothed quantiles of the standardised prediction errors.",
            "cross_products: how the terms vary together, summed over rows ({withheld}: withheld).",
        ],
    ),
    Kind(
        "scores",
        round=3,
        request=ScoreRequest,
        question=_SCORE_REQUEST,
        answer=_SCORE_REPLY,
        wants="A rough summary of prediction errors.",
        about_question=f"{_ABOUT_ERRORS}; the coefficients of its model of their size; the other "
        "sites' combined slopes; coefficients that weight your patients toward its own",
        about_answer=[
            _ABOUT_TILT,
            "score_series: weighted averages over those patients. They trace, smoothly, the "
            "distribution of their prediction errors.",
        ],
    ),
]
