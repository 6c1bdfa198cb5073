"""What takes requests to the sources and brings their replies back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, TypeVar

from musci._parallel import run
from musci._sites.messages import Reply, Request
from musci._sites.source import Source

Asked = TypeVar("Asked", bound=Request)


class Carrier(Protocol):
    @property
    def sites(self) -> list[str]: ...

    def ask(self, requests: Mapping[str, Request]) -> dict[str, Reply]:
        """A reply for each request; ``Declined`` from a site that dropped out."""

    def settle(self, kind: type[Asked], drafts: dict[str, Asked]) -> dict[str, Asked]:
        """The requests that count: ``drafts``, unless those of this kind have already been sent.

        Another release may have sent other numbers, and a reply means what its request asked.
        """


def broadcast(carrier: Carrier, draft: Asked) -> tuple[Asked, dict[str, Reply]]:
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
