"""The way between the scale that is modelled and the scale that is reported."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from musci._base import Array

_DIGITS = 11
# Each transform that can be undone, and its inverse.
TRANSFORMS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "log": (np.log, np.exp),
    "log1p": (np.log1p, np.expm1),
    "sqrt": (np.sqrt, lambda values: np.square(np.maximum(values, 0))),
}


@dataclass(frozen=True)
class Scale:
    """modelled = transform(reported + added)."""

    transform: str | None = None
    added: float = 0.0
    limits: tuple[float, float] = (-np.inf, np.inf)  # the bounds of the reported outcome
    step: float = 0.0  # between its possible values, if its kind declares them

    def modelled(self, reported: Array) -> Array:
        """Minus infinity for a value below the transform's domain."""
        if self.transform is None:
            return reported
        with np.errstate(divide="ignore", invalid="ignore"):
            values = TRANSFORMS[self.transform][0](reported + self.added)
        return np.where(np.isnan(values) & ~np.isnan(reported), -np.inf, values)

    def reported(self, modelled: Array) -> Array:
        if self.transform is None:
            return modelled
        with np.errstate(over="ignore"):
            return TRANSFORMS[self.transform][1](modelled) - self.added

    def recorded(self, modelled: Array) -> Array:
        """Observed outcomes as they were typed, without the rounding of the way there and back."""
        values = self.reported(modelled)
        if self.transform is None or not len(values):
            return values
        size = max(np.abs(values).max(), abs(self.added), 1e-200)
        return values.round(_DIGITS - int(np.log10(size)))
