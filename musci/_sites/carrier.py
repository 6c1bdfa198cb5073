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

    def sent(self, kind: type[Asked]) -> dict[str, Asked] | None:
        """The requests of this kind, if they have gone out already. Replies answer these."""


@dataclass(frozen=True)
class InMemory:
    sources: dict[str, Source]
    n_jobs: int | None = None

    @property
    def sites(self) -> list[str]:
        return list(self.sources)

    def sent(self, kind: type[Asked]) -> None:
        return None

    def ask(self, requests: Mapping[str, Request]) -> dict[str, Reply]:
        tasks = [(self.sources[site], request) for site, request in requests.items()]
        replies = run(Source.answer, tasks, self.n_jobs, "Asking the sites")
        return dict(zip(requests, replies, strict=True))
