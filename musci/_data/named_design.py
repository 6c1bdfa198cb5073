"""The design as a data frame, for a learner that asks for its columns by name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from musci._base import Array


def named(X: Array, names: Sequence[str], wanted: Sequence[str]) -> Any:
    """The ``wanted`` columns of ``X``, whose columns are ``names``."""
    if absent := [name for name in wanted if name not in names]:
        raise ValueError(f"it was trained with a column {absent[0]!r}, which the formula lacks")
    return pd.DataFrame(X, columns=list(names))[list(wanted)]
