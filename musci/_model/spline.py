"""The increasing function h, which is piecewise linear in log(y + shift) or in y."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from musci._base import Array

_SIDES: tuple[Literal["left"], Literal["right"]] = "left", "right"
_LARGEST_EXPONENT = 600


@dataclass(frozen=True)
class Spline:
    """h(y) = level + sum over segments of rise * (the share of the segment from the anchor to y).

    The outer segments carry on beyond the knots. A knot that is repeated makes h jump there.
    """

    knots: Array  # in the outcome's units
    shift: float  # zero if h is linear in y itself
    anchor: int  # the knot at which h equals the level

    @property
    def segments(self) -> int:
        return len(self.knots) - 1

    @cached_property
    def places(self) -> Array:
        return self.axis(self.knots)

    @cached_property
    def lengths(self) -> Array:
        """Zero at a jump alone, though the log of two distinct knots may round to one number."""
        least = np.spacing(np.abs(self.places[1:])) * (np.diff(self.knots) > 0)
        return np.maximum(np.diff(self.places), least)

    def axis(self, y: Array) -> Array:
        return np.log(np.maximum(y, 0) + self.shift) if self.shift else y

    def basis(self, y: Array, before_jump: Array | bool = False) -> Array:
        """(values, 1 + segments): h(y) is this times the level and the rises. ``y`` is finite."""
        gaps = self.axis(y)[:, None] - self.places[:-1]
        jumps, inner = self.lengths == 0, np.arange(self.segments)
        shares = gaps / np.where(jumps, 1, self.lengths)
        low, high = np.where(inner > 0, 0, -np.inf), np.where(inner[::-1] > 0, 1, np.inf)
        shares = np.clip(shares, low, high, out=shares)
        if jumps.any():
            at = y[:, None] - self.knots[:-1][jumps]
            shares[:, jumps] = (at > 0) | ((at == 0) & ~np.reshape(before_jump, (-1, 1)))
        return np.column_stack([np.ones(len(y)), shares - (inner < self.anchor)])

    def heights(self, coefficients: Array) -> Array:
        """h at each knot, from the level and the rises on the last axis."""
        climbed = np.cumsum(coefficients, axis=-1)
        return climbed + (climbed[..., :1] - climbed[..., self.anchor, None])

    def at(self, heights: Array, y: Array, before_jump: Array | bool = False) -> Array:
        """h(y), where ``heights`` may have a row for each y. An infinite outcome stays so."""
        finite = np.where(np.isinf(y), self.knots[0], y)
        if not self.segments:
            return np.where(np.isinf(y), y, heights[..., 0])
        right = np.where(before_jump, *(np.searchsorted(self.knots, finite, s) for s in _SIDES))
        left = np.clip(right, 1, self.segments) - 1
        start, end = _ends(heights, left)
        lengths = np.where(self.lengths > 0, self.lengths, 1)[left]
        values = start + (end - start) * (self.axis(finite) - self.places[left]) / lengths
        return np.where(np.isinf(y), y, values)

    def inverse(self, heights: Array, values: Array, knee: float) -> Array:
        """The outcome at which h reaches each value. Above ``knee``, h is linear in y itself."""
        if not self.segments:
            return np.where(values > heights[..., 0], np.inf, -np.inf)
        # With so few knots, to count them is several times quicker than bisection.
        inner = heights.T[1:-1].reshape(
            self.segments - 1, *[1] * (np.ndim(values) + 1 - heights.ndim), *heights.shape[:-1]
        )
        left = (inner < values).sum(axis=0, dtype=np.uint16).astype(np.intp)
        start, end = _ends(heights, left)
        with np.errstate(invalid="ignore"):
            run = (values - start) / (end - start) * self.lengths[left]
        if not self.shift:
            return np.where(np.isinf(values), values, self.knots[left] + run)
        # From the knot, so that a jump gives that very value.
        bent = np.minimum(run, (self.axis(np.array(knee)) - self.places)[left])
        knots = np.maximum(self.knots, 0)[left]
        straight = run - np.where(np.isinf(bent), 0, bent)
        outcomes = knots + (knots + self.shift) * np.expm1(bent) + (knee + self.shift) * straight
        return np.where(np.isinf(values), values, outcomes)

    def unbent(self, y: Array, knee: float) -> Array:
        """What to give ``at`` in place of each outcome, so that it undoes ``inverse``."""
        if not self.shift:
            return y
        run = np.clip((y - knee) / (knee + self.shift), 0, _LARGEST_EXPONENT)
        return np.where((y > knee) & (y < np.inf), knee + (knee + self.shift) * np.expm1(run), y)


def _ends(heights: Array, segments: Array) -> tuple[Array, Array]:
    rows = () if heights.ndim == 1 else (np.arange(len(heights)),)
    return heights[*rows, segments], heights[*rows, segments + 1]
