"""The shifted power transforms under which an outcome may be near a location and a scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from musci._base import Array

# Several are averaged, so a finer grid gains nothing. The identity comes last.
NAMES = {0.0: "log", 0.5: "square root", 1.0: "none"}
SHIFT = 0.1  # of a typical outcome: enough for zeros, and small beside the rest
KNEE = 2.0  # times a large outcome


@dataclass(frozen=True)
class Power:
    """g(y) = (y + shift)^exponent, or log(y + shift) for the exponent 0; the identity for 1."""

    exponent: float = 1.0
    shift: float = 0.0

    def __call__(self, y: Array) -> Array:
        if self.exponent == 1:
            return y
        shifted = np.maximum(y, 0) + self.shift
        return shifted**self.exponent if self.exponent else np.log(shifted)

    def inverse(self, values: Array, knee: float) -> Array:
        """Increasing everywhere, and straight above the outcome ``knee`` so as not to explode."""
        if self.exponent == 1:
            return values
        bend, base = float(self(np.array(knee))), knee + self.shift
        below, beyond = np.minimum(values, bend), np.maximum(values - bend, 0)
        if not self.exponent:
            return np.exp(below) + base * beyond - self.shift
        curve = below * np.abs(below) ** (1 / self.exponent - 1)
        return curve + base ** (1 - self.exponent) / self.exponent * beyond - self.shift


def candidates(typical: float) -> list[Power]:
    """For an outcome that is never negative; the log needs to know its size."""
    return [
        Power(exponent, SHIFT * typical if exponent < 1 else 0.0)
        for exponent in NAMES
        if exponent or typical > 0
    ]
