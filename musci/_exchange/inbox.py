"""Match the files in the target's inbox to the requests that they answer."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from musci._base import MusciError
from musci._exchange.letters import REPLY, Reply, Request
from musci._exchange.review_page import is_page
from musci._exchange.study import Study
from musci._files.documents import Document

_CLUTTER = ("desktop.ini", "thumbs.db")


def files_in(folder: Path) -> list[Path]:
    """Every file is read, whatever it is called: mail programs rename attachments."""
    paths = (path for path in sorted(folder.glob("*")) if path.name.lower() not in _CLUTTER)
    return [path for path in paths if not path.name.startswith(".") and not is_page(path)]


@dataclass(frozen=True)
class Received:
    path: Path
    checksum: str
    reply: Reply


@dataclass
class Inbox:
    study: Study
    received: dict[tuple[int, str], Received] = field(default_factory=dict)  # by round and site
    faults: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, study: Study) -> Inbox:
        inbox = cls(study)
        for path in files_in(study.inbox):
            try:
                inbox._add(path)
            except MusciError as error:
                inbox.faults.append(str(error))
        inbox.faults += [
            f"{study.inbox} no longer holds the reply of {site!r} to round {number}. Put it back."
            for number in range(1, study.round)
            for site in inbox.waiting(number)
        ]
        return inbox

    def waiting(self, number: int) -> list[str]:
        return [
            site
            for site in self.study.requests[number - 1]
            if self.study.takes_part(site, number) and (number, site) not in self.received
        ]

    def replies(self, number: int) -> dict[str, Reply]:
        """In the study's order of sites, not that of the files' names."""
        found = {site: self.received.get((number, site)) for site in self.study.sources}
        return {site: received.reply for site, received in found.items() if received}

    def require_sound(self) -> None:
        if self.faults:
            more = f" The status lists {len(self.faults) - 1} more." if self.faults[1:] else ""
            raise MusciError(self.faults[0] + more)

    def _add(self, path: Path) -> None:
        if path.is_dir():
            raise MusciError(f"{path} is a folder. Put the replies directly in the inbox.")
        found = REPLY.read(path)
        number, site = int(found["round"]), found["site"]
        with REPLY.refusing(path):
            request = self._request_of(found, number, site)
            if not self.study.takes_part(site, number):
                self.ignored.append(f"{path} is not used: {site!r} was dropped from the study.")
                return
            if twin := self.received.get((number, site)):
                same = "the same" if twin.checksum == found["checksum"] else "another"
                raise MusciError(f"{twin.path.name} is {same} reply of {site!r} to round {number}.")
            later = self.study.requests[number].get(site) if number < self.study.round else None
            if later and later["previous_reply"] != found["checksum"]:
                raise MusciError(
                    f"round {number + 1} was built on another reply of {site!r} to round {number}."
                )
            reply = Reply.read(found, Request.read(request))
        self.received[number, site] = Received(path, found["checksum"], reply)

    def _request_of(self, found: Document, number: int, site: str) -> Document:
        study = self.study
        if found["study"] != study.id:
            raise MusciError(f"it belongs to study {found['study']}, and this is {study.id}.")
        if number > study.round:
            raise MusciError(f"it answers round {number}, and the study is in round {study.round}.")
        request = study.requests[number - 1].get(site)
        if request is None:
            raise MusciError(f"it comes from {site!r}, which was not asked in round {number}.")
        if found["request"] != request["checksum"]:
            raise MusciError(f"it answers another request than the one written for {site!r}.")
        return request
