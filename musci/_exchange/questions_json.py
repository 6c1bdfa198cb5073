"""The target's questions as JSON."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import TypeAlias

import numpy as np

from musci._exchange import one_round
from musci._exchange.levels import Coding
from musci._exchange.moments_json import read_powers
from musci._exchange.one_round import OnlyRequest
from musci._files import schemas, vectors_json
from musci._files.distributions_json import EXPANSION, POWER, read_expansion, write_expansion
from musci._files.documents import Document
from musci._files.predictors_json import YARDSTICK, read_yardstick, write_yardstick
from musci._nuisances.curves import Series
from musci._scores.conformal import Yardstick
from musci._scores.power import NAMES
from musci._settings import Settings
from musci._sites.messages import (
    Means,
    ModelRequest,
    MomentsRequest,
    OutlineRequest,
    Request,
    ResidualRequest,
    ScoreRequest,
)

Question: TypeAlias = Request | OnlyRequest | None  # None asks for the levels
MEANS = vectors_json.PARTLY_NAMED
_SERIES = schemas.fields(centre=schemas.number(), spread=schemas.number(1e-300))

QUESTION = schemas.kinds(
    {
        "levels": {},
        "one_round": one_round.QUESTION,
        "outline": {},
        "moments": {"units": EXPANSION, "powers": schemas.array(POWER, len(NAMES), 1)},
        "residuals": {"target_means": MEANS, "series": _SERIES, "threshold": schemas.number()},
        "model": {"target_means": MEANS},
        "scores": {
            "target_means": MEANS,
            "series": _SERIES,
            "overlap": schemas.fields(**vectors_json.COEFFICIENTS),
            "other_sites_slopes": schemas.optional(vectors_json.NAMED),
            **YARDSTICK,
        },
    }
)
KINDS: dict[type, str] = {
    OnlyRequest: "one_round",
    OutlineRequest: "outline",
    MomentsRequest: "moments",
    ResidualRequest: "residuals",
    ModelRequest: "model",
    ScoreRequest: "scores",
}
ROUND_OF = {
    "levels": 1,
    "one_round": 1,
    "outline": 2,
    "moments": 3,
    "residuals": 2,
    "model": 2,
    "scores": 3,
}


def kind_of(question: Question) -> str:
    return "levels" if question is None else KINDS[type(question)]


def write_question(question: Question, coding: Coding) -> Document:
    found: Document = {"kind": kind_of(question)}
    if question is None or isinstance(question, OutlineRequest):
        return found
    if isinstance(question, OnlyRequest):
        return found | question.write()
    if isinstance(question, MomentsRequest):
        units = write_expansion(question.expansion, coding.columns)
        return found | {"units": units, "powers": [asdict(power) for power in question.powers]}
    found["target_means"] = write_means(question.target, coding.basis)
    if isinstance(question, ModelRequest):
        return found
    series = question.series
    found["series"] = {"centre": float(series.centre), "spread": float(series.spread)}
    if isinstance(question, ResidualRequest):
        return found | {"threshold": float(question.threshold)}
    assert isinstance(question.yardstick, Yardstick)  # a study refuses a score of the user's
    slopes = (
        None if question.location is None else vectors_json.named(coding.names, question.location)
    )
    return found | {
        "overlap": vectors_json.write_coefficients(coding.basis, question.overlap),
        "other_sites_slopes": slopes,
        **write_yardstick(question.yardstick, coding.names),
    }


def read_question(found: Document, coding: Coding, settings: Settings) -> Question:
    if found["kind"] == "levels":
        return None
    if found["kind"] == "outline":
        return OutlineRequest()
    if found["kind"] == "moments":
        expansion = read_expansion(found["units"], coding.columns)
        return MomentsRequest(expansion, read_powers(found["powers"]))
    if found["kind"] == "one_round":
        return OnlyRequest.read(found)
    means = read_means(found["target_means"], coding.basis)
    if found["kind"] == "model":
        return ModelRequest(means)
    series = Series(float(found["series"]["centre"]), float(found["series"]["spread"]))
    if found["kind"] == "residuals":
        return ResidualRequest(means, series, float(found["threshold"]))
    slopes = found["other_sites_slopes"]
    return ScoreRequest(
        None if slopes is None else vectors_json.vector(coding.names, slopes, "slopes"),
        read_yardstick(found, coding.names, settings.score or "cqr", settings.side),
        series,
        vectors_json.read_coefficients(coding.basis, found["overlap"]),
        means,
    )


def write_means(means: Means, names: Sequence[str]) -> Document:
    return vectors_json.partly_named(names, means.values, means.usable)


def read_means(found: Document, names: Sequence[str]) -> Means:
    values = vectors_json.vector(names, found, "means")
    return Means(np.nan_to_num(values), ~np.isnan(values))
