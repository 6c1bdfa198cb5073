"""The design in standard units, with a few smooth curves of each measurement beside it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from musci._base import Array
from musci._learners.linear import linear_predictor

DEGREE = 3  # curves for each measurement; on real data, more gained nothing
_REACH = 2.5  # standard deviations, beyond which the curves level off
# Each curve's size beside the straight line's, so that one ridge penalises wiggles more.
_SIZES = np.array([0.5, 0.6, 0.4])
_CACHED_ROWS = 2048  # so many rows of B stay in the processor's cache


@dataclass(frozen=True)
class Expansion:
    """B(x): every z = gain (x - centre), then T_j(tanh(z / 2.5)) of the curved ones, by degree j.

    T_j is Chebyshev's polynomial. Like a penalised spline's, these columns bend where the data
    are. Unlike it they need no knots, are bounded, and involve every row, so that none of their
    sums rests on a few patients.
    """

    centre: Array
    gain: Array  # one over the unit; zero for a column that nothing is known of
    curved: Array  # booleans

    @classmethod
    def plain(cls, width: int) -> Expansion:
        """Every column as it is."""
        return cls(np.zeros(width), np.ones(width), np.full(width, False))

    @property
    def parents(self) -> Array:
        """The column of the design behind each column of B."""
        return np.r_[np.arange(len(self.centre)), np.tile(np.flatnonzero(self.curved), DEGREE)]

    @property
    def degrees(self) -> Array:
        """Of each column of B; zero for the straight lines."""
        return np.repeat(np.arange(DEGREE + 1), [len(self.centre), *[self.curved.sum()] * DEGREE])

    def __call__(self, X: Array) -> Array:
        count, bent = len(self.centre), int(self.curved.sum())
        B = np.empty((count + DEGREE * bent, len(X)))
        z, curves = B[:count], B[count:].reshape(DEGREE, bent, len(X))
        t, second, third = curves
        # All in place, and tanh through exp: this is most of the cost of predicting.
        np.subtract(X.T, self.centre[:, None], out=z)
        z *= self.gain[:, None]
        np.multiply(z if bent == count else z[self.curved], 2 / _REACH, out=t)
        with np.errstate(over="ignore"):
            np.exp(t, out=t)
        t += 1
        np.divide(-2, t, out=t)
        t += 1
        np.square(t, out=second)
        np.multiply(second, 4, out=third)
        third -= 3
        third *= t
        second *= 2
        second -= 1
        curves *= _SIZES[:, None, None]
        return B.T

    def predict(self, coefficients: Array, X: Array) -> Array:
        """(fits, rows), for fits that each have an intercept and a slope for each column of B."""
        starts = range(0, max(len(X), 1), _CACHED_ROWS)
        return np.hstack(
            [linear_predictor(coefficients, self(X[at : at + _CACHED_ROWS])) for at in starts]
        )

    def first(self, count: int) -> Expansion:
        """The same for the design's first ``count`` columns."""
        return Expansion(self.centre[:count], self.gain[:count], self.curved[:count])
