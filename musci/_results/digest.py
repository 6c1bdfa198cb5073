"""Gather what each site's fit has to say, and say each kind of thing once."""

from __future__ import annotations

import re
import threading
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from musci._base import MusciError, MusciWarning
from musci._data.checks.notices import Notice, count
from musci._results import risks
from musci._results.record import Record
from musci._results.warning_kinds import KINDS, recognised

_MOST_NAMED = 3


class _Listener:
    """Python's warning filters are the whole process's, so its threads share one change of them."""

    def __init__(self) -> None:
        self._lock, self._stack = threading.Lock(), ExitStack()
        self._heard: dict[int, list[list[str]]] = {}  # by thread, the innermost last

    @contextmanager
    def __call__(self) -> Iterator[list[str]]:
        heard: list[str] = []
        with self._lock:
            if not self._heard:
                self._begin()
            self._heard.setdefault(thread := threading.get_ident(), []).append(heard)
        try:
            yield heard
        finally:
            with self._lock:
                self._heard[thread].pop()
                if not self._heard[thread]:
                    del self._heard[thread]
                if not self._heard:
                    self._stack.close()

    def _begin(self) -> None:
        self._stack.enter_context(warnings.catch_warnings(action="always", category=MusciWarning))
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
            lists = self._heard.get(threading.get_ident())
            if lists and issubclass(category, MusciWarning):
                lists[-1].append(text_of(message))
            else:
                usual(message, category, *rest, **more)

        warnings.showwarning = show


# ``with listening() as heard`` lists this thread's MusciWarnings, and does not show them.
listening = _Listener()


def text_of(warning: Warning) -> str:
    """A Notice stays one, which under ``str`` it would not."""
    return warning.args[0] if warning.args and isinstance(warning.args[0], str) else str(warning)


def reason_for(error: Exception) -> str:
    return str(error) if isinstance(error, MusciError) else f"{type(error).__name__}: {error}"


def refusal(reasons: Mapping[str, str]) -> MusciError:
    """The error when no site can be served. A reason that all share is the call's own fault."""
    if len(distinct := set(reasons.values())) == 1:
        return MusciError(*distinct)
    each = merged({site: [reason] for site, reason in reasons.items()}, reasons)
    return MusciError(" ".join(["No site can be served.", *each]))


def merged(
    said: Mapping[str, Sequence[str]],
    sites: Collection[str],
    predicted: Mapping[str, int | None] | None = None,
    record: Record | None = None,
) -> list[str]:
    """A sentence for each kind of warning. One of no kind comes first, and whole, with its sites.

    ``predicted`` counts each site's patients, for the warnings that concern them all. Any site's
    ``record`` tells whether the fit gives risks, and whether a row is a patient.
    """
    whole: dict[str, list[str]] = {}
    kinds: dict[str, dict[str, list[Notice]]] = {name: {} for name in KINDS}
    for site, messages in said.items():
        for notice in own(messages):
            if notice.kind:
                kinds[notice.kind].setdefault(site, []).append(notice)
            else:
                whole.setdefault(notice.replace(f"target {site!r}", "target"), []).append(site)
    return [f"At {_named(some, sites, len(sites))}: {text}" for text, some in whole.items()] + [
        _sentence(name, found, sites, predicted or {}, record)
        for name, found in kinds.items()
        if found
    ]


def own(messages: Sequence[str]) -> list[Notice]:
    """A site's warnings, but for those that concern only the other sites' patients."""
    return [notice for notice in map(recognised, dict.fromkeys(messages)) if notice.patients != 0]


def concern_all(messages: Sequence[str]) -> bool:
    return any(KINDS[notice.kind].of_all for notice in own(messages) if notice.kind)


def unit(record: Record | None) -> str:
    """What a count of rows is a count of."""
    return "row" if record and record.groups else "patient"


def _sentence(
    name: str,
    found: dict[str, list[Notice]],
    sites: Collection[str],
    predicted: Mapping[str, int | None],
    record: Record | None,
) -> Notice:
    kind, notices = KINDS[name], [notice for some in found.values() for notice in some]
    counts = [predicted.get(s) for s in found] if kind.of_all else [n.patients for n in notices]
    total = 0 if None in counts else sum(filter(None, counts))
    examples = Counter(notice.example for notice in notices if notice.example)
    fields = {
        "patients": count(total, unit(record)) if total else "",
        "example": max(examples, key=examples.__getitem__, default=""),
    }
    text = re.sub(
        r"<(.*?\{(\w+)\}.*?)>", lambda part: part[1] * bool(fields[part[2]]), kind.sentence
    )
    reworded = any(re.search(r"\b(?:their|the) risks?\b", notice) for notice in notices)
    if risks.given(record) if record else reworded:
        text = text.replace("no interval", "no prediction").replace("the intervals", "the risks")
    text = text.format_map(fields | {"patients": fields["patients"] or "some patients"})
    return Notice(f"At {_named(list(found), sites, _MOST_NAMED)}, {text}.", name, total or None)


def _named(some: list[str], sites: Collection[str], most: int) -> str:
    if len(some) == 1:
        return some[0]
    if len(some) == len(sites):
        return "both sites" if len(some) == 2 else f"all {len(some):,} sites"
    names = some if len(some) <= most + 1 else [*some[:most], f"{len(some) - most:,} more"]
    return f"{len(some):,} sites ({', '.join(names[:-1])} and {names[-1]})"
