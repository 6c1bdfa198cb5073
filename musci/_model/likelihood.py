"""The likelihood of outcomes that are each known to lie in an interval, and its mode.

For the latent ends l < u of a row's interval, and the logistic distribution function F,

    log(F(u) - F(l)) = log F(u) + log F(-l) + log(1 - exp(-(u - l))).

A mass at the lowest value may have slopes delta of its own. Its latent cut then moves from c to
c' = c - B delta exp(-B gamma): a row in it has log F(c'), and any other adds
log F(-c') - log F(-c). So the log likelihood is a sum of *terms*, each of one latent value.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from musci._base import Array
from musci._model.spline import Spline

MOST_LOG_SCALE = 4.0  # keeps the arithmetic finite for a patient far outside the data
_DENSITY = 1e-9  # the share of its segment that stands for an outcome that is not rounded
_MOST_STEPS = 50
_MOST_HALVINGS = 20
_INFORMING_ROWS = 1500  # enough for the information; the score always takes every row
_CONVERGED = 1e-2  # Newton's decrement, in log likelihood
_WIDTH = 2  # the place of the term in u - l


@dataclass(frozen=True)
class Shape:
    """The layout of theta: h's level, the logs of its rises, beta, gamma and delta."""

    segments: int
    columns: tuple[Array, ...]  # those of B that beta, gamma and delta act on; beta takes all

    @classmethod
    def of(cls, segments: int, narrow: Array, mass: bool) -> Shape:
        """With two values there is no spread to model, and nothing besides the mass."""
        some = np.flatnonzero(narrow & (segments > 0))
        return cls(segments, (np.arange(len(narrow)), some, some if mass else some[:0]))

    @cached_property
    def ends(self) -> list[int]:
        return np.cumsum([1 + self.segments, *map(len, self.columns)]).tolist()

    @property
    def size(self) -> int:
        return self.ends[-1]

    @property
    def h(self) -> slice:
        return slice(self.ends[0])

    @property
    def rises(self) -> slice:
        return slice(1, self.ends[0])

    @property
    def slopes(self) -> list[slice]:
        """Of beta, gamma and delta."""
        return [slice(*self.ends[at : at + 2]) for at in range(3)]

    def coefficients(self, theta: Array) -> Array:
        """The level and the rises, on the last axis."""
        rises = np.exp(np.clip(theta[..., self.rises], -30, 30))
        return np.concatenate([theta[..., :1], rises], axis=-1)

    def matrix(self, theta: Array) -> Array:
        """(3, columns of B): beta, gamma and delta, with zero where one has no slope."""
        slopes = np.zeros((3, len(self.columns[0])))
        for row, columns, at in zip(slopes, self.columns, self.slopes, strict=True):
            row[columns] = theta[at]
        return slopes


@dataclass(frozen=True)
class Sample:
    """Some rows' terms. Arrays have the terms on their first axis, and the rows on the next."""

    shape: Shape
    B: Array
    basis: Array  # of h at each term's outcome
    signs: Array  # a term is log F(sign z)
    counts: Array  # the times that it counts: 1, -1, or 0 at an open end
    weights: Array  # of each row

    @classmethod
    def of(
        cls, shape: Shape, spline: Spline, B: Array, low: Array, high: Array, weights: Array
    ) -> Sample:
        """For outcomes from ``low`` to ``high``. One that is open above has passed its ``low``."""
        bottom, top, inside = np.isinf(low), np.isinf(high), spline.knots[0]
        lower = spline.basis(np.where(bottom, inside, low), ~top)
        upper = spline.basis(np.where(top, inside, high))
        width = np.where((bottom | top)[:, None], 0.0, upper - lower)
        exact = np.flatnonzero(~(bottom | top | width.any(axis=1)))
        if spline.segments:
            width[exact, 1 + np.searchsorted(spline.knots[1:-1], low[exact])] = _DENSITY
        basis, counts = [upper, lower, width], [~top, ~bottom, width.any(axis=1)]
        signs = [np.ones(len(B)), -np.ones(len(B)), np.ones(len(B))]
        if len(shape.columns[2]):
            mass = bottom & ~top
            basis += [np.broadcast_to(spline.basis(spline.knots[:1]), upper.shape)] * 2
            counts = [~top & ~mass, *counts[1:], -1.0 * ~bottom, ~(bottom & top)]
            signs += [signs[1], np.where(mass, 1.0, -1.0)]
        return cls(shape, B, np.array(basis), np.array(signs), np.array(counts, float), weights)

    def take(self, rows: Array | slice) -> Sample:
        terms = {name: getattr(self, name)[:, rows] for name in ("basis", "signs", "counts")}
        return replace(self, B=self.B[rows], weights=self.weights[rows], **terms)

    def informing(self) -> Sample:
        """Enough rows for the information, weighted to stand for all.

        They are evenly spaced in the outcome, so the order of the rows does not matter.
        """
        wanted = max(_INFORMING_ROWS, 10 * self.shape.size)
        if len(self.B) <= 2 * wanted:
            return self
        keys = np.einsum("ij,ij->i", self.B, self.B), *self.counts[:2], self.basis[:2].sum((0, 2))
        order = np.lexsort([key.round(6) for key in keys])
        part = self.take(order[np.linspace(0, len(order) - 1, wanted).astype(int)])
        return replace(part, weights=part.weights * self.weights.sum() / part.weights.sum())

    def at(self, theta: Array) -> Terms:
        index, log_scale, extra = self.shape.matrix(theta) @ self.B.T
        precision = np.exp(-np.clip(log_scale, -MOST_LOG_SCALE, MOST_LOG_SCALE))
        coefficients = self.shape.coefficients(theta)
        z = self.basis @ coefficients - self.basis[..., 0] * index
        z[4:] -= extra
        return Terms(self, coefficients, precision, z * precision)


@dataclass(frozen=True)
class Terms:
    """The log likelihood at one theta."""

    sample: Sample
    coefficients: Array
    precision: Array
    z: Array

    @cached_property
    def _counts(self) -> Array:
        return self.sample.counts * self.sample.weights

    @cached_property
    def _widths(self) -> Array:
        return np.where(self._counts[_WIDTH] > 0, np.clip(self.z[_WIDTH], 1e-100, 100), 1)

    @cached_property
    def value(self) -> float:
        z = self.sample.signs * self.z
        logs = np.minimum(z, 0) - np.log1p(np.exp(-np.abs(z)))
        logs[_WIDTH] = np.log(-np.expm1(-self._widths))
        return float(np.vdot(self._counts, logs))

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """Each term's first derivative in its latent value, and minus its second."""
        beyond = expit(-self.sample.signs * self.z)
        first, second = self.sample.signs * beyond, beyond * (1 - beyond)
        first[_WIDTH] = 1 / np.expm1(self._widths)
        second[_WIDTH] = first[_WIDTH] * (1 + first[_WIDTH])
        return self._counts * first, self._counts * second

    @cached_property
    def loads(self) -> Array:
        """(3, terms, rows): the derivatives of z in B beta, B gamma and B delta."""
        loads = np.zeros((3, *self.z.shape))
        loads[0], loads[1] = -self.sample.basis[..., 0] * self.precision, -self.z
        loads[1] *= np.abs(np.log(self.precision)) < MOST_LOG_SCALE * (1 - 1e-9)
        loads[2, 4:] = -self.precision
        return loads

    @cached_property
    def _chain(self) -> Array:
        """The derivatives of h's coefficients in theta."""
        return np.concatenate([[1.0], self.coefficients[1:]])

    @cached_property
    def score(self) -> Array:
        sample, first = self.sample, self.derivatives[0]
        of_h = np.tensordot(first * self.precision, sample.basis) * self._chain
        slopes = (first * self.loads).sum(axis=1) @ sample.B
        return np.concatenate([of_h, *map(np.take, slopes, sample.shape.columns)])

    def row_weights(self) -> Array:
        """(3, 3, rows): the information of two sets of slopes is B' diag(these) B."""
        return np.einsum("atn,btn->abn", self.loads * self.derivatives[1], self.loads)

    @cached_property
    def information(self) -> Array:
        """Gauss and Newton's."""
        shape, B, weights = self.sample.shape, self.sample.B, self.row_weights()
        found = np.zeros((shape.size, shape.size))
        second, rates = self.derivatives[1], self._rates()
        flat = rates.reshape(-1, len(self._chain))
        found[shape.h, shape.h] = (flat.T * second.ravel()) @ flat
        between = (second * self.loads).transpose(2, 0, 1) @ rates.transpose(1, 0, 2)
        used = [
            (a, at, B if len(columns) == B.shape[1] else B[:, columns])
            for a, (columns, at) in enumerate(zip(shape.columns, shape.slopes, strict=True))
            if len(columns)
        ]
        for a, rows, left in used:
            found[rows, shape.h] = left.T @ between[:, a]
            for b, columns, right in used:
                if b <= a:
                    found[rows, columns] = (left.T * weights[a, b]) @ right
        found = np.tril(found) + np.tril(found, -1).T
        return semidefinite(found) if len(shape.columns[2]) else found

    def jacobian(self) -> Array:
        """(rows, terms, theta): the derivatives of z."""
        sample = self.sample
        parts = [self._rates()]
        for load, columns in zip(self.loads, sample.shape.columns, strict=True):
            parts.append(load[..., None] * sample.B[:, columns])
        return np.concatenate(parts, axis=2).transpose(1, 0, 2)

    def _rates(self) -> Array:
        """(terms, rows, h): the derivatives of z in h's level and log rises."""
        return self.sample.basis * self._chain * self.precision[:, None]


def semidefinite(matrix: Array) -> Array:
    """The nearest such matrix. The term that a mass subtracts can leave a little less."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def posterior_mode(
    sample: Sample,
    mean: Array,
    precision: Array,
    start: Array,
    steps: int = _MOST_STEPS,
    information: Array | None = None,
) -> tuple[Array, Terms, Array]:
    """The mode under a normal prior, with the terms and the information there.

    This is Newton's method with step halving. An ``information`` that is given serves every step.
    """

    def objective(theta: Array, terms: Terms) -> float:
        return terms.value - float((theta - mean) @ precision @ (theta - mean)) / 2

    theta, terms = start, sample.at(start)
    for _ in range(steps):
        gradient = terms.score - precision @ (theta - mean)
        curvature = terms.information if information is None else information
        step = np.linalg.solve(curvature + precision, gradient)
        if step @ gradient < _CONVERGED:
            break
        step /= max(1, np.abs(step[sample.shape.rises]).max(initial=0))
        before = objective(theta, terms)
        for _ in range(_MOST_HALVINGS):
            if objective(theta + step, trial := sample.at(theta + step)) > before:
                break
            step /= 2
        else:
            break
        theta, terms = theta + step, trial
    return theta, terms, terms.information if information is None else information
