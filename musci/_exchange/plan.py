"""What a study fixes at its start, and tells every source."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass, field
from typing import Any

from musci._base import MusciError
from musci._data.recipe import Levels, Recipe
from musci._exchange.settings_json import SETTINGS, read_settings, write_settings
from musci._files import schemas
from musci._files.documents import Document
from musci._files.recipes_json import LEVELS, RECIPE, read_recipe, write_recipe
from musci._settings import FEDERATED, Settings

ROUNDS = {"adaptive": 3, "target": 1} | dict.fromkeys(FEDERATED, 2)
MAX_SOURCES = 1_000
MESSAGE_MEGABYTES = 32

STUDY_ID: schemas.Schema = {"type": "string", "pattern": "^[0-9a-f]{16}$"}
ROUND = schemas.whole(1, 3)
PLAN = schemas.fields(
    target=schemas.LINE,
    site_column=schemas.optional(schemas.LINE),
    rounds=ROUND,
    design=RECIPE,
    common_levels=LEVELS,
    settings=SETTINGS,
)


@dataclass(frozen=True)
class Plan:
    target: str
    site_column: str | None
    rounds: int
    recipe: Recipe  # with its knots and centres, but no levels
    settings: Settings
    common_levels: Levels = field(default_factory=dict)  # the target's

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
        return {
            "target": self.target,
            "site_column": self.site_column,
            "rounds": self.rounds,
            "design": write_recipe(self.recipe),
            "common_levels": self.common_levels,
            "settings": write_settings(self.settings),
        }

    @classmethod
    def read(cls, found: Document) -> Plan:
        recipe, settings = read_recipe(found["design"]), read_settings(found["settings"])
        if not set(found["common_levels"]) <= set(recipe.whole.factors):
            raise MusciError("it has levels of a factor that is not in its formula.")
        recipe = recipe.update(expected=found["common_levels"])
        address = found["target"], found["site_column"], int(found["rounds"])
        return cls(*address, recipe, settings, found["common_levels"])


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


def file_name(kind: str, number: int, site: str) -> str:
    """A name that any file system and mail program accepts, whatever the site is called."""
    plain = re.sub(r"[^A-Za-z0-9_.-]+", "_", site)[:40]
    if plain != site:
        plain += "-" + hashlib.sha256(site.encode()).hexdigest()[:8]
    return f"{kind}-{number}-{plain}.json"
