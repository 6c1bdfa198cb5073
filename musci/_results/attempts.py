"""Do one site's work, and keep its warnings or its error for later."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from musci._base import MusciError, MusciWarning

Fitted = TypeVar("Fitted")


class _Listener:
    """Python's warning filters are the whole process's, so its threads share one change of them."""

    def __init__(self) -> None:
        self._lock, self._stack = threading.Lock(), ExitStack()
        self._lists: dict[int, list[list[str]]] = {}  # by thread, the innermost last

    @contextmanager
    def __call__(self) -> Iterator[list[str]]:
        messages: list[str] = []
        with self._lock:
            if not self._lists:
                self._begin()
            self._lists.setdefault(thread := threading.get_ident(), []).append(messages)
        try:
            yield messages
        finally:
            with self._lock:
                self._lists[thread].pop()
                if not self._lists[thread]:
                    del self._lists[thread]
                if not self._lists:
                    self._stack.close()

    def _begin(self) -> None:
        self._stack.enter_context(warnings.catch_warnings(action="always", category=MusciWarning))
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
            lists = self._lists.get(threading.get_ident())
            if lists and issubclass(category, MusciWarning):
                # A Notice stays one, which under ``str`` it would not.
                text = next(iter(message.args), None)
                lists[-1].append(text if isinstance(text, str) else str(message))
            else:
                usual(message, category, *rest, **more)

        warnings.showwarning = show


# ``with collect_warnings() as messages`` lists this thread's MusciWarnings, and does not show them.
collect_warnings = _Listener()


@dataclass(frozen=True)
class Attempt(Generic[Fitted]):
    """What came of one site: its fit, or the reason that it has none."""

    fit: Fitted | None
    reason: str
    warnings: list[str]


def attempt(work: Callable[..., Fitted], *arguments: object) -> Attempt[Fitted]:
    """Call ``work``, and keep its warnings or its error in place of raising them."""
    with collect_warnings() as messages:
        try:
            return Attempt(work(*arguments), "", messages)
        except Exception as error:  # a user's learner may raise anything, at one site alone
            kind = "" if isinstance(error, MusciError) else f"{type(error).__name__}: "
            return Attempt(None, f"{kind}{error}", [])
