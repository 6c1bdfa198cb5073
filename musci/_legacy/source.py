"""A source that answers format 2's questions."""

from __future__ import annotations

from typing import Any

import numpy as np

from musci._data.rows import Rows
from musci._learners.folds import Folds
from musci._legacy.messages import OutlineRequest
from musci._legacy.moments import moments_of
from musci._legacy.outline import outline_of
from musci._sites import source


class Source(source.Source):
    def answer(self, request: Any) -> Any:
        return super().answer(request)

    def _dispatch(self, request: Any, rows: Rows, folds: Folds) -> Any:
        if isinstance(request, OutlineRequest):
            return outline_of(rows, self.settings.min_cell)
        moments = moments_of(rows, request, self.settings.min_cell)
        return source.WILD if np.isnan(moments.levels).all() else moments
