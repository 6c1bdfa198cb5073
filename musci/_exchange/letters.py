"""The two files that travel: a request, and the reply that is bound to it."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path

from musci._base import MusciError
from musci._data.network import Counts
from musci._exchange import answers_json, questions_json, review_page, wording
from musci._exchange.levels import Coding
from musci._exchange.one_round import OnlyRequest
from musci._exchange.plan import MESSAGE_MEGABYTES, PLAN, ROUND, STUDY_ID, Plan
from musci._exchange.settings_json import MIN_CELL
from musci._files import schemas
from musci._files.documents import VERSION, Document, Format, PathLike
from musci._files.recipes_json import LEVELS
from musci._files.saved import COUNTS

_ADDRESS = {"study": STUDY_ID, "round": ROUND, "site": schemas.LINE}
REQUEST = Format(
    "musci request",
    {
        **_ADDRESS,
        "previous_reply": schemas.optional(schemas.DIGEST),
        "plan": PLAN,
        "levels": LEVELS,
        "unshared_levels": LEVELS,
        "question": questions_json.QUESTION,
    },
    MESSAGE_MEGABYTES,
    "Ask the target to send its request again.",
)
REPLY = Format(
    "musci reply",
    {
        **_ADDRESS,
        "request": schemas.DIGEST,
        "min_cell": MIN_CELL,
        "counts": COUNTS,
        "answer": answers_json.ANSWER,
    },
    MESSAGE_MEGABYTES,
    "Take it out of the inbox; if that leaves a site's reply lacking, ask for it again.",
)


@dataclass(frozen=True)
class Request:
    study: str
    site: str  # of a plan for everyone, the site that wrote it
    previous_reply: str | None  # its checksum
    plan: Plan
    coding: Coding  # without levels in round 1
    question: questions_json.Question
    version: int = VERSION  # of the format: the study's, which the reply keeps to

    @property
    def kind(self) -> str:
        return questions_json.kind_of(self.question)

    @property
    def round(self) -> int:
        again = isinstance(self.question, OnlyRequest) and self.question.near is not None
        return questions_json.ROUND_OF[self.kind] + again

    @property
    def about(self) -> list[str]:
        return wording.about_request(self.plan, self.round, self.site, self.kind)

    def write(self) -> Document:
        return REQUEST.seal(
            self.about,
            self.version,
            study=self.study,
            round=self.round,
            site=self.site,
            previous_reply=self.previous_reply,
            plan=self.plan.write(),
            levels=self.coding.recipe.design.levels,
            unshared_levels=self.coding.unshared,
            question=questions_json.write_question(self.question, self.coding),
        )

    @classmethod
    def read(cls, found: Document) -> Request:
        plan = Plan.read(found["plan"])
        kind, again = found["question"]["kind"], "near" in found["question"]
        number = questions_json.ROUND_OF[kind] + (plan.everyone and again)
        if not number == found["round"] <= plan.rounds or (
            kind != "only_summary" if plan.everyone else kind == "only_summary" and again
        ):
            raise MusciError(f"its question does not belong in round {found['round']}.")
        if not questions_json.belongs_in(kind, found["version"]):
            raise MusciError(f"its question does not belong in format {found['version']}.")
        coding = Coding(plan.recipe.update(levels=found["levels"]), found["unshared_levels"])
        question = questions_json.read_question(found["question"], coding, plan.settings)
        address = found["study"], found["site"], found["previous_reply"]
        return cls(*address, plan, coding, question, int(found["version"]))

    @classmethod
    def open(cls, path: PathLike) -> tuple[Request, Document]:
        if review_page.is_page(Path(path)):
            raise MusciError(f"{path} is for people to read. Give the request's .json file.")
        found = REQUEST.read(path)
        with REQUEST.refusing(path):
            return cls.read(found), found


@dataclass(frozen=True)
class Reply:
    min_cell: int
    counts: Counts
    answer: answers_json.Answer

    def write(self, request: Request, checksum: str) -> Document:
        plan, version = request.plan, request.version
        answer = answers_json.write_answer(
            self.answer, request.question, request.coding, plan.settings, version
        )
        kind = answer["kind"]
        return REPLY.seal(
            wording.about_reply(plan, request.round, request.site, kind, self.min_cell, version),
            version,
            study=request.study,
            round=request.round,
            site=request.site,
            request=checksum,
            min_cell=self.min_cell,
            counts=asdict(self.counts),
            answer=answer,
        )

    @classmethod
    def read(cls, found: Document, request: Request) -> Reply:
        counts = Counts(**{name: n and int(n) for name, n in found["counts"].items()})
        answer, kind = found["answer"], found["answer"]["kind"]
        if kind != request.kind and (kind != "declined" or request.kind == "levels"):
            raise MusciError(f"it gives {kind!r} where the request asked for {request.kind!r}.")
        if not set(answer.get("levels", ())) <= set(request.plan.common_levels):
            raise MusciError("it has levels of a term that is not a factor at the target.")
        if kind == "levels":
            return cls(found["min_cell"], counts, answer["levels"])
        summary = answers_json.read_answer(
            answer, request.question, request.coding, request.plan.settings, counts.observed
        )
        return cls(found["min_cell"], counts, summary)
