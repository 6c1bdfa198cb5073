"""The settings that the sources need, as JSON."""

from __future__ import annotations

from typing import Any

from musci._base import MusciError
from musci._files import schemas
from musci._files.documents import Document
from musci._learners.supplied import LINKS
from musci._settings import MAX_FOLDS, SCORES, SIDES, Settings

# Each statsmodels family, and the name of its parameter if it has one.
_FAMILIES = dict.fromkeys(["Gaussian", "Binomial", "Poisson", "Gamma", "InverseGaussian"]) | {
    "NegativeBinomial": "alpha",
    "Tweedie": "var_power",
}
_ROLES = ("learner", "scale", "cdf")  # only the target fits a propensity

FAMILY = schemas.optional(
    schemas.kinds(
        {
            name: {"link": schemas.one_of(LINKS)} | ({key: schemas.number(0, 1e6)} if key else {})
            for name, key in _FAMILIES.items()
        }
    )
)
MIN_CELL = schemas.whole(1, 10**6)
SETTINGS = schemas.fields(
    score=schemas.optional(schemas.one_of(SCORES)),
    side=schemas.one_of(SIDES),
    alpha=schemas.number(1e-6, 1 - 1e-6),
    folds=schemas.whole(2, MAX_FOLDS),
    split=schemas.optional(schemas.FRACTION),
    random_state=schemas.whole(0, 2**32 - 1),
    min_cell=MIN_CELL,
    rounds=schemas.since(2, schemas.whole(1, 1)),
    **dict.fromkeys(_ROLES, FAMILY),
)


def write_settings(settings: Settings) -> Document:
    if not isinstance(settings.score, str | None):
        raise MusciError(
            "Your own score is code, which cannot be sent to other sites. "
            f"Choose one of {', '.join(map(repr, SCORES))}."
        )
    return {
        "score": settings.score,
        "side": settings.side,
        "alpha": float(settings.alpha),
        "folds": int(settings.folds),
        "split": None if settings.split is None else float(settings.split),
        "random_state": int(settings.random_state),
        "min_cell": int(settings.min_cell),
        **({} if settings.rounds is None else {"rounds": settings.rounds}),
        **{role: write_family(role, getattr(settings, role)) for role in _ROLES},
    }


def read_settings(found: Document) -> Settings:
    learners = {role: read_family(found[role]) for role in _ROLES}
    return Settings(**(found | learners))


def write_family(role: str, family: Any) -> Document | None:
    if family is None:
        return None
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
    key = _FAMILIES[name]
    parameter = {key: float(getattr(family, key))} if key else {}
    return {"kind": name, "link": link.__name__, **parameter}


def read_family(found: Document | None) -> Any:
    if found is None:
        return None
    from statsmodels.genmod import families

    key = _FAMILIES[found["kind"]]
    link, parameter = getattr(families.links, found["link"])(), {key: found[key]} if key else {}
    try:
        return getattr(families, found["kind"])(link=link, **parameter)
    except ValueError:
        raise MusciError(f"the {found['kind']} family has no {found['link']} link.") from None
