"""Gather what each site's fit has to say, and say each thing once, with its sites."""

from __future__ import annotations

import re
import threading
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from musci._base import MusciError, MusciWarning

# A figure, and the plural that follows it. Digits in a name, in quotes or of a row are no figure.
_FIGURE = re.compile(
    r"""(?<!\w)'[^']*'|"[^"]*"|\brow \S+"""
    r"|(?<![\w.])(?P<figure>-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]?\d+)?)(?!\w)"
)
_PLURAL = re.compile(r"(\0 \w+?)s\b")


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
                lists[-1].append(str(message))
            else:
                usual(message, category, *rest, **more)

        warnings.showwarning = show


# ``with listening() as heard`` lists this thread's MusciWarnings, and does not show them.
listening = _Listener()


def reason_for(error: Exception) -> str:
    return str(error) if isinstance(error, MusciError) else f"{type(error).__name__}: {error}"


def refusal(reasons: Mapping[str, str]) -> MusciError:
    """The error when no site can be served. A reason that all share is the call's own fault."""
    if len(distinct := set(reasons.values())) == 1:
        return MusciError(*distinct)
    each = merged({site: [reason] for site, reason in reasons.items()}, reasons)
    return MusciError(" ".join(["No site can be served.", *each]))


def merged(said: Mapping[str, Sequence[str]], sites: Collection[str]) -> list[str]:
    """One message for those that differ only in their figures, which become ranges."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for site, messages in said.items():
        for message in dict.fromkeys(messages):
            text = message.replace(f"target {site!r}", "target")
            kind = _FIGURE.sub(lambda found: "\0" if found["figure"] else found[0], text)
            kinds.setdefault(_PLURAL.sub(r"\1", kind), []).append((site, text))
    return [
        f"At {_named(list(dict(alike)), sites)}: {_with_ranges([text for _, text in alike])}"
        for alike in kinds.values()
    ]


def _with_ranges(texts: list[str]) -> str:
    figures = [[m["figure"] for m in _FIGURE.finditer(text) if m["figure"]] for text in texts]
    columns = zip(*figures, strict=True)

    def span(found: re.Match[str]) -> str:
        if not found["figure"]:
            return found[0]
        ordered = sorted(next(columns), key=lambda figure: float(figure.replace(",", "")))
        return " to ".join(dict.fromkeys([ordered[0], ordered[-1]]))

    return _FIGURE.sub(span, max(texts, key=len))  # the longest has the plurals


def _named(some: list[str], sites: Collection[str]) -> str:
    others = [site for site in sites if site not in some]
    if len(some) == 1 or 2 * len(others) >= len(some):
        return ", ".join(some)
    return f"every site but {', '.join(others)}" if others else "every site"
