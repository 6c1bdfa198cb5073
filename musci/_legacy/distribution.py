"""The fitted network model: a whole distribution of the outcome for each patient."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from musci._base import Array
from musci._data.scale import Scale
from musci._learners.predictors import Predictor
from musci._legacy.forecasts import Forecast
from musci._legacy.lattice import Lattice
from musci._legacy.power import NAMES, Power
from musci._legacy.resistant import within_range
from musci._model.columns import Expansion
from musci._scores.interface import Distribution as BaseDistribution
from musci._scores.interface import Recalibration

# A quantile function is kept at these normal scores, and is straight between and beyond them.
NODES = np.r_[-6, -5, -4, -3.5, np.linspace(-3, 3, 25), 3.5, 4, 5, 6]
MASSES = np.diff(np.r_[0, ndtr((NODES[1:] + NODES[:-1]) / 2), 1])
_LEAST_SLOPE = 1e-4  # in typical residuals
_FARTHEST = 1e6  # a position; any finite outcome gets a finite one


@dataclass(frozen=True)
class Component:
    """g(Y) = m(x) + s(x) U, on one transform g, where m and log s are linear in B(x)."""

    power: Power
    share: float
    location: Array  # an intercept, then a slope for each column of B
    log_scale: Array
    typical: float  # the log scale is held near this
    shape: Array  # U's quantiles at the nodes
    learned: float = 0.0  # the slope of m on g(the user's learner)
    scale: Predictor | None = None  # the user's model of s
    scaled: float = 0.0  # the slope of log s on its log


@dataclass(frozen=True)
class Distribution(BaseDistribution):
    """Q(z | x) = the sum over components of share * g^-1(m(x) + s(x) U(z)).

    Q(z | x) is the outcome's quantile at the level Phi(z). An outcome's *position* is the z at
    which Q reaches it, and its score is that z, its negative or its size, as ``side`` asks.
    """

    expansion: Expansion
    components: list[Component]
    knee: float
    lattice: Lattice
    transform: Scale  # the formula's; Q is on its modelled scale
    side: str
    horizon: float = np.inf  # under Surv(), the time beyond which no site has followed stays
    learner: Predictor | None = None

    def band(self, X: Array) -> Curves:
        return self._curves(X, None if self.learner is None else self.learner(X))

    @property
    def follow_up(self) -> float:
        return float(self.transform.reported(np.array(self.horizon)))

    @property
    def longest(self) -> float:
        return np.inf

    def facts(self) -> dict[str, str]:
        if self.transform.transform:
            return {"Transform": f"{self.transform.transform}, as the formula has it"}
        parts = sorted(self.components, key=lambda part: -part.share)
        names = [
            NAMES[p.power.exponent] if p.power.exponent < 1 else "untransformed" for p in parts
        ]
        shares = ", ".join(f"{name} {p.share:.0%}" for name, p in zip(names, parts, strict=True))
        return {"Transform": shares + " (each one's share in the model)" * (len(parts) > 1)}

    def learner_share(self, X: Array) -> float | None:
        """The share of the variation in the rows' medians that goes if the learner says nothing."""
        if self.learner is None:
            return None
        learned = self.learner(X)
        whole, rest = (
            self._curves(X, f).at(0.0) for f in (learned, np.full(len(X), learned.mean()))
        )
        covariance = np.mean((whole - rest) * (whole - whole.mean()))
        return float(np.clip(covariance / whole.var(), 0, 1)) if whole.var() else 0.0

    def _curves(self, X: Array, learned: Array | None) -> Curves:
        # B takes in the learner's prediction if the sources had it too.
        joined = learned is not None and len(self.expansion.centre) > X.shape[1]
        coefficients = np.vstack([[part.location, part.log_scale] for part in self.components])
        fits = self.expansion.predict(coefficients, np.c_[X, learned] if joined else X)
        locations, scales = [], []
        for part, location, log_scale in zip(self.components, fits[::2], fits[1::2], strict=True):
            if learned is not None:
                location += part.learned * part.power(learned)
            if part.scale is not None:
                log_scale += part.scaled * np.log(part.scale(X))
            locations.append(location)
            scales.append(np.exp(within_range(log_scale, part.typical)))
        shapes = np.array([[part.shape] for part in self.components])
        shares = np.array([[part.share] for part in self.components])
        return Curves(self, np.array(locations), np.array(scales), shapes, shares)


@dataclass(frozen=True)
class Curves:
    """Q(. | x) for some rows. Arrays are (components, rows), or have one row that serves all."""

    model: Distribution = field(repr=False)
    locations: Array
    scales: Array
    shapes: Array  # with a last axis for the nodes
    shares: Array

    def __len__(self) -> int:
        return self.locations.shape[1]

    def take(self, rows: Array) -> Curves:
        arrays = {n: getattr(self, n) for n in ("locations", "scales", "shapes", "shares")}
        own = {name: v[:, rows] for name, v in arrays.items() if v.shape[1] == len(self)}
        return replace(self, **own)

    @cached_property
    def centre(self) -> Array:
        """The mean of the modelled outcome."""
        model = self.model
        limits = model.transform.modelled(np.array([model.lattice.low, model.lattice.high]))
        if np.isinf(limits).all() and all(part.power.exponent == 1 for part in model.components):
            return (self.shares * (self.locations + self.scales * (self.shapes @ MASSES))).sum(0)
        return np.clip(self.table(), limits[0], limits[1]) @ MASSES

    def table(self) -> Array:
        """(rows, nodes)."""
        return self._mix(self.shapes)

    def at(self, positions: Array | float) -> Array:
        """Q at one position, or at one for each row."""
        z = np.atleast_1d(positions)
        finite = np.clip(z, -_FARTHEST, _FARTHEST)
        right = np.clip(np.searchsorted(NODES, finite), 1, len(NODES) - 1)
        below, above = (
            self._mix(np.take_along_axis(self.shapes, node[None, :, None], axis=-1))[:, 0]
            for node in (right - 1, right)
        )
        along = (finite - NODES[right - 1]) / (NODES[right] - NODES[right - 1])
        return np.where(np.isinf(z), z, below + along * (above - below))

    def position(self, y: Array) -> Array:
        """The inverse of ``at``, for modelled outcomes."""
        table, rows = self.table(), np.arange(len(self))
        right = np.clip((table < y[:, None]).sum(axis=1), 1, len(NODES) - 1)
        below, above = table[rows, right - 1], table[rows, right]
        with np.errstate(all="ignore"):  # rounding may leave two nodes equal
            along = np.nan_to_num((y - below) / (above - below))
            z = NODES[right - 1] + along * (NODES[right] - NODES[right - 1])
        return np.where(np.isinf(y), y, np.clip(z, -_FARTHEST, _FARTHEST))

    def cells(self, y: Array, censored: Array | None) -> tuple[Array, Array]:
        """The positions between which each modelled outcome is known to lie."""
        model = self.model
        low, high = model.lattice.edges(model.transform.recorded(y))
        if censored is not None:
            low, high = np.where(censored, high, low), np.where(censored, np.inf, high)
        first = self.position(model.transform.modelled(low))
        exact = np.array_equal(low, high)
        return first, first if exact else self.position(model.transform.modelled(high))

    def outcome(self, positions: Array | float, lean: float) -> Array:
        """The possible outcome at each position, on the reported scale.

        Beyond the follow-up, a lower end (``lean`` below zero) stops and any other is infinite.
        """
        model, values = self.model, self.at(positions)
        beyond = model.horizon if lean < 0 else np.inf
        values = np.where(values > model.horizon, beyond, values)
        return model.lattice.nearest(model.transform.reported(values), lean)

    def values(self, positions: Array | float) -> Array:
        return self.model.lattice.nearest(self.model.transform.reported(self.at(positions)))

    def forecast(self, recalibration: Recalibration, so_far: Array | None = None) -> Forecast:
        return Forecast(self, recalibration, so_far)

    def _mix(self, shapes: Array) -> Array:
        model, total = self.model, np.zeros(())
        for at, part in enumerate(model.components):
            values = self.locations[at, :, None] + self.scales[at, :, None] * shapes[at]
            total = total + self.shares[at, :, None] * part.power.inverse(values, model.knee)
        return total


def increasing(quantiles: Array) -> Array:
    """Strictly so at the nodes, so that every outcome has one position."""
    return np.sort(quantiles) + _LEAST_SLOPE * NODES


def score_of(positions: Array, side: str) -> Array:
    return np.abs(positions) if side == "both" else positions if side == "upper" else -positions


def extend(x: Array | float, known: Array, values: Array) -> Array:
    """Interpolation that carries on beyond both ends, along the outermost segments."""
    left, right = np.diff(values)[[0, -1]] / np.diff(known)[[0, -1]]
    beyond = left * np.minimum(x - known[0], 0) + right * np.maximum(x - known[-1], 0)
    return np.interp(x, known, values) + beyond
