"""Look inside a user's estimator: its steps, members, splitters and seeds."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import is_dataclass
from typing import Any

import numpy as np


def is_frozen(part: Any) -> bool:
    from sklearn.frozen import FrozenEstimator

    return isinstance(part, FrozenEstimator)


def parts(whole: Any, *, thaw: bool = False) -> Iterator[Any]:
    """``whole`` and all that it holds. A frozen estimator is opened only if ``thaw``."""
    pending, seen = [whole], set()
    while pending:
        part = pending.pop()
        if id(part) in seen or isinstance(part, type | str | int | float | np.ndarray | np.generic):
            continue
        seen.add(id(part))
        yield part
        if isinstance(part, dict):
            pending += reversed(part.values())
        elif isinstance(part, list | tuple):
            pending += reversed(part)
        elif _is_component(part) and (thaw or not is_frozen(part)):
            pending += reversed(getattr(part, "__dict__", {}).values())


def frozen_parts(learner: Any) -> list[Any]:
    """The trained estimators inside ``learner`` that fitting leaves as they are."""
    return [part.estimator for part in parts(learner) if is_frozen(part)]


def seeded(estimator: Any, seed: int) -> Any:
    """An unfitted copy, with every unset ``random_state`` set, its splitters' included.

    A generator of the user's is copied, so every fit starts from its present state and leaves it
    there. NumPy's global generator counts as unset.
    """
    from sklearn.base import clone

    theirs = {id(part): part for part in parts(estimator)}
    if shared := theirs.keys() & {id(np.random), id(np.random.mtrand._rand)}:
        kept = {key: part for key, part in theirs.items() if is_frozen(part)}
        estimator = copy.deepcopy(estimator, kept | dict.fromkeys(shared, seed))
    estimator = clone(estimator, safe=False)
    for part in parts(estimator):
        if id(part) in theirs or not _is_component(part):
            continue
        if hasattr(part, "set_params") and part.get_params().get("random_state", seed) is None:
            part.set_params(random_state=seed)
        elif getattr(part, "__dict__", {}).get("random_state", seed) is None:
            vars(part)["random_state"] = seed
    return estimator


def _is_component(part: Any) -> bool:
    return is_dataclass(part) or any(hasattr(type(part), name) for name in ("fit", "split"))
