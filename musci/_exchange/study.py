"""The target's record of a study: its choices, and every request that it has written."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from musci._base import MusciError
from musci._data import table
from musci._exchange import review_page
from musci._exchange.letters import REQUEST
from musci._exchange.plan import MAX_SOURCES, PLAN, ROUND, ROUNDS, STUDY_ID, Plan, file_name
from musci._exchange.settings_json import FAMILY, read_family, write_family
from musci._files import schemas
from musci._files.documents import VERSION, Document, Format
from musci._files.saved import LABEL
from musci._settings import POPULATIONS, Settings

STUDY = Format(
    "musci study",
    {
        "study": STUDY_ID,
        "formula": schemas.text(),
        "method": schemas.one_of(ROUNDS),
        "population": schemas.one_of(POPULATIONS),
        "propensity": FAMILY,
        "guarantee": schemas.since(
            3, schemas.fields(confidence=schemas.optional(schemas.FRACTION))
        ),
        "plan": PLAN,
        "sites": schemas.array(LABEL, 1 + MAX_SOURCES, 2),
        "data": schemas.DIGEST,
        "dropped": schemas.mapping(ROUND, MAX_SOURCES),
        "requests": schemas.array(schemas.mapping(REQUEST.schema, MAX_SOURCES), 3, 1),
    },
    megabytes=1024,
    remedy="Restore it, or start a new study in another folder.",
)
_ABOUT = ["The target's record of a study, with a fingerprint of its data. Never send this file."]


@dataclass(frozen=True)
class Study:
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
        """Everything that was fixed at the start."""
        return {
            "formula": self.formula,
            "method": self.method,
            "population": self.settings.population,
            "propensity": write_family("propensity", self.settings.propensity),
            "plan": self.plan.write(),
            "sites": self.sites,
            "data": self.data,
        } | ({"guarantee": {"confidence": self.settings.confidence}} if self.settings.exact else {})

    def save(self) -> None:
        """The record, then the requests: a repeated step can write those again from it."""
        progress = {"dropped": self.dropped, "requests": self.requests}
        document = STUDY.seal(_ABOUT, self.version, study=self.id, **self.choices(), **progress)
        for name in ("inbox", "outbox"):
            (self.folder / name).mkdir(parents=True, exist_ok=True)
        STUDY.write(self.folder / "study.json", document)
        for site, request in self.requests[-1].items():
            review_page.write(self.folder, request, request, self.plan)
            REQUEST.write(self.request_file(site), request)

    @classmethod
    def open(cls, folder: Path) -> Study:
        path = folder / "study.json"
        if not path.exists():
            raise MusciError(f"{folder} holds no study. Give the folder in which it was started.")
        found = STUDY.read(path)
        with STUDY.refusing(path):
            plan, propensity = Plan.read(found["plan"]), read_family(found["propensity"])
            settings = replace(plan.settings, population=found["population"], propensity=propensity)
            settings = replace(settings, exact="guarantee" in found, **found.get("guarantee", {}))
        rest = {name: found[name] for name in ("sites", "data", "dropped", "requests", "version")}
        return cls(
            folder, found["study"], found["formula"], found["method"], plan, settings, **rest
        )
