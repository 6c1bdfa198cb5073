"""Where a study stands, and what to do next."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from musci._exchange import review_page
from musci._exchange.inbox import Inbox
from musci._exchange.shared_folder import SharedFolder
from musci._sites.messages import Declined


class Status:
    """Where a study stands. Print it to see what to do next; do not construct it yourself.

    Attributes
    ----------
    round, rounds : int
        The current round, and how many the study takes.
    waiting : dict of str to Path
        Each site that has yet to answer this round, and the request to send it.
    answered, dropped : list of str
        The sites that have answered this round, and those that the study goes on without.
    refused : list of str
        What is wrong with the inbox: a message for each file.
    finished : bool
        Whether the results can be taken. In a study for everyone they can be taken sooner, and
        this says that no reply is missing.
    """

    def __init__(self, inbox: Inbox) -> None:
        study = inbox.study
        self.round: int = study.round
        self.rounds: int = study.plan.rounds
        self.waiting: dict[str, Path] = {
            site: study.request_file(site) for site in inbox.waiting(study.round)
        }
        self.answered: list[str] = list(inbox.replies(study.round))
        self.dropped: list[str] = [site for site in study.sources if site in study.dropped]
        self.refused: list[str] = list(inbox.faults)
        self.finished: bool = self.round == self.rounds and not (self.waiting or self.refused)
        self._inbox, self._folder = inbox, study.folder

    def __repr__(self) -> str:
        folder = repr(str(self._folder))
        return self._text(
            {
                "answer": "musci.federate.answer(request, data, folder)",
                "answer_plan": "musci.federate.answer(plan, data, folder, name=site)",
                "advance": f"musci.federate.advance({folder}, data)",
                "drop": "drop=[site]",
                "results": f"musci.federate.results({folder}, data)",
            }
        )

    def _text(self, how: Mapping[str, str]) -> str:
        """``how`` spells each step, for Python or for a shell."""
        study = self._inbox.study
        width = max(map(len, study.sources))
        return "\n".join(
            [
                f"Study {study.id} for {study.plan.target}: round {self.round} of {self.rounds}",
                *(f"  {site:<{width}}  {self._state(site)}" for site in study.sources),
                *self._inbox.ignored,
                *self.refused,
                *self._next(how),
            ]
        )

    def _state(self, site: str) -> str:
        study, received = self._inbox.study, self._inbox.received
        if site in self.waiting:
            return f"yet to answer {self.waiting[site]}"
        if site in self.dropped:
            return f"dropped in round {study.dropped[site]}"
        for number in range(1, self.round + 1):
            found = received.get((number, site))
            if found and isinstance(found.reply.answer, Declined):
                return f"declined in round {number}: {found.reply.answer.reason}"
        return "answered" if site in self.answered else "not asked in this round"

    def _next(self, how: Mapping[str, str]) -> list[str]:
        if self.refused:
            return ["Next: put the inbox right, as said above."]
        then = how["results" if self.round == self.rounds else "advance"]
        if not self.waiting:
            return [f"Next: {then}"]
        return [
            f"Each request has a page to read in {self._inbox.study.folder / review_page.FOLDER}.",
            f"Next: read each request and send it to its site, which runs: {how['answer']}",
            f"Put the replies in {self._inbox.study.inbox}, and run: {then}",
            f"To go on without a site, advance with {how['drop']}.",
        ]


class SharedStatus(Status):
    """The same at any site of a study for everyone."""

    def __init__(self, shared: SharedFolder) -> None:
        self.round = self.rounds = max(shared.plans)
        self.answered = list(shared.replies(self.round))
        asked = shared.plans[self.round].path
        self.waiting = {site: asked for site in shared.plan.sites if site not in self.answered}
        self.dropped, self.refused = [], list(shared.faults)
        self.finished = not (self.waiting or self.refused)
        self._shared, self._folder = shared, shared.folder

    def _text(self, how: Mapping[str, str]) -> str:
        plan, study = self._shared.plan, self._shared.first.study
        width = max(map(len, plan.sites))
        return "\n".join(
            [
                f"Study {study} for everyone, planned by {plan.target}: round {self.round}",
                *(f"  {site:<{width}}  {self._state(site)}" for site in plan.sites),
                *self.refused,
                *self._next(how),
            ]
        )

    def _state(self, site: str) -> str:
        if site in self.waiting:
            return "no reply in the inbox"
        answer = self._shared.received[self.round, site].reply.answer
        return f"declined: {answer.reason}" if isinstance(answer, Declined) else "answered"

    def _next(self, how: Mapping[str, str]) -> list[str]:
        if self.refused:
            return ["Next: put the inbox right, as said above."]
        if not self.waiting:
            return [f"Next: {how['results']}"]
        folder, plan = self._folder, self._shared.plans[self.round].path
        sending = [
            f"Next: read the pages in {folder / review_page.FOLDER}, and send the files in "
            f"{folder / 'outbox'} to every site above."
        ]
        return [
            *sending * (folder / "outbox").is_dir(),
            f"Each site answers {plan.name} once, and sends its reply to all: {how['answer_plan']}",
            f"Put the replies in {folder / 'inbox'}, and run: {how['results']}",
            "The results do not wait for a missing reply.",
        ]
