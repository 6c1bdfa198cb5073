"""What takes requests to the sources and brings their replies back."""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any, Protocol, TypeVar

from musci._data.rows import Rows
from musci._parallel import run
from musci._sites.messages import Reply, Request, SpreadsRequest, SummaryRequest
from musci._sites.source import Source

Asked = TypeVar("Asked")
Made = TypeVar("Made")


class Carrier(Protocol):
    @property
    def sites(self) -> list[str]: ...

    def ask(self, requests: Mapping[str, Any]) -> dict[str, Any]:
        """A reply for each request; ``Declined`` from a site that dropped out."""

    def settle(self, kind: type[Asked], drafts: dict[str, Asked]) -> dict[str, Asked]:
        """The requests that count: ``drafts``, unless those of this kind have already been sent.

        Another release may have sent other numbers, and a reply means what its request asked.
        """


def broadcast(carrier: Carrier, draft: Asked) -> tuple[Asked, dict[str, Any]]:
    """Put one question to every site: the question that counts, and the replies."""
    settled = carrier.settle(type(draft), dict.fromkeys(carrier.sites, draft))
    request = next(iter(settled.values()), draft)
    return request, carrier.ask(dict.fromkeys(carrier.sites, request))


@dataclass(frozen=True)
class InMemory:
    sources: dict[str, Source]
    n_jobs: int | None = None

    @property
    def sites(self) -> list[str]:
        return list(self.sources)

    def settle(self, kind: type[Asked], drafts: dict[str, Asked]) -> dict[str, Asked]:
        return drafts

    def ask(self, requests: Mapping[str, Request]) -> dict[str, Reply]:
        tasks = [(self.sources[site], request) for site, request in requests.items()]
        replies = run(Source.answer, tasks, self.n_jobs, "Asking the sites")
        return dict(zip(requests, replies, strict=True))


@dataclass
class Memory:
    """Replies by the digest of the rows, min_cell, and the digest of the request."""

    replies: dict[tuple[bytes, int, bytes], Reply] = field(default_factory=dict)
    results: dict[str, dict[Hashable, Any]] = field(default_factory=dict)  # of ``once``
    _digests: dict[int, tuple[Rows, bytes]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type[Memory], tuple[()]]:
        return Memory, ()  # an object's id means nothing in another process

    def key(self, source: Source) -> tuple[bytes, int]:
        rows = source.rows
        if id(rows) not in self._digests:  # the rows are kept, so that no others take their id
            self._digests[id(rows)] = rows, _digest(rows)
        return self._digests[id(rows)][1], source.settings.min_cell


@dataclass(frozen=True)
class Remembering(InMemory):
    """For several targets in one table: the default model asks the same whoever the target is."""

    memory: Memory = field(default_factory=Memory)

    def ask(self, requests: Mapping[str, Request]) -> dict[str, Reply]:
        distinct = {id(request): request for request in requests.values()}
        if not all(isinstance(r, SpreadsRequest | SummaryRequest) for r in distinct.values()):
            return super().ask(requests)  # it describes this target, so it will not come again
        asked, known = {at: _digest(r) for at, r in distinct.items()}, self.memory.replies
        keys = {
            site: (*self.memory.key(self.sources[site]), asked[id(request)])
            for site, request in requests.items()
        }
        if new := {site: requests[site] for site, key in keys.items() if key not in known}:
            known.update({keys[site]: reply for site, reply in super().ask(new).items()})
        return {site: known[key] for site, key in keys.items()}


def own_reply(carrier: Carrier, target: Source, request: Request) -> Reply:
    """The target's answer to its own question, which it may already have given as a source."""
    if isinstance(carrier, Remembering):
        return Remembering({"": target}, 1, carrier.memory).ask({"": request})[""]
    return target.answer(request)


def once(carrier: Carrier, what: str, parts: Sequence[Any], make: Callable[[], Made]) -> Made:
    """What ``make`` gives of these very objects, worked out once for all the targets that ask."""
    if not isinstance(carrier, Remembering):
        return make()
    key, known = frozenset(map(id, parts)), carrier.memory.results.setdefault(what, {})
    if key not in known:
        if len(known) > 1:  # the targets differ in their parts, so older ones will not recur
            known.clear()
        known[key] = parts, make()  # the parts are kept, so that no others take their ids
    result: Made = known[key][1]
    return result


def _digest(content: Rows | Request) -> bytes:
    """Of its fields alone, and not of what it has cached."""
    parts = astuple(content) if isinstance(content, SummaryRequest) else content
    return hashlib.sha256(pickle.dumps(parts)).digest()
