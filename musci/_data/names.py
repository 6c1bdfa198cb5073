"""Match a name that the user typed to one in the data, and quote names in messages."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable, Sequence

from musci._base import MusciError

# With the invisible characters that web pages and fixed-width exports leave around a value.
SPACES = " \t\r\n\v\f\0\u00a0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"


def tidy(text: str) -> str:
    """Trim the text, and store its accents in one way (macOS has another)."""
    return unicodedata.normalize("NFC", text.strip(SPACES))


def fold(text: str) -> str:
    """A key shared by spellings that differ only in letter case, width or spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def quote(text: object) -> str:
    """Quote a cell for a one-line message."""
    return repr(text[:57] + "..." if isinstance(text, str) and len(text) > 60 else text)


def listing(names: Iterable[str], limit: int = 10) -> str:
    """Quote the first few names."""
    names = list(names)
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(quote, names[:limit])) + more


def choices(wanted: str, known: Sequence[str]) -> str:
    """A sentence with the nearest of ``known``, and one that lists them."""
    folded = {fold(name): name for name in known[:10_000]}  # more would be slow to compare
    near = difflib.get_close_matches(fold(wanted), folded, n=1)
    guess = f"Did you mean {folded[near[0]]!r}? " if near else ""
    return f"{guess}There are: {listing(known, limit=100) or 'none'}."


def resolve(wanted: str, names: Sequence[str], what: str, where: object) -> str:
    """The one name that is `wanted`, if need be in another letter case."""
    if tidy(wanted) in names:
        return tidy(wanted)
    distinct = list(dict.fromkeys(names))
    matches = [name for name in distinct if fold(name) == fold(wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise MusciError(
            f"{where}: the {what} {wanted!r} could be any of {listing(matches)}. Type it exactly."
        )
    raise MusciError(f"{where} has no {what} {wanted!r}. {choices(wanted, distinct)}")
