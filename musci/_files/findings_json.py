"""What a saved fit holds for its summary alone, as JSON. A file may lack any of it."""

from __future__ import annotations

from dataclasses import asdict
from math import isnan, nan
from typing import Any

from musci._base import MusciError
from musci._data.network import MAX_SITES
from musci._estimators.estimate import Verdict
from musci._files import schemas
from musci._files.documents import Document, require
from musci._files.vectors_json import MOST_COLUMNS, extended
from musci._results.record import (
    Contrast,
    Effect,
    Gain,
    Group,
    Headline,
    Inference,
    Losses,
    Quantity,
    Record,
    Risks,
    Status,
    Typical,
)

_ENDS = ("prediction", "lower", "upper")
STATUS = schemas.fields(
    verdict=schemas.one_of(verdict.name.lower() for verdict in Verdict),
    reason=schemas.text(),
    poor_overlap=schemas.BOOLEAN,
    unmatched=schemas.optional(schemas.text()),
    withheld=schemas.array(schemas.text(), MOST_COLUMNS),
)
_TYPICAL = schemas.fields(
    patients=schemas.whole(), **dict.fromkeys(_ENDS, schemas.EXTENDED), unbounded=schemas.whole()
)
_SPREAD = ("mean", "low", "high")
_RISKS = schemas.since(
    3, schemas.fields(events=schemas.whole(), **dict.fromkeys(_SPREAD, schemas.EXTENDED))
)
_HEADLINE = schemas.fields(
    wanted=schemas.whole(),
    served=schemas.whole(),
    lacking=schemas.mapping(schemas.whole(), MOST_COLUMNS),
    outcomes=schemas.whole(),
    typical=_TYPICAL,
    unfinished=schemas.optional(_TYPICAL),
    groups=schemas.mapping(
        schemas.fields(
            outcomes=schemas.whole(), served=schemas.whole(), typical=_TYPICAL, risks=_RISKS
        ),
        MOST_COLUMNS,
    ),
    risks=_RISKS,
)
_EFFECT = schemas.fields(
    column=schemas.text(),
    values={"anyOf": [schemas.array(v, MOST_COLUMNS) for v in (schemas.text(), schemas.number())]},
    predictions=schemas.array({"type": "number"}, MOST_COLUMNS, 1),
    missing=schemas.optional({"type": "number"}),
)
_LOSSES = dict.fromkeys(("own", "alone", "margin"), schemas.EXTENDED)
_GAIN = schemas.fields(
    own=schemas.EXTENDED,
    alone=schemas.EXTENDED,
    losses=schemas.since(3, schemas.fields(**_LOSSES, outcomes=schemas.whole())),
)
_FIGURES = ("own", "own_se", "mean", "se", "tau", "i2", "curvature")
_BY_SITE = ("estimates", "errors")
_QUANTITY = schemas.fields(
    name=schemas.text(),
    **dict.fromkeys(_FIGURES, schemas.EXTENDED),
    **dict.fromkeys(_BY_SITE, schemas.array({"type": ["number", "null"]}, MAX_SITES)),
)
_INFERENCE = schemas.fields(
    sites=schemas.array(schemas.text(), MAX_SITES, 1),
    patients=schemas.array(schemas.whole(), MAX_SITES, 1),
    quantities=schemas.array(_QUANTITY, MOST_COLUMNS + 2, 2),
    hurdle=schemas.BOOLEAN,
)
_CONTRAST = schemas.fields(
    covariate=schemas.text(), contrast=schemas.text(), effect=schemas.EXTENDED, se=schemas.EXTENDED
)
_CONTRASTS = ("contrasts", "network_contrasts")
FIELDS = {
    "inference": schemas.since(3, _INFERENCE),
    **dict.fromkeys(_CONTRASTS, schemas.since(3, schemas.array(_CONTRAST, 20 * MOST_COLUMNS))),
    "reliance": schemas.since(2, schemas.number(0, 1)),
    "unguarded": schemas.since(2, schemas.EXTENDED),
    "headline": schemas.since(2, _HEADLINE),
    "gain": schemas.since(2, _GAIN),
    "effects": schemas.since(2, schemas.array(_EFFECT, MOST_COLUMNS)),
}


def write(record: Record) -> Document:
    found = {
        "reliance": float(record.reliance),
        "unguarded": None if record.unguarded is None else extended(record.unguarded),
        "headline": record.headline and asdict(record.headline, dict_factory=_extended),
        "gain": record.gain and asdict(record.gain, dict_factory=_extended),
        "effects": None if record.effects is None else list(map(asdict, record.effects)),
        "inference": record.inference and asdict(record.inference, dict_factory=_extended),
    }
    for name in _CONTRASTS:
        if (rows := getattr(record, name)) is not None:
            found[name] = [asdict(row, dict_factory=_extended) for row in rows]
    return {name: value for name, value in found.items() if value is not None}


def read(found: Document) -> dict[str, Any]:
    """The record's fields that the file has."""
    readers: dict[str, Any] = {
        "reliance": float,
        "unguarded": float,
        "headline": _read_headline,
        "gain": _read_gain,
        "effects": lambda effects: [_read_effect(effect) for effect in effects],
        "inference": _read_inference,
        **dict.fromkeys(_CONTRASTS, lambda rows: list(map(_read_contrast, rows))),
    }
    return {name: reader(found[name]) for name, reader in readers.items() if name in found}


def write_status(status: Status) -> Document:
    return asdict(status) | {"verdict": status.verdict.name.lower()}


def read_status(found: Document) -> Status:
    read: Document = {"verdict": Verdict[found["verdict"].upper()]}
    return Status(**found | read)


def _extended(pairs: list[tuple[str, Any]]) -> Document:
    pairs = [pair for pair in pairs if pair not in (("risks", None), ("losses", None))]
    pairs = [(n, [None if isnan(x) else x for x in v] if n in _BY_SITE else v) for n, v in pairs]
    return {name: extended(value) if isinstance(value, float) else value for name, value in pairs}


def _read_gain(found: Document) -> Gain:
    own, losses = found.get("losses"), None
    if own:
        losses = Losses(
            float(own["own"]), float(own["alone"]), float(own["margin"]), own["outcomes"]
        )
    return Gain(float(found["own"]), float(found["alone"]), losses)


def _read_risks(found: Document) -> Document:
    if (risks := found.get("risks")) is None:
        return {}
    return {"risks": Risks(risks["events"], *(float(risks[name]) for name in _SPREAD))}


def _read_typical(found: Document) -> Typical:
    ends: Document = {name: float(found[name]) for name in _ENDS}
    return Typical(**found | ends)


def _read_headline(found: Document) -> Headline:
    groups = {
        level: Group(**group | {"typical": _read_typical(group["typical"])} | _read_risks(group))
        for level, group in found["groups"].items()
    }
    read: Document = {n: found[n] and _read_typical(found[n]) for n in ("typical", "unfinished")}
    read["groups"] = groups
    return Headline(**found | read | _read_risks(found))


def _read_effect(found: Document) -> Effect:
    if len(found["values"]) != len(found["predictions"]):
        raise MusciError(f"its effect of {found['column']!r} is not one number for each value.")
    return Effect(**found)


def _read_inference(found: Document) -> Inference:
    sites, quantities = len(found["sites"]), []
    for each in found["quantities"]:
        lists = [[nan if x is None else float(x) for x in each[name]] for name in _BY_SITE]
        whole = len(lists[0]) == len(lists[1]) in (0, sites) and len(found["patients"]) == sites
        require(whole, f"its estimates of {each['name']!r} are not one for each site")
        figures: list[Any] = [float(each[name]) for name in _FIGURES]
        quantities.append(Quantity(each["name"], *figures + lists))
    return Inference(found["sites"], found["patients"], quantities, found["hurdle"])


def _read_contrast(found: Document) -> Contrast:
    numbers = float(found["effect"]), float(found["se"])
    return Contrast(found["covariate"], found["contrast"], *numbers)
