"""The effects of ``(1 | code)``, from a probit mixed model of the outcomes' ranks at each site.

A row's rank gives a range for its latent value z, and

    z = a_site + X b + u_code + e,    e ~ N(0, 1),    u ~ N(0, variance).

Each level has one score and one information, which add up over rows and over sites. A row's effect
comes from the other patients only (expectation propagation's cavity), so it is held out. It enters
the cumulative model as an offset, and its uncertainty as an offset of the log scale. With a free
slope instead, a model could read an outcome from the gap that it leaves in its level's mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from musci._base import ROUNDING, Array
from musci._censoring import kaplan_meier
from musci._data.rows import Codes, Rows
from musci._patients import patient_weights

USUAL_VARIANCE = 0.2  # of u
_PRIOR_LEVELS = 2.0  # the usual variance counts as so many levels
_MOST_VARIANCE = 100.0  # of u or of z; a code that fixes the outcome would make them infinite
_LOGIT = np.pi / np.sqrt(3)  # log odds in one standard deviation
_MOST_SWEEPS = 15
_SETTLED = 0.02  # the root mean square change in the rows' effects
_NARROW = 0.01  # so narrow a range is as good as its middle
_FAR = 30.0  # a normal score


@dataclass(frozen=True)
class LevelSums:
    """Of one term. A level's effect is its score over (its information + 1 / variance)."""

    levels: tuple[str, ...]
    scores: Array
    information: Array
    variance: float
    unexplained: float  # the share of it that was left, on average, for those patients
    patients: float

    def of_levels(self, kept: Array) -> LevelSums:
        levels = tuple(self.levels[at] for at in np.flatnonzero(kept))
        return replace(
            self, levels=levels, scores=self.scores[kept], information=self.information[kept]
        )


@dataclass(frozen=True)
class CodeEffects:
    """The fitted terms. The sums are over every site that gave any."""

    terms: tuple[LevelSums, ...]
    strength: float = 1.0  # of the effects at the target

    @property
    def deviations(self) -> list[float]:
        """Each term's standard deviation between levels, in log odds."""
        return [float(self._unit * np.sqrt(term.variance)) for term in self.terms]

    def offsets(self, codes: Codes) -> Array:
        """(rows, 2), for new patients. An unknown level has neither score nor information."""
        means, variances = np.zeros((2, len(codes.places)))
        for term, levels, places in zip(self.terms, codes.levels, codes.places.T, strict=True):
            at = _places(term.levels, levels)
            variance = 1 / (np.r_[term.information, 0][at] + 1 / term.variance)
            means += (np.r_[term.scores, 0][at] * variance)[places]
            variances += variance[places]
        return self.offsets_of(means, variances)

    def offsets_of(self, means: Array, variances: Array) -> Array:
        """Of the location and the log scale. The scale is one for a usual patient."""
        return np.column_stack([self._unit * means, np.log((1 + variances) / self._usual) / 2])

    @property
    def _usual(self) -> float:
        return 1 + sum(term.variance * term.unexplained for term in self.terms)

    @property
    def _unit(self) -> float:
        return float(self.strength * _LOGIT / np.sqrt(self._usual))


def fit_codes(
    sites: Sequence[Rows], sent: Sequence[Sequence[LevelSums]] = ()
) -> tuple[CodeEffects, list[Array]]:
    """The effects, and the held-out offsets of each of the ``sites``, whose rows are all observed.

    ``sent`` has the sums of each site whose rows are elsewhere.
    """
    sizes = [len(rows.y) for rows in sites]
    site, X = np.repeat(np.arange(len(sites)), sizes), _standardised([rows.X for rows in sites])
    weights = np.concatenate([patient_weights(rows.groups, len(rows.y)) for rows in sites])
    low, high = np.hstack([_rank_cells(rows) for rows in sites])
    terms = [
        _Term(sites, at, weights, [reply[at] for reply in sent])
        for at in range(len(_codes(sites[0]).levels))
    ]
    intercepts, slopes = np.zeros(len(sites)), np.zeros(X.shape[1])
    ridge = X.shape[1] * np.eye(X.shape[1])  # X b has a variance of one beforehand
    stretch, effects = np.sqrt(1 + sum(term.variance for term in terms)), np.zeros(len(site))
    for _ in range(_MOST_SWEEPS):
        mean = intercepts[site] + X @ slopes + effects
        spread = np.sqrt(1 + sum(term.variances for term in terms))
        first, second = _moments((stretch * low - mean) / spread, (stretch * high - mean) / spread)
        score, information = first / spread, (1 - second + first**2).clip(0, 1) / spread**2
        # Newton's step for each part in turn. It uses up its share of each row's score.
        covariance = np.linalg.inv((X.T * (weights * information)) @ X + ridge)
        slopes += (step := covariance @ ((weights * score) @ X - ridge @ slopes))
        score -= information * (X @ step)
        total, precision = (
            np.bincount(site, weights * v, len(sites)) for v in (score, information)
        )
        intercepts += (step := (total - intercepts) / (precision + 1))
        score -= information * step[site]
        for term in terms:
            score -= information * term.update(score, information)
        # An EM step for the unit of z. All scales with it, but for the effects that were sent.
        fixed = sum(term.borrowed for term in terms) / spread
        fixed -= weights @ fixed / max(weights.sum(), 1)
        errors, size = score * spread + fixed, weights.sum() + 1
        squares = weights @ (second - first**2 + errors**2) + 1
        squares += len(slopes) - np.vdot(covariance, ridge)  # the slopes' degrees of freedom
        half = weights @ (errors * fixed) / 2
        factor = (half + np.sqrt(half**2 + size * squares)) / squares
        factor = min(factor, np.sqrt(1 + _MOST_VARIANCE) / stretch)
        stretch, intercepts, slopes = factor * stretch, factor * intercepts, factor * slopes
        for term in terms:
            term.means = term.borrowed + factor * (term.means - term.borrowed)
        before, effects = effects, np.sum([term.means for term in terms], axis=0)
        change = weights @ np.square(effects - before) / size
        if max(change, np.log(factor) ** 2) < _SETTLED**2:
            break
    pooled = CodeEffects(tuple(term.sums() for term in terms))
    offsets = pooled.offsets_of(effects, np.sum([term.variances for term in terms], axis=0))
    return pooled, np.split(offsets, np.cumsum(sizes)[:-1])


class _Term:
    """One term's levels: their sums, and each row's effect as the other patients give it."""

    def __init__(
        self, sites: Sequence[Rows], at: int, weights: Array, sent: Sequence[LevelSums]
    ) -> None:
        # Sites of one table have one and the same list of levels.
        lists = {id(levels): levels for levels in (_codes(rows).levels[at] for rows in sites)}
        self.levels = tuple(sorted(set().union(*lists.values(), *(sums.levels for sums in sent))))
        places = {key: _places(self.levels, levels) for key, levels in lists.items()}
        level = [places[id(_codes(r).levels[at])][_codes(r).places[:, at]] for r in sites]
        self.level, self.weights = np.concatenate(level), weights
        self.cell = None  # of the rows that share a patient and a level
        if sites[0].groups is not None:
            keys = [
                np.array([np.full(len(r.y), k), r.groups, level[k]]) for k, r in enumerate(sites)
            ]
            self.cell = np.unique(np.hstack(keys), axis=1, return_inverse=True)[1].ravel()
        self.sent = [(_places(self.levels, theirs.levels), theirs) for theirs in sent]
        self.shifts = np.zeros(len(sent))
        total = USUAL_VARIANCE + sum(theirs.variance * theirs.patients for theirs in sent)
        self.usual = self.variance = total / (1 + sum(theirs.patients for theirs in sent))
        self.means, self.variances = np.zeros(len(weights)), np.full(len(weights), self.variance)

    def update(self, score: Array, information: Array) -> Array:
        """From each row's ``score`` and ``information`` about its mean; returns how that moves."""
        share = self.weights / (1 - information * self.variances)
        parts = share * (score + information * self.means), share * information
        self.scores, self.information = (
            np.bincount(self.level, p, len(self.levels)).astype(float) for p in parts
        )
        unaided = self.scores.copy()
        self._add_sent()
        for _ in range(_MOST_SWEEPS):  # MacKay's rule
            variances = 1 / (self.information + 1 / self.variance)
            squares = np.square(self.scores * variances).sum() + _PRIOR_LEVELS * self.usual
            degrees = self.information @ variances + _PRIOR_LEVELS
            self.variance = min(squares / degrees, _MOST_VARIANCE)
        if self.cell is not None:
            parts = (
                np.bincount(self.cell, parts[0])[self.cell],
                np.bincount(self.cell, parts[1])[self.cell],
            )
        self.variances = 1 / (self.information[self.level] - parts[1] + 1 / self.variance)
        before, self.means = self.means, (self.scores[self.level] - parts[0]) * self.variances
        # The part of the means that the other sites' sums account for.
        self.borrowed = (self.scores - unaided)[self.level] * self.variances
        return self.means - before

    def _add_sent(self) -> None:
        """A site's effects average zero over its own levels, so shift them to match the rest."""
        for (at, theirs), shift in zip(self.sent, self.shifts, strict=True):
            self.scores[at] += theirs.scores - shift * theirs.information
            self.information[at] += theirs.information
        for k, (at, theirs) in enumerate(self.sent):
            information = theirs.information
            others = 1 / (self.information[at] - information + 1 / self.variance)
            means = (self.scores[at] - theirs.scores + self.shifts[k] * information) * others
            shares = 1 / (1 + information * others)
            shift = (
                shares
                @ (theirs.scores - information * means)
                / (shares @ information + 1 / self.variance)
            )
            self.scores[at] -= (shift - self.shifts[k]) * information
            self.shifts[k] = shift

    def sums(self) -> LevelSums:
        sent = [theirs for _, theirs in self.sent]
        patients = self.weights.sum() + sum(theirs.patients for theirs in sent)
        left = self.weights @ self.variances / self.variance
        left += sum(theirs.patients * theirs.unexplained for theirs in sent)
        share = left / patients if patients else 1.0
        sums = LevelSums(self.levels, self.scores, self.information, self.variance, share, patients)
        return sums.of_levels(self.information > 0)


def _codes(rows: Rows) -> Codes:
    assert rows.codes is not None
    return rows.codes


def _places(known: Sequence[str], levels: Sequence[str]) -> Array:
    """Of each of ``levels`` among the ``known``; -1 for any other."""
    index = {level: at for at, level in enumerate(known)}
    return np.array([index.get(level, -1) for level in levels], dtype=np.intp)


def _standardised(designs: Sequence[Array]) -> Array:
    """About each site's mean, so that the intercepts need not follow the slopes."""
    means = [X.sum(axis=0) / max(len(X), 1) for X in designs]
    X = np.vstack([X - mean for X, mean in zip(designs, means, strict=True)])
    deviations = np.sqrt(np.einsum("ij,ij->j", X, X) / max(len(X), 1))
    X /= np.where(deviations > ROUNDING * np.abs(means).max(axis=0), deviations, np.inf)
    return X


def _rank_cells(rows: Rows) -> Array:
    """(2, rows): the normal scores around each outcome, by Kaplan and Meier's estimate."""
    cut = np.full(len(rows.y), False) if rows.censored is None else rows.censored
    order, surviving = kaplan_meier(rows.y, rows.censored, patient_weights(rows.groups, len(cut)))
    scores = np.clip(-ndtri(np.r_[1, surviving].round(12).clip(0, 1)), -_FAR, _FAR)
    ordered, cells = rows.y[order], np.empty((2, len(cut)))
    cells[:, order] = [
        scores[np.searchsorted(ordered, ordered, side)] for side in ("left", "right")
    ]
    return np.array(
        [np.where(cut, cells[1], cells[0]).clip(max=_FAR - 1), np.where(cut, _FAR, cells[1])]
    )


def _moments(low: Array, high: Array) -> tuple[Array, Array]:
    """E z and E z squared, for a standard normal z between ``low`` and ``high``."""
    first, wide = (low + high) / 2, np.flatnonzero(high - low > _NARROW)
    second, sign = first**2, np.where(first[wide] > 0, -1, 1)  # the lower tail keeps its digits
    low, high = low[wide], high[wide]
    top = np.maximum(np.maximum(sign * low, sign * high), -_FAR)
    bottom = top - (high - low)
    chance = np.sqrt(2 * np.pi) * (ndtr(top) - ndtr(bottom))
    a, b = np.exp(-(bottom**2) / 2) / chance, np.exp(-(top**2) / 2) / chance
    first[wide], second[wide] = sign * (a - b), 1 + bottom * a - top * b
    return first, second
