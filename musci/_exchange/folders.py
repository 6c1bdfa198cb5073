"""What a site's folder holds: the target's study or a plan for everyone, and the replies to it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

from musci._base import MusciError
from musci._data import table
from musci._exchange import review_page
from musci._exchange.messages import REPLY, REQUEST, Reply, Request, is_page
from musci._exchange.plan import (
    MAX_SOURCES,
    PLAN,
    ROUND,
    ROUNDS,
    STUDY_ID,
    Plan,
    family_field,
    file_name,
    plan_file,
)
from musci._files.documents import VERSION, Format
from musci._files.fields import (
    DIGEST,
    FRACTION,
    LABEL,
    TEXT,
    Document,
    Scope,
    array,
    mapping,
    one_of,
    record,
    require,
)
from musci._settings import POPULATIONS, Settings

_ABOUT = ["The target's record of a study, with a fingerprint of its data. Never send this file."]
_CLUTTER = ("desktop.ini", "thumbs.db")
_HEAD = 200  # bytes, among which a file names its format


@dataclass(frozen=True)
class Study:
    """The target's record of a study for one target: its choices, and every request so far."""

    folder: Path
    id: str
    formula: str
    method: str
    plan: Plan
    settings: Settings  # the plan's, with those that only the target needs
    sites: list[Any]  # as the user labels them, the target first
    data: str  # the fingerprint of the target's rows
    dropped: dict[str, int]  # the first round that each did not answer
    requests: list[dict[str, Document]]  # for each round so far
    version: int = VERSION  # a study keeps the format that it began in, which its sites can read

    @cached_property
    def sources(self) -> list[str]:
        return [table.label(site) for site in self.sites[1:]]

    @property
    def round(self) -> int:
        return len(self.requests)

    @property
    def inbox(self) -> Path:
        return self.folder / "inbox"

    def takes_part(self, site: str, number: int) -> bool:
        return number < self.dropped.get(site, number + 1)

    def request_file(self, site: str) -> Path:
        return self.folder / "outbox" / file_name("request", self.round, site)

    def choices(self) -> Document:
        """Everything that the user fixed at the start."""
        undated = replace(self.plan, date=None)
        return STUDY.body.write(replace(self, id="", plan=undated, dropped={}, requests=[]), None)

    def save(self) -> None:
        """The record, then the requests: a repeated step can write those again from it."""
        document = STUDY.seal(_ABOUT, STUDY.body.write(self, None), self.version)
        for name in ("inbox", "outbox"):
            (self.folder / name).mkdir(parents=True, exist_ok=True)
        STUDY.write(self.folder / "study.json", document)
        for site, request in self.requests[-1].items():
            review_page.write(self.folder, request, request, self.plan)
            REQUEST.write(self.request_file(site), request)

    @classmethod
    def open(cls, folder: Path) -> Study:
        if not (folder / "study.json").exists():
            raise MusciError(f"{folder} holds no study. Give the folder in which it was started.")
        return STUDY.load(folder / "study.json", folder=folder)


def _study(fields: Scope) -> Study:
    private = {"population": fields.population, "propensity": fields.propensity}
    if fields.guarantee:
        private |= {"exact": True, "confidence": fields.guarantee.confidence}
    settings = replace(fields.plan.settings, **private)
    return Study(fields.folder, settings=settings, version=fields.version, **fields.arguments)


STUDY = Format(
    "musci study",
    record(
        _study,
        study=STUDY_ID.at("id"),
        formula=TEXT,
        method=one_of(ROUNDS),
        population=one_of(POPULATIONS).at("settings.population"),
        propensity=family_field("propensity").at("settings.propensity"),
        plan=PLAN,
        sites=array(LABEL, 1 + MAX_SOURCES, 2),
        data=DIGEST,
        guarantee=record(confidence=FRACTION.nullable())
        .at(lambda study: study.settings if study.settings.exact else None)
        .since(3),
        dropped=mapping(ROUND, MAX_SOURCES),
        requests=array(mapping(REQUEST.document, MAX_SOURCES), 3, 1),
    ),
    megabytes=1024,
    remedy="Restore it, or start a new study in another folder.",
)


class Received(NamedTuple):
    path: Path
    checksum: str
    reply: Reply


class Inbox:
    """The replies of these ``sites``, and what is wrong with any other file."""

    def __init__(self, folder: Path, sites: Sequence[str]) -> None:
        self.folder, self.sites = folder, sites
        self.received: dict[tuple[int, str], Received] = {}  # by round and site
        self.faults: list[str] = []
        self.ignored: list[str] = []

    def replies(self, *rounds: int) -> dict[str, Reply]:
        """Each site's reply to the last of these rounds that it answered, in the study's order."""
        arrived = ((site, self.received.get((n, site))) for site in self.sites for n in rounds)
        return {site: received.reply for site, received in arrived if received}

    def require_sound(self) -> Self:
        if self.faults:
            more = f" The status lists {len(self.faults) - 1} more." if self.faults[1:] else ""
            raise MusciError(self.faults[0] + more)
        return self

    def _add_each(self, add: Callable[[Path], None], paths: Iterable[Path]) -> None:
        for path in paths:
            try:
                add(path)
            except MusciError as error:
                self.faults.append(str(error))


class TargetInbox(Inbox):
    """At the target of a study, where each reply answers a request of its own."""

    def __init__(self, study: Study) -> None:
        super().__init__(study.folder, study.sources)
        self.study = study
        self._add_each(self._add_reply, _files_in(study.inbox))
        self.faults += [
            f"{study.inbox} no longer holds the reply of {site!r} to round {number}. Put it back."
            for number in range(1, study.round)
            for site in self.waiting(number)
        ]

    def waiting(self, number: int) -> list[str]:
        return [
            site
            for site in self.study.requests[number - 1]
            if self.study.takes_part(site, number) and (number, site) not in self.received
        ]

    def _add_reply(self, path: Path) -> None:
        document, number, site = _read_reply(path)
        with REPLY.refusing(path):
            request = self._request_of(document, number, site)
            if not self.study.takes_part(site, number):
                self.ignored.append(f"{path} is not used: {site!r} was dropped from the study.")
                return
            if twin := self.received.get((number, site)):
                same = "the same" if twin.checksum == document["checksum"] else "another"
                raise MusciError(f"{twin.path.name} is {same} reply of {site!r} to round {number}.")
            later = self.study.requests[number].get(site) if number < self.study.round else None
            if later and later["previous_reply"] != document["checksum"]:
                raise MusciError(
                    f"round {number + 1} was built on another reply of {site!r} to round {number}."
                )
            reply = Reply.read(document, Request.read(request))
        self.received[number, site] = Received(path, document["checksum"], reply)

    def _request_of(self, document: Document, number: int, site: str) -> Document:
        study = self.study
        if document["study"] != study.id:
            raise MusciError(f"it belongs to study {document['study']}, and this is {study.id}.")
        if number > study.round:
            raise MusciError(f"it answers round {number}, and the study is in round {study.round}.")
        request = study.requests[number - 1].get(site)
        if request is None:
            raise MusciError(f"it comes from {site!r}, which was not asked in round {number}.")
        if document["request"] != request["checksum"]:
            raise MusciError(f"it answers another request than the one written for {site!r}.")
        return request


class SharedPlan(NamedTuple):
    path: Path
    document: Document
    request: Request


class SharedInbox(Inbox):
    """At any site of a study for everyone, where all replies of a round answer one plan."""

    def __init__(self, folder: Path) -> None:
        """The plans that the site has kept come first. Its own replies are in its outbox."""
        super().__init__(folder, ())
        self.plans: dict[int, SharedPlan] = {}  # by round
        kept = [folder / plan_file(number) for number in (1, 2)]
        sent = [path for path in _files_in(folder / "outbox") if path.suffix == ".json"]
        paths = [*sent, *filter(Path.exists, kept), *_files_in(folder / "inbox")]
        plans = [path for path in paths if path in kept or _is_plan(path)]
        self._add_each(self._add_plan, plans)
        if 1 not in self.plans:
            self.require_sound()
            raise MusciError(f"{folder} holds no plan. Put plan.json in {folder / 'inbox'}.")
        self.first = self.plans[1].request
        self.plan, self.sites = self.first.plan, self.first.plan.sites
        self._add_each(self._add_reply, (path for path in paths if path not in plans))

    def _add_plan(self, path: Path) -> None:
        request, document = Request.open(path)
        if not request.plan.everyone:
            raise MusciError(f"{path} is a request for one target, and not a plan for everyone.")
        for number, other in self.plans.items():
            same = other.request.study == request.study and (
                other.document["plan"] | {"rounds": 1} == document["plan"] | {"rounds": 1}
            )
            if not same or (
                number == request.round and other.document["checksum"] != document["checksum"]
            ):
                raise MusciError(
                    f"{path} is refused: it is another plan than {other.path}. Keep only the one "
                    "that the sites have answered."
                )
        self.plans.setdefault(request.round, SharedPlan(path, document, request))

    def _add_reply(self, path: Path) -> None:
        document, number, site = _read_reply(path)
        if document["study"] == self.first.study and number not in self.plans:
            raise MusciError(f"{path} answers {plan_file(number)}. Put that in the inbox too.")
        with REPLY.refusing(path):
            asked = self.plans.get(number, self.plans[1])
            ours = document["request"] == asked.document["checksum"]
            require(ours, f"it answers another plan than {asked.path}")
            require(site in self.sites, f"it comes from {site!r}, which the plan does not name")
            reply = Received(path, document["checksum"], Reply.read(document, asked.request))
            twin = self.received.setdefault((number, site), reply)
            require(twin.checksum == reply.checksum, f"{twin.path} is another reply of {site!r}")


def is_shared(folder: Path) -> bool:
    """Whether the folder is for a study for everyone, which has no record of a target's."""
    if (folder / "study.json").exists():
        return False
    return (folder / plan_file(1)).exists() or bool(_files_in(folder / "inbox"))


def _files_in(folder: Path) -> list[Path]:
    """Every file is read, whatever it is called: mail programs rename attachments."""
    paths = (path for path in sorted(folder.glob("*")) if path.name.lower() not in _CLUTTER)
    return [path for path in paths if not path.name.startswith(".") and not is_page(path)]


def _read_reply(path: Path) -> tuple[Document, int, str]:
    """With its round and its site."""
    if path.is_dir():
        raise MusciError(f"{path} is a folder. Put the replies directly in the inbox.")
    document = REPLY.read(path)
    return document, int(document["round"]), document["site"]


def _is_plan(path: Path) -> bool:
    """Also true of a damaged one, which is then refused as a plan."""
    if not path.is_file():
        return False
    with open(path, "rb") as stream:
        if REQUEST.name.encode() in (head := stream.read(_HEAD)):
            return True
    try:  # a mail program may have changed its encoding or its order
        return REPLY.name.encode() not in head and bool(REQUEST.read(path))
    except MusciError:
        return False
