"""The columns that a site never lets a study use."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

from musci._base import MusciError, tell
from musci._data import table
from musci._exchange.plan import Plan
from musci._files.atomic import write_text

_FILE = "barred.txt"  # a name on each line


def enforce(plan: Plan, folder: Path, bar: str | Iterable[str], columns: Sequence[str]) -> None:
    """Add ``bar`` to the folder's list, and refuse a plan that would read any column on it.

    The list stays in the folder, so that a command repeated without the option is refused too.
    """
    new = [bar] if isinstance(bar, str) or not isinstance(bar, Iterable) else list(bar)
    if wrong := [n for n in new if not isinstance(n, str) or len(n.strip().splitlines()) != 1]:
        raise MusciError(f"bar must be a list of column names; got {wrong[0]!r}.")
    path = folder / _FILE
    barred = path.read_text("utf-8-sig", "replace").splitlines() if path.exists() else []
    if not set(new) <= set(barred):
        barred = list(dict.fromkeys([*barred, *new]))
        folder.mkdir(parents=True, exist_ok=True)
        write_text(path, "".join(f"{name}\n" for name in barred))
    for name in new:
        if _key(name) not in map(_key, columns):
            tell(f"The data have no column {name!r} to bar. {table.choices(name, list(columns))}")
    read = [*plan.columns, *filter(None, [plan.site_column])]
    if used := [name for name in read if _key(name) in map(_key, barred)]:
        raise MusciError(
            f"The request would read {table.listing(used)}, which this site bars in {path}. No "
            f"reply was written. Ask {plan.target!r} for a study without it, or to drop this site."
        )


def _key(name: str) -> str:
    """The command line finds a column in any letter case and spacing, so a bar must too."""
    return "".join(filter(str.isalnum, str(name).casefold())) or name
