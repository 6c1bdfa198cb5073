"""Any site's folder in a study for everyone: the plan, and the replies that are bound to it."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from musci._base import MusciError
from musci._exchange.inbox import Received, files_in
from musci._exchange.letters import REPLY, REQUEST, Reply, Request
from musci._exchange.plan import Plan, plan_file
from musci._files.documents import Document, require

_HEAD = 200  # bytes, among which a file names its format


@dataclass(frozen=True)
class Posted:
    """The plan of one round."""

    path: Path
    document: Document
    request: Request


def is_shared(folder: Path) -> bool:
    """Whether the folder is for a study for everyone, which has no record of a target's."""
    if (folder / "study.json").exists():
        return False
    return (folder / plan_file(1)).exists() or bool(files_in(folder / "inbox"))


@dataclass
class SharedFolder:
    folder: Path
    plans: dict[int, Posted] = field(default_factory=dict)  # by round
    received: dict[tuple[int, str], Received] = field(default_factory=dict)  # by round and site
    faults: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> SharedFolder:
        """The plans that the site has kept come first. Its own replies are in its outbox."""
        found, kept = cls(folder), [folder / plan_file(number) for number in (1, 2)]
        sent = [path for path in files_in(folder / "outbox") if path.suffix == ".json"]
        paths = [*sent, *filter(Path.exists, kept), *files_in(folder / "inbox")]
        plans = [path for path in paths if path in kept or _is_plan(path)]
        for path in [*plans, *(path for path in paths if path not in plans)]:
            try:
                if path in plans:
                    found._add_plan(path)
                elif 1 in found.plans:
                    found._add_reply(path)
            except MusciError as error:
                found.faults.append(str(error))
        if 1 not in found.plans:
            found.require_sound()
            raise MusciError(f"{folder} holds no plan. Put plan.json in {folder / 'inbox'}.")
        return found

    @property
    def first(self) -> Request:
        return self.plans[1].request

    @property
    def plan(self) -> Plan:
        return self.first.plan

    def replies(self, *rounds: int) -> dict[str, Reply]:
        """Each site's reply to the last of these rounds that it answered, in the plan's order."""
        found = ((s, self.received.get((n, s))) for s in self.plan.sites for n in rounds)
        return {site: received.reply for site, received in found if received}

    def require_sound(self) -> None:
        if self.faults:
            more = f" The status lists {len(self.faults) - 1} more." if self.faults[1:] else ""
            raise MusciError(self.faults[0] + more)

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
        self.plans.setdefault(request.round, Posted(path, document, request))

    def _add_reply(self, path: Path) -> None:
        if path.is_dir():
            raise MusciError(f"{path} is a folder. Put the replies directly in the inbox.")
        found = REPLY.read(path)
        number, site = int(found["round"]), found["site"]
        if found["study"] == self.first.study and number not in self.plans:
            raise MusciError(f"{path} answers {plan_file(number)}. Put that in the inbox too.")
        with REPLY.refusing(path):
            asked = self.plans.get(number, self.plans[1])
            ours = found["request"] == asked.document["checksum"]
            require(ours, f"it answers another plan than {asked.path}")
            require(
                site in self.plan.sites, f"it comes from {site!r}, which the plan does not name"
            )
            reply = Received(path, found["checksum"], Reply.read(found, asked.request))
            twin = self.received.setdefault((number, site), reply)
            require(twin.checksum == reply.checksum, f"{twin.path} is another reply of {site!r}")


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
