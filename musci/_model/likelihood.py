"""The likelihood of outcomes that are each known to lie in an interval, and its mode.

For the latent ends l < u of a row's interval, and the logistic distribution function F,

    log(F(u) - F(l)) = log F(u) + log F(-l) + log(1 - exp(-(u - l))).

A mass at the lowest value may be set apart by a ``hurdle``. Its latent value is then
c = h_0 - B (beta + delta). A row in it has log F(c) alone, and any other adds log F(-c). So the log
likelihood is a sum of *terms*, each of which has one latent value.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit, log_expit

from musci._base import Array
from musci._model.spline import Spline

MOST_LOG_SCALE = 4.0  # keeps the arithmetic finite for a patient far outside the data
_DENSITY = 1e-9  # the share of its segment that stands for an outcome that is not rounded
_MOST_HALVINGS = 20
_WIDTH, _MASS = 2, 3  # the places of the terms in u - l and in c


@dataclass(frozen=True)
class Layout:
    """The layout of theta: h's level, the logs of its rises, beta, gamma and delta."""

    segments: int
    columns: tuple[Array, ...]  # those of B that beta, gamma and delta act on; beta takes all

    @classmethod
    def of(cls, segments: int, narrow: Array, mass: bool) -> Layout:
        """With two values there is no spread to model, and nothing besides the mass."""
        some = np.flatnonzero(narrow & (segments > 0))
        return cls(segments, (np.arange(len(narrow)), some, some if mass else some[:0]))

    @property
    def hurdle(self) -> bool:
        return len(self.columns[2]) > 0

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

    @cached_property
    def slopes(self) -> list[slice]:
        """Of beta, gamma and delta."""
        return [slice(*self.ends[at : at + 2]) for at in range(3)]

    def coefficients(self, theta: Array) -> Array:
        """The level and the rises, on the last axis."""
        rises = np.exp(np.minimum(np.maximum(theta[..., self.rises], -30), 30))
        return np.concatenate([theta[..., :1], rises], axis=-1)

    def matrix(self, theta: Array) -> Array:
        """(3, columns of B): beta, gamma and delta, with zero where one has no slope."""
        slopes = np.zeros((3, len(self.columns[0])))
        for row, columns, at in zip(slopes, self.columns, self.slopes, strict=True):
            row[columns] = theta[at]
        return slopes


@dataclass(frozen=True)
class Observations:
    """Some rows' terms. Arrays have the terms on their first axis, and the rows on the next."""

    layout: Layout
    spline: Spline
    B: Array
    basis: Array  # of h at each term's outcome
    signs: Array  # a term is log F(sign z)
    counts: Array  # 1, or 0 for a term that the row lacks, as at an open end
    weights: Array  # of each row
    offsets: Array | None = None  # (rows, 2): added to B beta and B gamma

    @classmethod
    def of(
        cls, layout: Layout, spline: Spline, B: Array, low: Array, high: Array, weights: Array
    ) -> Observations:
        """For outcomes from ``low`` to ``high``. One that is open above has passed its ``low``."""
        bottom, top, inside = np.isinf(low), np.isinf(high), spline.knots[0]
        mass, known = bottom & ~top, ~(bottom & top)
        if layout.hurdle:
            bottom, top = bottom | (low <= inside + 1e-9 * abs(inside)), top | mass
        lower = spline.basis(np.where(bottom, inside, low), ~top)
        same = spline.lengths.all() and np.array_equal(low, high)
        upper = lower if same else spline.basis(np.where(top, inside, high))
        width = np.where((bottom | top)[:, None], 0.0, upper - lower)
        exact = np.flatnonzero(~(bottom | top | width.any(axis=1)))
        if spline.segments:
            width[exact, 1 + np.searchsorted(spline.knots[1:-1], low[exact])] = _DENSITY
        basis, counts = [upper, lower, width], [~top, ~bottom, width.any(axis=1)]
        signs = [np.ones(len(B)), -np.ones(len(B)), np.ones(len(B))]
        if layout.hurdle:
            basis = [np.c_[part, np.zeros(len(B))] for part in basis]
            basis.append(np.broadcast_to(np.eye(spline.segments + 2)[-1], basis[0].shape))
            counts, signs = [*counts, known], [*signs, np.where(mass, 1.0, -1.0)]
        terms = np.array(basis), np.array(signs), np.array(counts, float)
        return cls(layout, spline, B, *terms, weights)

    def coefficients(self, theta: Array) -> Array:
        """What multiplies ``basis``, on the last axis."""
        of_h = self.layout.coefficients(theta)
        return hurdle_coefficients(self.spline, of_h) if self.layout.hurdle else of_h

    def chain(self, theta: Array) -> Array:
        """The derivatives of the ``coefficients`` in h's level and log rises."""
        of_h = self.layout.coefficients(theta)
        rates = np.diag(np.concatenate([[1.0], of_h[1:]]))
        return hurdle_derivatives(self.spline, of_h) @ rates if self.layout.hurdle else rates

    def take(self, rows: Array | slice) -> Observations:
        terms = {name: getattr(self, name)[:, rows] for name in ("basis", "signs", "counts")}
        offsets = None if self.offsets is None else self.offsets[rows]
        return replace(self, B=self.B[rows], weights=self.weights[rows], offsets=offsets, **terms)

    def at(self, theta: Array) -> LogLikelihood:
        index, log_scale, extra = with_offsets(self.layout.matrix(theta) @ self.B.T, self.offsets)
        precision = np.ones(self.signs.shape)
        precision[:_MASS] = np.exp(-np.clip(log_scale, -MOST_LOG_SCALE, MOST_LOG_SCALE))
        z = self.basis @ self.coefficients(theta)
        z[:_WIDTH] -= index
        z[_MASS:] -= index + extra
        return LogLikelihood(
            self, theta, precision, z * precision, np.abs(log_scale) < MOST_LOG_SCALE
        )


@dataclass(frozen=True)
class LogLikelihood:
    """The log likelihood at one theta."""

    sample: Observations
    theta: Array
    precision: Array
    z: Array
    unclipped: Array  # the rows whose scale is within its limits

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
        loads[0], loads[0, _WIDTH] = -self.precision, 0
        loads[1, :_MASS], loads[2, _MASS:] = -self.z[:_MASS] * self.unclipped, -1
        return loads

    @cached_property
    def _chain(self) -> Array:
        return self.sample.chain(self.theta)

    @cached_property
    def score(self) -> Array:
        sample, first = self.sample, self.derivatives[0]
        of_h = (first * self.precision).ravel() @ sample.basis.reshape(-1, len(self._chain))
        of_h = of_h @ self._chain
        slopes = (first * self.loads).sum(axis=1) @ sample.B
        return np.concatenate([of_h, *map(np.take, slopes, sample.layout.columns)])

    def row_weights(self) -> Array:
        """(3, 3, rows): the information of two sets of slopes is B' diag(these) B."""
        return np.einsum("atn,btn->abn", self.loads * self.derivatives[1], self.loads)

    @cached_property
    def information(self) -> Array:
        """Gauss and Newton's."""
        layout, B, weights = self.sample.layout, self.sample.B, self.row_weights()
        matrix = np.zeros((layout.size, layout.size))
        basis, chain = self.sample.basis, self._chain
        second = self.derivatives[1] * self.precision
        flat = basis.reshape(-1, len(chain))
        matrix[layout.h, layout.h] = (
            chain.T @ ((flat.T * (second * self.precision).ravel()) @ flat) @ chain
        )
        used = [
            (a, at, B if len(columns) == B.shape[1] else B[:, columns])
            for a, (columns, at) in enumerate(zip(layout.columns, layout.slopes, strict=True))
            if len(columns)
        ]
        for a, rows, left in used:
            matrix[rows, layout.h] = (
                left.T @ np.einsum("tn,tnh->nh", second * self.loads[a], basis) @ chain
            )
            matrix[layout.h, rows] = matrix[rows, layout.h].T
            for b, columns, right in used:
                if b == a:  # BLAS takes half the time over a matrix times itself
                    rooted = left.T * np.sqrt(weights[a, a])
                    matrix[rows, rows] = rooted @ rooted.T
                elif b < a:
                    matrix[rows, columns] = (left.T * weights[a, b]) @ right
                    matrix[columns, rows] = matrix[rows, columns].T
        return matrix

    def jacobian(self) -> Array:
        """(rows, terms, theta): the derivatives of z."""
        sample = self.sample
        parts = [sample.basis @ self._chain * self.precision[..., None]]
        for load, columns in zip(self.loads, sample.layout.columns, strict=True):
            parts.append(load[..., None] * sample.B[:, columns])
        return np.concatenate(parts, axis=2).transpose(1, 0, 2)


def with_offsets(predictors: Array, offsets: Array | None) -> Array:
    """Adds them, in place, to the location and the log scale: the first two of ``predictors``."""
    if offsets is not None:
        predictors[:2] += offsets.T
    return predictors


def inverse(matrix: Array) -> Array:
    """Of a positive definite matrix: by Cholesky's factor, which is thrice as quick, if it can."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.linalg.inv(matrix)
    root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return root.T @ root


def solve(matrix: Array, right: Array) -> Array:
    """The ``inverse`` times ``right``."""
    if not right.size:  # which LAPACK refuses
        return right
    _, solution, failed = lapack.dposv(matrix, right)
    return np.linalg.solve(matrix, right) if failed else np.asarray(solution)


def semidefinite(matrix: Array) -> Array:
    """The nearest such matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def newton_step(
    terms: LogLikelihood,
    theta: Array,
    mean: Array,
    precision: Array,
    information: Array,
    tolerance: float,
) -> tuple[Array, LogLikelihood] | None:
    """Toward the mode under a normal prior, with step halving; None within ``tolerance``."""

    def objective(at: Array, there: LogLikelihood) -> float:
        return there.value - float((at - mean) @ precision @ (at - mean)) / 2

    gradient = terms.score - precision @ (theta - mean)
    step = solve(information + precision, gradient)
    if step @ gradient < tolerance:
        return None
    step /= max(1, np.abs(step[terms.sample.layout.rises]).max(initial=0))
    before = objective(theta, terms)
    for _ in range(_MOST_HALVINGS):
        if objective(theta + step, trial := terms.sample.at(theta + step)) > before:
            return theta + step, trial
        step /= 2
    return None


# A mass at the lowest value, set apart from the other outcomes as in a hurdle model.
#
# The parameters are still those of h, so that sites with a mass and without one can be pooled. For
# an average patient they give the log odds of the mass, h_0, and those of the other outcomes among
# themselves, g_j = logit((F(h_j) - F(h_0)) / (1 - F(h_0))) at each later knot j.

# g is minus infinity at the mass. It gets there in a line, and the last twentieth is lumped.
_FIRST_RISE = 3.0


def hurdle_coefficients(spline: Spline, coefficients: Array) -> Array:
    """From h's level and rises on the last axis: g's, and then h_0."""
    h, gaps = spline.heights(coefficients), np.cumsum(coefficients[..., 1:], axis=-1)
    g = h[..., 1:] + log_expit(-h[..., :1]) + np.log(-np.expm1(-gaps))
    g = np.concatenate([g[..., :1] - _FIRST_RISE, g], axis=-1)
    rises = np.maximum(np.diff(g), 1e-12)  # rounding must not leave it flat
    return np.concatenate([g[..., spline.anchor, None], rises, h[..., :1]], axis=-1)


def hurdle_derivatives(spline: Spline, coefficients: Array) -> Array:
    """Of ``hurdle_coefficients``, in h's level and rises."""
    of_h = spline.heights(np.eye(len(coefficients))).T
    gaps = np.minimum(np.cumsum(coefficients[1:]), 100)[:, None]
    mass = expit(spline.heights(coefficients)[0])
    of_g = of_h[1:] - mass * of_h[0] + (of_h[1:] - of_h[0]) / np.expm1(gaps)
    of_g = np.vstack([of_g[:1], of_g])
    return np.vstack([of_g[spline.anchor], np.diff(of_g, axis=0), of_h[0]])
