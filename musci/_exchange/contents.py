"""What a message holds, how few patients each value rests on, and what it withholds.

All is read from the documents and nothing from the rows, so this tells no more than the file does.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from musci._data.table import listing
from musci._exchange.messages import REPLY, REQUEST
from musci._files.fields import Document, Field, Meaning
from musci._results import wording

WITHHELD = "Withheld from this reply."
_CURVE = re.compile(r"^curve \d of ")
_LEVEL = re.compile(r"\[[^]]*\]")
_ROUNDING = 1e-6


class Topic(NamedTuple):
    """A field of the file that has a meaning of its own."""

    path: tuple[str, ...]  # from the top of the file; "*" is any name
    meaning: Meaning


class Entry(NamedTuple):
    field: Topic
    names: tuple[str, ...]  # which tell it from the field's other values
    value: Any
    patients: int | None  # at least so many stand behind it


class Withheld(NamedTuple):
    what: str
    names: list[str]
    why: str


def min_cell_of(message: Document) -> int:
    return int(message.get("min_cell") or message["plan"]["settings"]["min_cell"])


def entries(message: Document, request: Document) -> Iterator[Entry]:
    """Every value but the address. ``request`` is the message itself, or the one it answers."""
    groups, body = _GroupSizes(message, request), (REPLY if "answer" in message else REQUEST).body
    for path, value in _leaves(message):
        if (topic := _topic_at(body, path)) and not (topic.path == ("plan",) and value is None):
            wild = [name for part, name in zip(topic.path, path, strict=False) if part == "*"]
            names = path[len(topic.path) :]
            patients = None if value is None else groups.behind(topic, names, value)
            yield Entry(topic, (*wild, *names), value, patients)


def _topic_at(declared: Field, path: tuple[str, ...]) -> Topic | None:
    """The innermost that holds this place in a file."""
    topic, keys = None, []
    for name in path:
        keys.append(name if name in declared.parts else "*")
        if keys[-1] not in declared.parts:
            break
        declared = declared.parts[keys[-1]]
        if declared.meaning:
            topic = Topic(tuple(keys), declared.meaning)
    return topic


def about_withheld(reply: Document) -> str | None:
    parts = [
        f"{item.what}: {listing(item.names, 6)}. {item.why}".strip() for item in withheld(reply)
    ]
    return "\n  ".join([WITHHELD, *parts]) if parts else None


def withheld(message: Document) -> list[Withheld]:
    body, few = message.get("answer") or message["question"], f"fewer than {min_cell_of(message)}"
    means = body.get("means") or body.get("target_means") or {}
    means = means or body.get("reweighting", {}).get("means_before", {})
    gone = [name for name, mean in means.items() if mean is None]
    pairs = {
        " with ".join(sorted(_term(_LEVEL.sub("", name)) for name in (a, b))): None
        for a, row in body.get("cross_products", {}).items()
        for b, value in row.items()
        if value is None and a not in gone and b not in gone
    }
    curves = dict.fromkeys(_CURVE.sub("", name) for name in gone)
    scales = body.get("transforms", {})
    outcome = " or the outcome" if "weighted_means" in body and not _few_events(body) else ""
    candidates = [
        Withheld("All summaries", [body["reason"]] if "reason" in body else [], ""),
        Withheld(
            "Counts",
            [name.replace("_", " ") for name, n in message.get("counts", {}).items() if n is None],
            f"One is of {few} patients, or would give such a count by subtraction.",
        ),
        Withheld(
            "Events",
            ["how many patients had the rarer outcome, and all about them"] * _few_events(body),
            f"The file says only that some did, and {few}. It is the same whichever they are.",
        ),
        Withheld(
            "Rare categories of",
            list(message.get("unshared_levels", ())),
            f"Each has {few} patients at every site.",
        ),
        Withheld(
            "Rare codes",
            ["their names, and all about their patients"] * ("codes" in body),
            f"Each has {few} patients here, or {few} with one of two outcomes.",
        ),
        Withheld(
            "Terms",
            [_term(name) for name in gone if not _CURVE.match(name)],
            f"Alone or with other terms{outcome}, each would set {few} patients apart.",
        ),
        Withheld(
            "Curves of",
            [_term(name) for name in curves if name not in gone],
            f"The detail of how the outcome changes along it could set {few} patients apart.",
        ),
        Withheld("Pairs of terms", list(pairs), f"Some combination of the two has {few} patients."),
        Withheld(
            "Follow-up",
            ["finished stays", "short follow-up"] if body.get("finished", 0) is None else [],
            f"It would give a count of {few} patients whose stay is still going on.",
        ),
        Withheld(
            "Scales of the outcome",
            [name for name, part in scales.items() if part is None],
            "A few patients dominate the outcome on that scale, or a negative value rules it out.",
        ),
        Withheld(
            "Accuracy on the scales",
            [name for name, part in scales.items() if part and part["loss"] is None],
            "A few extreme outcomes would make up most of it.",
        ),
    ]
    return [item for item in candidates if item.names]


def _few_events(body: Document) -> bool:
    return "baseline" in body and body["slopes"]["location"]["information"] == [0]


class _GroupSizes:
    """The sizes of the groups that a message's own numbers give away."""

    def __init__(self, message: Document, request: Document) -> None:
        self.least, self.answer = min_cell_of(message), message.get("answer", {})
        rows = None if "groups" in request["plan"]["design"] else message.get("counts")
        self.total = self.answer.get("patients") or (rows and rows["observed"]) or self.least
        self.events = "weighted_means" in self.answer or "mass" in self.answer.get("slopes", ())
        self.units = request["question"].get("units", {}) | self.answer.get("units", {})
        self.curved = {name for name, unit in self.units.items() if unit.get("curved")}
        self.curved |= {*self.answer.get("measurements", ())}
        if "common_levels" in self.answer:  # in one round, only measurements are given units
            self.curved |= {*request["question"]["units"]}

    def behind(self, field: Topic, names: tuple[str, ...], value: Any) -> int | None:
        if (rests_on := field.meaning.rests_on) == "itself":
            return int(value) or None
        if rests_on != "terms":
            return {"some": self.least, "all": self.total}.get(rests_on)
        if field.path[1] == "slopes" and self.events:
            return self.least  # the file gives a category's count of events, but not simply
        names = names[:1] if field.path[-1] == "units" else names
        shares = [self._share(name) for name in names]
        if any(
            s is None and not self._is_measurement(n) for n, s in zip(names, shares, strict=True)
        ):
            return self.least
        cells = [cell for share in shares if share is not None for cell in (share, 1 - share)]
        if len(cells) == 4 and "weighted_means" in self.answer:
            return self.least
        if len(cells) == 4:
            both = cells[0] * cells[2] + self._covariance(*names)
            cells = [both, cells[0] - both, cells[2] - both, cells[1] - cells[2] + both]
        smallest = min((cell for cell in cells if cell * self.total > _ROUNDING), default=1.0)
        # Under groups= a patient may be partly in a category, so that this undercounts.
        return max(math.floor(smallest * self.total + _ROUNDING), self.least)

    def _is_measurement(self, name: str) -> bool:
        return _CURVE.sub("", name) in self.curved and ":" not in name

    def _share(self, name: str) -> float | None:
        """Of the patients with a 1, if the term is all 0 and 1."""
        if _CURVE.match(name) or self.answer.get("means", {}).get(name) is None:
            return None
        if "deviations" in self.answer:
            mean, variance = self.answer["means"][name], self.answer["deviations"][name] ** 2
        else:
            centre = self.units.get(name, {}).get("centre", 0.0)
            mean = centre + self._unit(name) * self.answer["means"][name]
            variance = self._covariance(name, name)
        binary = abs(variance - mean * (1 - mean)) * self.total < _ROUNDING
        return float(mean) if binary and name not in self.curved else None

    def _covariance(self, first: str, second: str) -> float:
        product = self.answer["cross_products"][first][second]
        return float(product * self._unit(first) * self._unit(second) / self.total)

    def _unit(self, name: str) -> float:
        gain = self.units.get(name, {}).get("gain", 1.0)
        return float(gain and 1 / gain)


def _term(name: str) -> str:
    return wording.term(_CURVE.sub("", name))


def _leaves(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    if not isinstance(value, dict | list):
        yield path, value
        return
    for name, part in value.items() if isinstance(value, dict) else enumerate(value, start=1):
        yield from _leaves(part, (*path, str(name)))
