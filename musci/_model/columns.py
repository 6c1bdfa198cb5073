"""The columns B: their units and curves, and the coordinates in which slopes have a plain prior."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from musci._base import ROUNDING, Array
from musci._data.rows import Term
from musci._learners.linear import linear_predictor

MOST_CURVED = 40  # columns; each adds three, and a reply grows with the square of their number
WIDE = 20  # a term with more columns, or more curves than this, moves the location only, for speed
_CURVE_GAIN = 4.0  # gives a curve a standard deviation of about one
# Kurtosis less squared skewness is 1 for a column of two values, and more for any other.
_MEASURED = 1.05
_COLLINEAR = 1e-10  # a variance, in standard units


@dataclass(frozen=True)
class Coordinates:
    """Z = B root. Its slopes are independent beforehand, whatever the units and contrasts."""

    root: Array
    terms: Array  # of each column of Z; a measurement's curves count as a term of their own
    curves: Array  # booleans
    narrow: Array  # booleans: the columns on which the spread and a mass may depend

    @classmethod
    def of(
        cls, expansion: Expansion, structure: Sequence[Term], means: Array, covariance: Array
    ) -> Coordinates:
        """``means`` and ``covariance`` are those of B."""
        deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
        varies = deviations > ROUNDING * np.abs(means)
        units = np.where(varies, deviations, 1.0)
        correlation = covariance * np.outer(varies / units, varies / units)
        blocks = list(_blocks(expansion, structure, correlation, units))
        sizes = [block.shape[1] for block, _, _ in blocks]
        root = np.hstack([np.empty((len(covariance), 0)), *(block for block, _, _ in blocks)])
        flags = [np.repeat([block[at] for block in blocks], sizes).astype(bool) for at in (1, 2)]
        return cls(root / units[:, None], np.repeat(np.arange(len(sizes)), sizes), *flags)


def narrow_columns(expansion: Expansion, structure: Sequence[Term]) -> Array:
    """The same as ``Coordinates.narrow``, for the columns of B."""
    narrow = np.full(len(expansion.centre), False)
    for term in structure:
        narrow[term.columns] = _is_narrow(term)
    return narrow[expansion.parents] & ((expansion.degrees == 0) | _few_curves(expansion))


@dataclass(frozen=True)
class Spreads:
    """A site's columns, for choosing the units of the curves. NaN stands for a withheld number."""

    means: Array
    deviations: Array  # standard deviations
    measurements: Array  # booleans: the numbers that are far from having only two values

    @classmethod
    def of(cls, X: Array, weights: Array, structure: Sequence[Term], usable: Array) -> Spreads:
        weights = weights / weights.sum()
        means = weights @ X
        centred = X - means
        squares = centred * centred
        deviations = np.sqrt(weights @ squares)
        varies = deviations > ROUNDING * np.abs(means)
        unit, alone = np.where(varies, deviations, 1.0), np.full(len(means), False)
        skewness = np.einsum("n,np,np->p", weights, squares, centred) / unit**3
        kurtosis = np.einsum("n,np,np->p", weights, squares, squares) / unit**4
        for term in structure:
            alone[term.columns] = term.order == len(term.columns) == 1 and term.contrasts is None
        return cls(
            np.where(usable, means, np.nan),
            np.where(usable, np.where(varies, deviations, 0.0), np.nan),
            usable & varies & alone & (kurtosis - skewness**2 > _MEASURED),
        )


def expansion_for(sites: Sequence[Spreads], width: int) -> Expansion:
    """Curves for what is a measurement at most sites, in the median site's units.

    Every other column stays as it is.
    """
    means, deviations, measured = (
        np.reshape([getattr(site, name) for site in sites], (len(sites), width))
        for name in ("means", "deviations", "measurements")
    )
    curved = 2 * measured.sum(axis=0) > (deviations > 0).sum(axis=0)
    curved &= curved.sum() <= MOST_CURVED
    centre, gain = np.zeros(width), np.ones(width)
    for at in np.flatnonzero(curved):
        column = measured[:, at]
        centre[at], gain[at] = np.median(means[column, at]), 1 / np.median(deviations[column, at])
    return Expansion(centre, gain, curved)


def _few_curves(expansion: Expansion) -> bool:
    return bool(np.count_nonzero(expansion.degrees) <= WIDE)


def _is_narrow(term: Term) -> bool:
    return term.order == 1 and len(term.columns) <= WIDE


def _blocks(
    expansion: Expansion, structure: Sequence[Term], covariance: Array, units: Array
) -> Iterator[tuple[Array, bool, bool]]:
    """For each term, columns that have a total variance of one; then each measurement's curves.

    ``covariance`` and the blocks are for B over its ``units``.
    """
    eye = np.eye(len(covariance))
    for term in structure:
        block = eye[:, term.columns]
        if term.order == len(term.columns) == 1:
            if covariance[term.columns[0], term.columns[0]]:
                yield block, False, True
            continue
        if term.contrasts is not None:  # the levels' effects are exchangeable
            coding = term.contrasts - term.contrasts.mean(axis=0)
            block = (block * units[term.columns]) @ _whitening(coding.T @ coding)
        else:
            if lower := [other.columns for other in structure if other.order < term.order]:
                at = np.concatenate(lower)  # an interaction is what the simpler terms leave
                inverse = _whitening(covariance[np.ix_(at, at)])
                block[at] -= inverse @ inverse.T @ covariance[np.ix_(at, term.columns)]
            block = block @ _whitening(block.T @ covariance @ block)
        if (total := np.vdot(block, covariance @ block)) > _COLLINEAR:
            yield block / np.sqrt(total), False, _is_narrow(term)
    parents, narrow = np.where(expansion.degrees > 0, expansion.parents, -1), _few_curves(expansion)
    for parent in np.flatnonzero(expansion.curved):
        curves = parents == parent
        yield _CURVE_GAIN * units[curves] * eye[:, curves], True, narrow


def _whitening(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    kept = values > _COLLINEAR * max(values.max(initial=0), 1)
    return vectors[:, kept] / np.sqrt(values[kept])


# The design in standard units, with a few smooth curves of each measurement beside it.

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

    @cached_property
    def parents(self) -> Array:
        """The column of the design behind each column of B."""
        return np.r_[np.arange(len(self.centre)), np.tile(np.flatnonzero(self.curved), DEGREE)]

    @cached_property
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
