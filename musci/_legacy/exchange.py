"""The questions and answers of format 2's default, as a study's files hold them."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from musci._data.recipe import Evaluated
from musci._data.rows import Rows
from musci._exchange import holdings
from musci._exchange.levels import Coding
from musci._exchange.plan import Plan
from musci._files import schemas
from musci._files.documents import Document
from musci._files.model_json import EXPANSION, read_expansion, write_expansion
from musci._legacy import moments_json, one_round
from musci._legacy.distributions_json import POWER
from musci._legacy.messages import MomentsRequest, OutlineRequest
from musci._legacy.one_round import OnlyReply, OnlyRequest
from musci._legacy.power import NAMES
from musci._legacy.source import Source
from musci._settings import Settings

LAST_VERSION = 2
KINDS: dict[type, str] = {
    OnlyRequest: "one_round",
    OutlineRequest: "outline",
    MomentsRequest: "moments",
}
ROUND_OF = {"one_round": 1, "outline": 2, "moments": 3}
QUESTIONS = {
    "one_round": one_round.QUESTION,
    "outline": {},
    "moments": {"units": EXPANSION, "powers": schemas.array(POWER, len(NAMES), 1)},
}
ANSWERS = {
    "one_round": one_round.ANSWER,
    "outline": moments_json.OUTLINE,
    "moments": moments_json.MOMENTS,
}


def write_question(question: Any, coding: Coding) -> Document:
    if isinstance(question, MomentsRequest):
        units = write_expansion(question.expansion, coding.columns)
        return {"units": units, "powers": [asdict(power) for power in question.powers]}
    return question.write() if isinstance(question, OnlyRequest) else {}


def read_question(found: Document, coding: Coding) -> Any:
    if found["kind"] == "moments":
        expansion = read_expansion(found["units"], coding.columns)
        return MomentsRequest(expansion, moments_json.read_powers(found["powers"]))
    return OnlyRequest.read(found) if found["kind"] == "one_round" else OutlineRequest()


def write_answer(answer: Any, question: Any, coding: Coding) -> Document:
    if isinstance(question, MomentsRequest):
        return moments_json.write_moments(answer, question, coding)
    if isinstance(answer, OnlyReply):
        return answer.write(question, coding.recipe)
    return moments_json.write_outline(answer, coding.columns)


def read_answer(found: Document, question: Any, coding: Coding) -> Any:
    if isinstance(question, MomentsRequest):
        return moments_json.read_moments(found, question, coding)
    if isinstance(question, OnlyRequest):
        return OnlyReply.read(found, question, coding.recipe)
    return moments_json.read_outline(found, coding.columns)


def answer(
    question: Any, plan: Plan, coding: Coding, evaluated: Evaluated, settings: Settings
) -> tuple[Evaluated | Rows, Any]:
    """The rows that a source used, and its reply."""
    if isinstance(question, OnlyRequest):
        return one_round.answer(question, plan, evaluated, settings)
    rows = holdings.coded_rows(evaluated, coding)
    return rows, Source(rows, settings).answer(question)
