"""The crossing that R's ``uniroot`` finds.

The estimating equations are step functions with several crossings, so the answer depends on
every point visited. scipy's ``brentq`` accepts interpolation steps by another rule and can
end at another crossing.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

from musci._base import MusciError

TOLERANCE = 1e-5
MAX_STEPS = 1000

Equation = Callable[[float], float]


class Point(NamedTuple):
    at: float
    value: float


def find_threshold(equation: Equation, largest_score: float) -> float:
    """Search outwards from the interval between 1 and half the largest score."""
    half = largest_score / 2
    if half != 1:
        return uniroot(equation, min(1, half), max(1, half), widen=True)
    # The usual interval is a single point, and R tries one side of it instead.
    ends = (0, half) if equation(half) > 0 else (half, largest_score + 0.5)
    return uniroot(equation, *ends, widen=False)


def uniroot(equation: Equation, lower: float, upper: float, *, widen: bool) -> float:
    """Brent's method, after widening the interval if asked, evaluated where R evaluates."""
    ends = [Point(at, equation(at)) for at in (lower, upper)]
    strides = [-0.01 * max(1e-4, abs(lower)), 0.01 * max(1e-4, abs(upper))]
    for doubling in range(MAX_STEPS if widen else 0):
        if ends[0].value * ends[1].value <= 0:
            break
        places = [
            end.at + stride * 2.0**doubling for end, stride in zip(ends, strides, strict=True)
        ]
        ends = [Point(at, equation(at)) for at in places]
    if not ends[0].value * ends[1].value <= 0:
        raise MusciError(
            f"An estimating equation does not change sign between {ends[0].at:.4g} and "
            f"{ends[1].at:.4g}, so R's MuSCI() fails too. Try another seed, or musci.MuSCI."
        )
    root = _brent(equation, *ends)
    equation(root)  # R reports the value at the root, which uses up random draws.
    return root


def _brent(equation: Equation, last: Point, best: Point) -> float:
    if last.value == 0:
        return last.at
    opposite = last
    for _ in range(MAX_STEPS):
        last_step = abs(best.at - last.at)
        if abs(opposite.value) < abs(best.value):
            last, best, opposite = best, opposite, best
        slack = 2 * sys.float_info.epsilon * abs(best.at) + TOLERANCE / 2
        span = opposite.at - best.at
        if abs(span) / 2 <= slack or best.value == 0:
            break
        step = span / 2
        if last_step >= slack and abs(last.value) > abs(best.value):
            guess = _interpolate(last, best, opposite)
            inside = guess * span >= 0 and abs(guess) < 0.75 * abs(span) - slack / 2
            if inside and abs(guess) < last_step / 2:
                step = guess
        at = best.at + math.copysign(max(abs(step), slack), step)
        last, best = best, Point(at, equation(at))
        if best.value * opposite.value > 0:
            opposite = last
    return best.at


def _interpolate(last: Point, best: Point, opposite: Point) -> float:
    """The step from ``best`` to the root of the secant, or of the inverse quadratic."""
    secant = (last.at - best.at) * best.value / (best.value - last.value)
    if last.at == opposite.at:
        return secant
    if last.value == opposite.value:
        return math.inf
    other = (opposite.at - best.at) * best.value / (best.value - opposite.value)
    return (secant * opposite.value - other * last.value) / (opposite.value - last.value)
