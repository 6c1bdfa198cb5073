"""Where a study stands, and what to do next."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from musci._exchange import review_page
from musci._exchange.folders import SharedInbox, Study, TargetInbox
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

    def __init__(self, inbox: TargetInbox | SharedInbox) -> None:
        self._inbox = inbox
        self.round: int
        self.rounds: int
        self.waiting: dict[str, Path]
        self.dropped: list[str] = []
        if isinstance(inbox, SharedInbox):
            self.round = self.rounds = max(inbox.plans)
            absent = [site for site in inbox.sites if (self.round, site) not in inbox.received]
            self.waiting = dict.fromkeys(absent, inbox.plans[self.round].path)
        else:
            study = inbox.study
            self.round, self.rounds = study.round, study.plan.rounds
            self.waiting = {site: study.request_file(site) for site in inbox.waiting(study.round)}
            self.dropped = [site for site in study.sources if site in study.dropped]
        self.answered: list[str] = list(inbox.replies(self.round))
        self.refused: list[str] = list(inbox.faults)
        self.finished: bool = self.round == self.rounds and not (self.waiting or self.refused)

    def __repr__(self) -> str:
        folder = repr(str(self._inbox.folder))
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
        inbox, then = self._inbox, how["results" if self.round == self.rounds else "advance"]
        pages, outbox = inbox.folder / review_page.FOLDER, inbox.folder / "outbox"
        collect = f"Put the replies in {inbox.folder / 'inbox'}, and run: {then}"
        if isinstance(inbox, SharedInbox):
            title = f"Study {inbox.first.study} for everyone, planned by {inbox.plan.target}"
            title += f": round {self.round}"
            states = [self._shared_state(site) for site in inbox.sites]
            send = f"Next: read the pages in {pages}, and send the files in {outbox}"
            steps = [
                *[f"{send} to every site above."] * outbox.is_dir(),
                f"Each site answers {inbox.plans[self.round].path.name} once, and sends its reply "
                f"to all: {how['answer_plan']}",
                collect,
                "The results do not wait for a missing reply.",
            ]
        else:
            title = f"Study {inbox.study.id} for {inbox.study.plan.target}"
            title += f": round {self.round} of {self.rounds}"
            states = [self._source_state(site, inbox.study) for site in inbox.sites]
            steps = [
                f"Each request has a page to read in {pages}.",
                f"Next: read each request and send it to its site, which runs: {how['answer']}",
                collect,
                f"To go on without a site, advance with {how['drop']}.",
            ]
        if self.refused:
            steps = ["Next: put the inbox right, as said above."]
        elif not self.waiting:
            steps = [f"Next: {then}"]
        width = max(map(len, inbox.sites))
        lines = (f"  {site:<{width}}  {s}" for site, s in zip(inbox.sites, states, strict=True))
        return "\n".join([title, *lines, *inbox.ignored, *self.refused, *steps])

    def _source_state(self, site: str, study: Study) -> str:
        if site in self.waiting:
            return f"yet to answer {self.waiting[site]}"
        if site in self.dropped:
            return f"dropped in round {study.dropped[site]}"
        for number in range(1, self.round + 1):
            reply = self._inbox.received.get((number, site))
            if reply and isinstance(reply.reply.answer, Declined):
                return f"declined in round {number}: {reply.reply.answer.reason}"
        return "answered" if site in self.answered else "not asked in this round"

    def _shared_state(self, site: str) -> str:
        if site in self.waiting:
            return "no reply in the inbox"
        answer = self._inbox.received[self.round, site].reply.answer
        return f"declined: {answer.reason}" if isinstance(answer, Declined) else "answered"
