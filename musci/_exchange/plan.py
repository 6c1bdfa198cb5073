"""What a study fixes at its start, and tells every source."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass, field, replace
from typing import Any

from musci._base import MusciError
from musci._data.recipe import Levels, Recipe
from musci._exchange.settings_json import (
    FAMILY,
    SETTINGS,
    read_family,
    read_settings,
    write_family,
    write_settings,
)
from musci._files import schemas
from musci._files.documents import Document
from musci._files.recipes_json import LEVELS, RECIPE, read_recipe, write_recipe
from musci._settings import FEDERATED, POPULATIONS, Settings

ROUNDS = {"adaptive": 3, "target": 1} | dict.fromkeys(FEDERATED, 2)
MAX_SOURCES = 1_000
MESSAGE_MEGABYTES = 32
STATEMENTS = ("contact", "purpose", "retention")  # in the requester's own words
_LONGEST_STATEMENT = 1_000
# Also those that break a line or reverse the text, with which it could pass for something else.
_CONTROLS = "\\x00-\\x1f\\x7f-\\x9f\\u2028-\\u202e\\u2066-\\u2069"
_PRINTABLE: schemas.Schema = {"minLength": 1, "not": {"pattern": f"[{_CONTROLS}]"}}

STUDY_ID: schemas.Schema = {"type": "string", "pattern": "^[0-9a-f]{16}$"}
ROUND = schemas.whole(1, 3)
PLAN = schemas.fields(
    target=schemas.LINE,
    site_column=schemas.optional(schemas.LINE),
    rounds=ROUND,
    design=RECIPE,
    common_levels=LEVELS,
    settings=SETTINGS,
    date=schemas.since(3, schemas.text(10) | {"pattern": "^[0-9]{4}-[0-9]{2}-[0-9]{2}$"}),
    **dict.fromkeys(STATEMENTS, schemas.since(3, schemas.text(_LONGEST_STATEMENT) | _PRINTABLE)),
    everyone=schemas.since(
        3,
        schemas.fields(
            sites=schemas.array(schemas.LINE, 1 + MAX_SOURCES, 2) | {"uniqueItems": True},
            formula=schemas.text() | _PRINTABLE,
            population=schemas.one_of(POPULATIONS),
            propensity=FAMILY,
            exact=schemas.BOOLEAN,
            confidence=schemas.optional(schemas.FRACTION),
        ),
    ),
)


@dataclass(frozen=True)
class Plan:
    target: str  # under ``everyone``, the site that wrote the plan
    site_column: str | None
    rounds: int
    recipe: Recipe  # with its knots and centres, but no levels
    settings: Settings
    common_levels: Levels = field(default_factory=dict)  # the target's
    contact: str | None = None
    purpose: str | None = None
    retention: str | None = None
    date: str | None = None  # on which the study began, as in 2026-03-10
    sites: tuple[str, ...] = ()  # under ``everyone``, all that reply, and that see each reply
    formula: str = ""  # under ``everyone``, as it was typed

    @property
    def everyone(self) -> bool:
        """Whether each reply serves all of the ``sites``, and not one target."""
        return bool(self.sites)

    @property
    def modelled(self) -> bool:
        """Whether the sources are asked for the summaries of score="distribution"."""
        adaptive = self.rounds == ROUNDS["adaptive"] or self.settings.rounds == 1
        return adaptive and self.settings.score in (None, "distribution")

    @property
    def columns(self) -> list[str]:
        """All that a site reads, besides the site column."""
        return self.recipe.columns

    def write(self) -> Document:
        optional = {name: getattr(self, name) for name in ("date", *STATEMENTS)}
        if self.everyone:  # with what a study for one target keeps at that target
            optional["everyone"] = {
                "sites": list(self.sites),
                "formula": self.formula,
                "population": self.settings.population,
                "propensity": write_family("propensity", self.settings.propensity),
                "exact": self.settings.exact,
                "confidence": self.settings.confidence,
            }
        return {
            "target": self.target,
            "site_column": self.site_column,
            "rounds": self.rounds,
            "design": write_recipe(self.recipe),
            "common_levels": self.common_levels,
            "settings": write_settings(self.settings),
        } | {name: value for name, value in optional.items() if value is not None}

    @classmethod
    def read(cls, found: Document) -> Plan:
        recipe, settings = read_recipe(found["design"]), read_settings(found["settings"])
        if not set(found["common_levels"]) <= set(recipe.whole.factors):
            raise MusciError("it has levels of a factor that is not in its formula.")
        recipe = recipe.update(expected=found["common_levels"])
        address = found["target"], found["site_column"], int(found["rounds"])
        optional: Document = {name: found.get(name) for name in ("date", *STATEMENTS)}
        if shared := dict(found.get("everyone", {})):
            optional |= {"sites": tuple(shared.pop("sites")), "formula": shared.pop("formula")}
            shared["propensity"] = read_family(shared["propensity"])
            settings = replace(settings, **shared)
        return cls(*address, recipe, settings, found["common_levels"], **optional)


def statement(name: str, text: Any) -> str | None:
    """One of the ``STATEMENTS``, if it can be printed at another site."""
    if text is None:
        return None
    if not isinstance(text, str) or not 0 < len(text.strip()) <= _LONGEST_STATEMENT:
        raise MusciError(f"{name} must be text of 1 to {_LONGEST_STATEMENT:,} characters.")
    if control := re.search(f"[{_CONTROLS}\\ud800-\\udfff]", text.strip()):
        raise MusciError(f"{name} must be one line of plain text, but it holds {control[0]!r}.")
    return text.strip()


def rounds_for(method: str, score: Any, wanted: int | None) -> int:
    """How many rounds a study takes: its method's, or one if that is ``wanted`` and can be done."""
    full = ROUNDS[method]
    if wanted is None:
        return full
    if isinstance(wanted, bool) or wanted not in (1, full):
        raise MusciError(f"rounds must be 1, or {full} under method={method!r}; got {wanted!r}.")
    if wanted < full and (method != "adaptive" or score not in (None, "distribution")):
        choice = f"score={score!r}" if method == "adaptive" else f"method={method!r}"
        raise MusciError(
            f"{choice} needs {full} rounds, as each question depends on the answers before it. "
            "For rounds=1, use the default score and method."
        )
    return int(wanted)


def plan_file(number: int) -> str:
    """The name of a round's one request, in a study for everyone."""
    return "plan.json" if number == 1 else f"plan-{number}.json"


def file_name(kind: str, number: int, site: str) -> str:
    """A name that any file system and mail program accepts, whatever the site is called."""
    plain = re.sub(r"[^A-Za-z0-9_.-]+", "_", site)[:40]
    if plain != site:
        plain += "-" + hashlib.sha256(site.encode()).hexdigest()[:8]
    return f"{kind}-{number}-{plain}.json"
