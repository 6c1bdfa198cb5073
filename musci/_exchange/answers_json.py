"""The sources' answers as JSON, and the checks that their numbers are possible."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from musci._data.recipe import Levels
from musci._exchange import one_round, summaries_json
from musci._exchange.levels import Coding
from musci._exchange.one_round import OnlyReply, OnlyRequest
from musci._exchange.questions_json import MEANS, Question, kind_of, read_means, write_means
from musci._exchange.summaries_json import SLACK
from musci._files import schemas, vectors_json
from musci._files.documents import Document, require
from musci._files.model_json import expanded_names
from musci._files.recipes_json import LEVELS
from musci._legacy import exchange as legacy
from musci._settings import Settings
from musci._sites.messages import (
    PENALTY_FOLDS,
    Declined,
    Means,
    ModelReply,
    Reply,
    ResidualReply,
    ScoreReply,
    Slopes,
    SpreadsReply,
    SummaryReply,
    SummaryRequest,
    Tilt,
)

Answer: TypeAlias = Reply | OnlyReply | Levels
_ROWS = schemas.whole(1)
_TILT = schemas.fields(
    means_before=MEANS, means_after=MEANS, effective_size=schemas.number(1 - SLACK, 1e12)
)
_REGRESSION = schemas.fields(slopes=vectors_json.PARTLY_NAMED, residual_variance=schemas.number(0))


ANSWER = schemas.kinds(
    {
        "levels": {"levels": LEVELS},
        "declined": {"reason": schemas.LINE},
        **legacy.ANSWERS,
        "only_summary": one_round.ANSWER,
        "spreads": summaries_json.SPREADS,
        "summary": summaries_json.SUMMARY,
        "residuals": {
            "reweighting": _TILT,
            "calibrating_rows": _ROWS,
            "fitting_rows": _ROWS,
            "residual_series": summaries_json.series(2),
            "sums_of_squares": schemas.array(schemas.number(0, 1), PENALTY_FOLDS, PENALTY_FOLDS),
        },
        "model": {
            "reweighting": _TILT,
            "log_weights": schemas.fields(**vectors_json.COEFFICIENTS),
            "rows": _ROWS,
            "regressions": schemas.mapping(_REGRESSION, 4),
            "residual_quantiles": schemas.mapping(schemas.number(), 2),
            "cross_products": schemas.mapping(vectors_json.PARTLY_NAMED, vectors_json.MOST_COLUMNS),
        },
        "scores": {"reweighting": _TILT, "score_series": summaries_json.series(1)},
    }
)


def write_answer(
    answer: Answer,
    question: Question,
    coding: Coding,
    settings: Settings,
    version: int,
) -> Document:
    if isinstance(answer, dict):
        return {"kind": "levels", "levels": answer}
    if isinstance(answer, Declined):
        return {"kind": "declined", "reason": answer.reason}
    kind, survival = kind_of(question), coding.recipe.outcome.event is not None
    if kind in legacy.ROUND_OF:
        return {"kind": kind, **legacy.write_answer(answer, question, coding)}
    if isinstance(answer, SpreadsReply):
        return {"kind": kind, **summaries_json.write_spreads(answer, coding.columns, survival)}
    if isinstance(answer, SummaryReply):
        assert isinstance(question, SummaryRequest)
        columns = expanded_names(question.expansion, coding.columns)
        return {"kind": kind, **summaries_json.write_summary(answer, columns, survival)}
    if isinstance(answer, OnlyReply):
        assert isinstance(question, OnlyRequest)
        return {"kind": kind, **answer.write(question, coding.recipe)}
    tilt = {
        "means_before": write_means(answer.tilt.before, coding.basis),
        "means_after": write_means(
            Means(answer.tilt.after, answer.tilt.before.usable), coding.basis
        ),
        "effective_size": float(answer.tilt.effective_size),
    }
    if isinstance(answer, ScoreReply):
        return {"kind": "scores", "reweighting": tilt, "score_series": answer.scores.tolist()}
    if isinstance(answer, ResidualReply):
        return {
            "kind": "residuals",
            "reweighting": tilt,
            "calibrating_rows": answer.calibrating,
            "fitting_rows": answer.fitting,
            "residual_series": answer.residuals.tolist(),
            "sums_of_squares": answer.squares.tolist(),
        }
    own, names, models = answer.slopes, coding.names, _models(settings)
    # Version 1 has no null here, so a withheld number is 0.
    shown = np.full(own.gram.shape, True) if version == 1 or own.withheld is None else ~own.withheld
    regressions = [
        {
            "slopes": vectors_json.partly_named(names, slopes, np.diag(shown)),
            "residual_variance": float(variance),
        }
        for slopes, variance in zip(own.slopes, own.variances, strict=True)
    ]
    return {
        "kind": "model",
        "reweighting": tilt,
        "log_weights": vectors_json.write_coefficients(coding.basis, answer.log_ratio),
        "rows": int(own.rows),
        "regressions": vectors_json.named(models, regressions),
        "residual_quantiles": vectors_json.named(models[2:], own.shape),
        "cross_products": summaries_json.write_gram(names, np.where(shown, own.gram, np.nan)),
    }


def read_answer(
    found: Document,
    question: Question,
    coding: Coding,
    settings: Settings,
    observed: int | None,
) -> Answer:
    """The answer to a question after the first, from a site with ``observed`` outcomes."""
    if found["kind"] == "declined":
        return Declined(found["reason"])
    possible = observed is None or found.get("patients", 0) <= observed
    require(possible, "it used more patients than it has")
    if found["kind"] in legacy.ROUND_OF:
        old: Answer = legacy.read_answer(found, question, coding)
        return old
    if found["kind"] == "spreads":
        return summaries_json.read_spreads(found, coding.columns)
    if isinstance(question, SummaryRequest):
        return summaries_json.read_summary(
            found, expanded_names(question.expansion, coding.columns)
        )
    if isinstance(question, OnlyRequest):
        return OnlyReply.read(found, question, coding.recipe)
    rows = observed or 0
    tilt = _read_tilt(found["reweighting"], coding.basis, rows)
    if found["kind"] == "scores":
        series = np.array(found["score_series"], dtype=float)
        require(abs(series[0] - 1) < SLACK, "its score_series is not that of a distribution")
        return ScoreReply(tilt, series)
    if found["kind"] == "residuals":
        sizes = int(found["calibrating_rows"]), int(found["fitting_rows"])
        require(max(sizes) <= rows, "it used more rows than it has")
        series = np.array(found["residual_series"], dtype=float)
        return ResidualReply(tilt, series, np.array(found["sums_of_squares"], dtype=float), *sizes)
    require(found["rows"] == rows, "its rows are not its count of observed outcomes")
    names, models = coding.names, _models(settings)
    fits = vectors_json.in_order(models, found["regressions"], "regressions")
    gram = summaries_json.read_gram(names, found)
    gram, withheld = np.nan_to_num(gram), np.isnan(gram)
    values = np.array([vectors_json.vector(names, fit["slopes"], "slopes") for fit in fits])
    require(bool((np.isnan(values) == np.diag(withheld)).all()), "its slopes are withheld unevenly")
    slopes = Slopes(
        rows,
        gram,
        np.nan_to_num(values),
        np.array([fit["residual_variance"] for fit in fits], dtype=float),
        vectors_json.vector(models[2:], found["residual_quantiles"], "residual_quantiles"),
        withheld,
    )
    return ModelReply(
        tilt, vectors_json.read_coefficients(coding.basis, found["log_weights"]), slopes
    )


def _models(settings: Settings) -> list[str]:
    ends = ["lower", "upper"] if settings.side == "both" else [settings.side]
    models = ["outcome", "log_scale", *(f"{end}_quantile" for end in ends)]
    return models[: {"asr": 1, "local_asr": 2}.get(settings.score)]


def _read_tilt(found: Document, basis: list[str], rows: int) -> Tilt:
    before, after = (read_means(found[name], basis) for name in ("means_before", "means_after"))
    require(np.array_equal(before.usable, after.usable), "its means are withheld unevenly")
    size = float(found["effective_size"])
    require(size <= rows * (1 + SLACK), "its effective_size exceeds its observed outcomes")
    return Tilt(before, after.values, size)
