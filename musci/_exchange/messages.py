"""The two files that travel: a request, and the reply that is bound to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from musci._base import MusciError
from musci._data.network import Counts
from musci._data.table import listing
from musci._exchange import questions
from musci._exchange.coding import Coding
from musci._exchange.one_round import OneRoundRequest
from musci._exchange.plan import MIN_CELL, PLAN, ROUND, STUDY_ID, Plan
from musci._exchange.questions import Kind
from musci._files.documents import VERSION, Format, PathLike
from musci._files.fields import DIGEST, LINE, Document, Scope, record, require, tagged
from musci._files.recipes import LEVELS
from musci._files.saved import COUNTS
from musci._legacy import exchange as legacy
from musci._sites.messages import Declined

KINDS = {kind.name: kind for kind in [*legacy.KINDS, *questions.KINDS]}
KIND_OF = {kind.request: kind for kind in KINDS.values()}
PAGE_MARK = "<!doctype html><!-- musci review page -->"
_MEGABYTES = 32
_ABOUT_DECLINED = ["reason: why the site gives no summary. There is nothing else."]


@dataclass(frozen=True)
class Request:
    study: str
    site: str  # of a plan for everyone, the site that wrote it
    previous_reply: str | None  # its checksum
    plan: Plan
    coding: Coding  # without levels in round 1
    question: Any  # None asks for the levels
    version: int = VERSION  # of the format: the study's, which the reply keeps to

    @property
    def kind(self) -> Kind:
        return KIND_OF[type(self.question)]

    @property
    def round(self) -> int:
        again = isinstance(self.question, OneRoundRequest) and self.question.near is not None
        return self.kind.round + again

    @property
    def about(self) -> list[str]:
        plan, number = self.plan, self.round
        title = f"Request {number} of {plan.rounds} from {plan.target!r} to {self.site!r}"
        holds = f"the target's spline knots and centres, and {self.kind.about_question}"
        if plan.everyone:
            title = f"Plan {number} from {plan.target!r} to {_readers(plan)}"
            title += ", which all see each reply"
            holds = "and its writer's common categories, spline knots and centres"
            holds += "; and the slopes that the sites have found together" * (number > 1)
        return [
            f"{title}. It asks for summaries, never for a patient's row.",
            f"It reads the columns {listing(plan.columns, len(plan.columns))}, for the model "
            f"{plan.expanded_formula}.",
            f"It holds the formula and settings, {holds}.",
        ]

    def scope(self, observed: int | None = None) -> Scope:
        """What the fields of its question and answer depend on."""
        return Scope(
            self.coding,
            question=self.question,
            version=self.version,
            score=self.plan.settings.score or "cqr",
            side=self.plan.settings.side,
            survival=self.coding.recipe.outcome.event is not None,
            observed=observed,
        )

    def write(self) -> Document:
        return REQUEST.seal(self.about, REQUEST.body.write(self, None), self.version)

    @classmethod
    def read(cls, document: Document) -> Request:
        return REQUEST.decode(document)

    @classmethod
    def open(cls, path: PathLike) -> tuple[Request, Document]:
        if is_page(Path(path)):
            raise MusciError(f"{path} is for people to read. Give the request's .json file.")
        document = REQUEST.read(path)
        with REQUEST.refusing(path):
            return cls.read(document), document


@dataclass(frozen=True)
class Reply:
    min_cell: int
    counts: Counts
    answer: Any  # of the request's kind, or Declined

    def write(self, request: Request, checksum: str) -> Document:
        """As the reply to the request with this checksum."""
        plan, declined = request.plan, isinstance(self.answer, Declined)
        withheld = "null" if request.version > 1 else 0
        lines = _ABOUT_DECLINED if declined else request.kind.about_answer
        about = [
            f"Reply {request.round} of {plan.rounds} from {request.site!r} to {_readers(plan)}. It "
            f"holds summaries of the columns {listing(plan.columns, len(plan.columns))}, and no "
            "patient's row.",
            f"Whatever would rest on fewer than min_cell = {self.min_cell} patients is withheld. "
            "That is not differential privacy.",
            "counts: patients with an outcome, without one, and left out (null: withheld).",
            *(line.format(withheld=withheld) for line in lines),
        ]
        addressed = Scope(request, request=checksum, **vars(self))
        return REPLY.seal(about, REPLY.body.write(addressed, request.scope()), request.version)

    @classmethod
    def read(cls, document: Document, request: Request) -> Reply:
        kind, asked = document["answer"]["kind"], request.kind.name
        if kind != asked and (kind != "declined" or asked == "levels"):
            raise MusciError(f"it gives {kind!r} where the request asked for {asked!r}.")
        known = set(document["answer"].get("levels", ())) <= set(request.plan.common_levels)
        require(known, "it has levels of a term that is not a factor at the target")
        return REPLY.body.read(document, request.scope(document["counts"]["observed"]))


def _readers(plan: Plan) -> str:
    return f"the sites {listing(plan.sites)}" if plan.everyone else repr(plan.target)


def _request(fields: Scope) -> Request:
    plan, kind, again = fields.plan, KINDS[fields.question["kind"]], "near" in fields.question
    once = kind.request is OneRoundRequest
    suits = once if plan.everyone else not (once and again)
    if not (suits and kind.round + (plan.everyone and again) == fields.round <= plan.rounds):
        raise MusciError(f"its question does not belong in round {fields.round}.")
    if fields.version not in kind.versions:
        raise MusciError(f"its question does not belong in format {fields.version}.")
    coding = Coding(plan.recipe.update(levels=fields.levels), fields.unshared_levels)
    request = Request(
        fields.study, fields.site, fields.previous_reply, plan, coding, None, fields.version
    )
    return replace(request, question=_QUESTION.read(fields.question, request.scope()))


def _kind_of_answer(answer: Any, scope: Scope) -> str:
    return "declined" if isinstance(answer, Declined) else KIND_OF[type(scope.question)].name


_ADDRESS = {"study": STUDY_ID, "round": ROUND, "site": LINE}
_QUESTION = tagged(
    {name: kind.question for name, kind in KINDS.items()},
    lambda question, _: KIND_OF[type(question)].name,
)
_DECLINED = record(Declined, reason=LINE.means("none", "Reason", "Why this site gives no summary."))
REQUEST = Format(
    "musci request",
    record(
        _request,
        **_ADDRESS,
        previous_reply=DIGEST.nullable(),
        plan=PLAN,
        levels=LEVELS.at("coding.recipe.design.levels").means(
            "none",
            "Agreed categories",
            "Those that are common at some site. A rare one of the requester's is not named.",
        ),
        unshared_levels=LEVELS.at("coding.unshared").means(
            "none", "Placeholders", "Nameless places for the requester's rare categories."
        ),
        # Raw, as it is read and written in the scope that the other fields make.
        question=_QUESTION.raw().at(lambda asked: _QUESTION.write(asked.question, asked.scope())),
    ),
    _MEGABYTES,
    "Ask the target to send its request again.",
)
REPLY = Format(
    "musci reply",
    record(
        lambda found: Reply(found.min_cell, found.counts, found.answer),
        **_ADDRESS,
        request=DIGEST,
        min_cell=MIN_CELL,
        counts=COUNTS.means(
            "itself", "Counts", "Rows with an outcome, without one, and left out of the analysis."
        ),
        answer=tagged(
            {"declined": _DECLINED} | {name: kind.answer for name, kind in KINDS.items()},
            _kind_of_answer,
        ),
    ),
    _MEGABYTES,
    "Take it out of the inbox; if that leaves a site's reply lacking, ask for it again.",
)


def is_page(path: Path) -> bool:
    """Whether it is a message's page for people to read, or a folder of nothing else."""
    if path.is_dir():
        inside = [part for part in path.iterdir() if not part.name.startswith(".")]
        return bool(inside) and all(part.is_file() and is_page(part) for part in inside)
    if not path.is_file():
        return False
    with open(path, "rb") as stream:
        return stream.read(len(PAGE_MARK)) == PAGE_MARK.encode()
