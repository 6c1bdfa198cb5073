"""What a study fixes at its start, and tells every source."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from musci._base import MusciError
from musci._data import table
from musci._data.outcome import Outcome
from musci._data.recipe import Levels, Recipe
from musci._files.fields import (
    BOOLEAN,
    FRACTION,
    LINE,
    Document,
    Field,
    Scope,
    array,
    integer,
    number,
    one_of,
    record,
    require,
    tagged,
    text,
)
from musci._files.recipes import LEVELS, RECIPE, require_safe_recipe
from musci._learners.user_learners import LINKS
from musci._settings import FEDERATED, MAX_FOLDS, POPULATIONS, SCORES, SIDES, Settings

ROUNDS = {"adaptive": 3, "target": 1} | dict.fromkeys(FEDERATED, 2)
MAX_SOURCES = 1_000
_LONGEST_STATEMENT = 1_000
# Also those that break a line or reverse the text, with which it could pass for something else.
_CONTROLS = "\\x00-\\x1f\\x7f-\\x9f\\u2028-\\u202e\\u2066-\\u2069"
_PRINTABLE = f"^[^{_CONTROLS}]+\\Z"
# Each statsmodels family, and the name of its parameter if it has one.
_FAMILIES = dict.fromkeys(["Gaussian", "Binomial", "Poisson", "Gamma", "InverseGaussian"]) | {
    "NegativeBinomial": "alpha",
    "Tweedie": "var_power",
}


@dataclass(frozen=True)
class Plan:
    target: str  # under ``everyone``, the site that wrote the plan
    site_column: str | None
    rounds: int
    recipe: Recipe  # with its knots and centres, but no levels
    settings: Settings
    common_levels: Levels = field(default_factory=dict)  # the target's
    contact: str | None = None  # these three: statements in the requester's own words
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

    @property
    def expanded_formula(self) -> str:
        """With every term that the sites will compute."""
        outcome = self.recipe.outcome
        event = None if outcome.stay else outcome.event
        left = f"Surv({outcome.source}, {event.source})" if event else outcome.source
        terms = dict.fromkeys(":".join(term) for term in self.recipe.with_balance.terms)
        terms |= dict.fromkeys(f"(1 | {name})" for name in self.recipe.design.codes)
        return f"{left} ~ {' + '.join(terms) or '1'}"

    def with_outcome(self, outcome: Outcome) -> Plan:
        return replace(self, recipe=replace(self.recipe, outcome=outcome))

    def with_design(self, frame: pd.DataFrame, centring: pd.DataFrame) -> Plan:
        """With the common levels of ``frame``, and the knots and centres of ``centring``."""
        recipe = require_safe_recipe(self.recipe).learn(centring, self.settings.min_cell)
        evaluated = recipe.evaluate(frame)
        rows = np.arange(len(evaluated.y))
        recipe.agree(evaluated, [evaluated.levels(rows, 1)])  # refuses a C(levels=) that lacks some
        levels = evaluated.levels(rows, self.settings.min_cell)
        return replace(self, recipe=recipe, common_levels=levels)

    def write(self) -> Document:
        return PLAN.write(self, None)


def _family_name(role: str, family: Any, scope: Scope) -> str:
    from statsmodels.genmod import families

    name, link = type(family).__name__, type(getattr(family, "link", None))
    # Not isinstance: a subclass would be rebuilt as its parent, and fit something else.
    if (
        name not in _FAMILIES
        or type(family) is not getattr(families, name)
        or link not in [getattr(families.links, known) for known in LINKS]
        or getattr(family, "eql", False)
    ):
        raise MusciError(
            f"The {name} given as {role}= cannot be written to a file. Between sites, use the "
            f"default, or one of the statsmodels families {', '.join(_FAMILIES)} with one of the "
            f"links {', '.join(LINKS)}."
        )
    return name


def _family(fields: Scope) -> Any:
    from statsmodels.genmod import families

    link = getattr(families.links, fields.link)()
    try:
        return getattr(families, fields.kind)(link=link, **fields.arguments)
    except ValueError:
        raise MusciError(f"the {fields.kind} family has no {fields.link} link.") from None


def family_field(role: str) -> Field:
    """For the statsmodels family that is given as ``role``, or for None."""
    link = one_of(LINKS).at(lambda family: type(family.link).__name__)
    options = {
        name: record(_family, link=link, **{key: number(0, 1e6)} if key else {})
        for name, key in _FAMILIES.items()
    }
    return tagged(options, partial(_family_name, role)).nullable()


def _score_name(score: Any) -> str:
    if not isinstance(score, str):
        raise MusciError(
            "Your own score is code, which cannot be sent to other sites. "
            f"Choose one of {', '.join(map(repr, SCORES))}."
        )
    return score


def _plan(fields: Scope) -> Plan:
    known = set(fields.common_levels) <= set(fields.design.with_balance.factors)
    require(known, "it has levels of a factor that is not in its formula")
    plan = Plan(
        **fields.arguments | {"recipe": fields.design.update(expected=fields.common_levels)}
    )
    if shared := fields.everyone:
        settings = replace(plan.settings, **shared.settings)
        return replace(plan, sites=shared.sites, formula=shared.formula, settings=settings)
    return plan


STUDY_ID, ROUND, MIN_CELL = text(pattern="^[0-9a-f]{16}$"), integer(1, 3), integer(1, 10**6)
_SETTINGS = record(
    Settings,
    score=one_of(SCORES).convert(write=_score_name).nullable(),
    side=one_of(SIDES),
    alpha=number(1e-6, 1 - 1e-6),
    folds=integer(2, MAX_FOLDS),
    split=FRACTION.nullable(),
    random_state=integer(0, 2**32 - 1),
    min_cell=MIN_CELL,
    rounds=integer(1, 1).since(2),
    **{role: family_field(role) for role in ("learner", "scale", "cdf")},
)
# With the settings that a study for one target keeps at that target.
_EVERYONE = record(
    sites=array(LINE, 1 + MAX_SOURCES, 2, unique=True).convert(tuple),
    formula=text(pattern=_PRINTABLE),
    settings=record(
        dict,
        population=one_of(POPULATIONS),
        propensity=family_field("propensity"),
        exact=BOOLEAN,
        confidence=FRACTION.nullable(),
    ).inline(),
)
_STATEMENT = text(_LONGEST_STATEMENT, _PRINTABLE).since(3)
PLAN = record(
    _plan,
    target=LINE,
    site_column=LINE.nullable(),
    rounds=ROUND,
    design=RECIPE.at("recipe"),
    common_levels=LEVELS.means(
        "some", "The requester's categories", "Those that many of its patients have."
    ),
    settings=_SETTINGS,
    date=text(10, "^[0-9]{4}-[0-9]{2}-[0-9]{2}$").since(3),
    contact=_STATEMENT,
    purpose=_STATEMENT,
    retention=_STATEMENT,
    everyone=_EVERYONE.at(lambda plan: plan if plan.everyone else None).since(3),
).means("none", "The analysis", "The requester's choices: what to predict, from what, and how.")


def statement(name: str, text: Any) -> str | None:
    """The contact, purpose or retention, if it can be printed at another site."""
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


def site_list(target: Any, sources: Any) -> list[Any]:
    """The target and the sources, each as a label that JSON keeps."""
    if isinstance(sources, str) or not isinstance(sources, Iterable):
        raise MusciError(f"sources must be a list of site labels; got {sources!r}.")
    given = [site.item() if isinstance(site, np.generic) else site for site in [target, *sources]]
    if not 1 < len(given) <= 1 + MAX_SOURCES:
        raise MusciError(f"A study needs from 1 to {MAX_SOURCES:,} sources.")
    names = [table.label(site) for site in given]
    for site, name in zip(given, names, strict=True):
        if site is None or site != site or not name.strip() or not name.isprintable():
            raise MusciError(f"{site!r} cannot be a site's label.")
    # Some file systems would give sites that differ only in letter case one file.
    counts = Counter(name.casefold() for name in names)
    if twice := [name for name in names if counts[name.casefold()] > 1]:
        raise MusciError(
            f"Name each site once, and not the target among the sources: {table.listing(twice)}."
        )
    return [s if type(s) in (int, float) else n for s, n in zip(given, names, strict=True)]


def plan_file(number: int) -> str:
    """The name of a round's one request, in a study for everyone."""
    return "plan.json" if number == 1 else f"plan-{number}.json"


def file_name(kind: str, number: int, site: str) -> str:
    """A name that any file system and mail program accepts, whatever the site is called."""
    safe = re.sub(r"[^A-Za-z0-9_.-]+", "_", site)[:40]
    if safe != site:
        safe += "-" + hashlib.sha256(site.encode()).hexdigest()[:8]
    return f"{kind}-{number}-{safe}.json"
