"""All that a site sends: its estimates, and its log likelihood about them as a quadratic."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, gammaln, softmax

from musci._base import ROUNDING, Array
from musci._data.rows import Rows
from musci._model import priors
from musci._model.columns import Coordinates, Expansion, narrow_columns
from musci._model.knots import Margin
from musci._model.likelihood import Layout, Observations, semidefinite, solve
from musci._model.priors import USUAL
from musci._patients import patient_weights
from musci._scores.lattice import Lattice

_NEAR_ENOUGH = 1.0  # Newton's decrement; the scores make up for stopping short of the mode
_REFITS = 2
_INFORMING_ROWS = 1000
_FLATTENING = (16 * np.sqrt(3) / (15 * np.pi)) ** 2  # from the logistic curve to the normal


@dataclass(frozen=True)
class Parameters:
    """A number for each parameter."""

    h: Array  # its level, then the logs of its rises
    slopes: Array  # (3, columns of B): beta, gamma and delta


@dataclass(frozen=True)
class Summary:
    """A site's fit, in which each patient counts once. NaN stands for a withheld number.

    A whole information matrix would have more numbers than a small site's table, so it comes in
    parts. Move h by u and the slopes by V from the ``estimates``, and let
    W = V + ``directions`` ``coupling`` u. The log likelihood then changes by

        ``scores``' (u, W) - u' ``precision`` u / 2 - W' (``multiples`` x ``cross_products``) W / 2,

    where x is Kronecker's product.
    """

    margin: Margin
    means: Array  # of B
    centre: Array  # of B, where the level is taken; for two values, each row's variance weights it
    cross_products: Array  # of B about the centre, with the same weights, which average one
    estimates: Parameters
    scores: Parameters
    precision: Array  # (h, h)
    multiples: Array  # (3, 3)
    directions: Array  # (columns of B, 1), or no column where h has nothing to move
    coupling: Array  # (3, directions, h)

    @cached_property
    def level_only(self) -> bool:
        """Whether it says nothing of the slopes. Its level is then the marginal log odds."""
        return not self.multiples.any()

    @property
    def size(self) -> int:
        """How many numbers it holds that are neither withheld nor zero."""
        margin, squares = self.margin, (self.cross_products, self.precision, self.multiples)
        parts = [margin.knots, margin.shares, margin.extremes, self.directions, self.coupling]
        parts += [self.estimates.h, self.estimates.slopes, self.scores.h, self.scores.slopes]
        parts += [self.means, *[self.centre] * (len(margin.knots) == 1), *map(np.tril, squares)]
        return sum(int(np.count_nonzero(np.nan_to_num(part))) for part in parts)

    def quadratic_at(self, theta: Array, beta_map: Array, patients: int) -> tuple[Array, Array]:
        """If ``level_only``, the ``quadratic`` taken anew at ``theta``.

        Risks that vary among patients flatten the marginal log odds (Zeger, Liang and Albert).
        """
        beta, gradient = slice(1, 1 + beta_map.shape[1]), np.zeros(len(theta))
        tilt = (
            _FLATTENING * beta_map.T @ (self.cross_products @ (beta_map @ theta[beta])) / patients
        )
        gradient[0] = rate = (1 + max(tilt @ theta[beta], 0)) ** -0.5
        gradient[beta] = -theta[0] * rate**3 * tilt
        score, information = _few_events(self.margin, patients, rate * theta[0])
        matrix = information * np.outer(gradient, gradient)
        return matrix, score * gradient + matrix @ theta

    def quadratic(self, maps: list[Array]) -> tuple[Array, Array]:
        """The information I and the pull p, in log likelihood = p' theta - theta' I theta / 2.

        theta is the site's own h, and three sets of slopes that ``maps`` turn into its own.
        """
        h, slopes = self.estimates.h, self.estimates.slopes
        ends = np.cumsum([len(h), *(block.shape[1] for block in maps)])
        # Each matrix gives its quantity from theta. A last column gives it at the estimates.
        u = np.column_stack([np.eye(len(h), ends[-1]), h])
        W = self.directions @ self.coupling @ u
        for at, block in enumerate(maps):
            W[at, :, ends[at] : ends[at + 1]] += block
            W[at, :, -1] += slopes[at]
        used = np.flatnonzero(np.diag(self.multiples))
        weighted = np.tensordot(
            self.multiples[np.ix_(used, used)], self.cross_products @ W[used], 1
        )
        curvature = u.T @ self.precision @ u + np.tensordot(W[used], weighted, ([0, 1], [0, 1]))
        scores = self.scores.slopes.copy()
        for at in used[1:]:  # a score of zero for the other columns would depend on their coding
            block, across = maps[at], self.cross_products @ maps[at]
            scores[at] = across @ np.linalg.lstsq(block.T @ across, scores[at] @ block, 1e-10)[0]
        score = self.scores.h @ u + np.tensordot(scores, W)
        return curvature[:-1, :-1], (curvature[:, -1] + score)[:-1]


def summarise(
    rows: Rows, B: Array, expansion: Expansion, margin: Margin, known: Lattice, near: Array | None
) -> tuple[Summary, Array]:
    """The summary of the observed ``rows``, and the weight of each in its cross-products.

    The columns ``B`` are overwritten. The prior only chooses where the quadratic touches the log
    likelihood: by empirical Bayes, or ``near`` the level and slopes of a first pass.
    """
    weights = patient_weights(rows.groups, len(B))
    means = weights @ B / weights.sum()
    B -= means
    cross_products = _cross_products(B, weights)
    constant = np.diag(cross_products) <= weights.sum() * np.square(ROUNDING * means)
    B[:, constant] = cross_products[constant] = cross_products[:, constant] = 0.0
    basis = Coordinates.of(expansion, rows.structure, means, cross_products / weights.sum())
    layout = Layout.of(margin.spline.segments, basis.narrow, margin.has_mass)
    narrow = Layout.of(layout.segments, narrow_columns(expansion, rows.structure), layout.hurdle)
    observations = Observations.of(narrow, margin.spline, B, *_cells(rows, margin, known), weights)
    observations = replace(observations, offsets=rows.offsets)
    part = _informing(observations, basis.root, layout.size)
    sample = replace(part, B=part.B @ basis.root, layout=layout)
    prior = priors.ridge_prior(margin, layout, basis)
    start = priors.least_squares_fit(sample, margin, prior)
    if near is not None:
        gram = basis.root.T @ cross_products
        start[0] = near[0] - means @ near[1:]
        start[layout.slopes[0]] = np.linalg.lstsq(gram @ basis.root, gram @ near[1:], 1e-10)[0]
        variances = np.r_[USUAL["level"], np.full(layout.size - 1, USUAL["line"])]
        prior = priors.Prior.fixed(start, np.diag(np.sqrt(variances)))
    # Two values say too little to estimate the prior from, and it would shrink the slopes away.
    fit = priors.fit(sample, prior, start, _REFITS if layout.segments else 0, _NEAR_ENOUGH)

    def of_columns(theta: Array) -> Array:
        return layout.matrix(theta) @ basis.root.T

    modelled = np.any(basis.root != 0, axis=1)
    estimates = Parameters(fit.theta[layout.h], of_columns(fit.theta))
    terms = observations.at(
        np.concatenate([estimates.h, *map(np.take, estimates.slopes, narrow.columns)])
    )
    scores, information = narrow.matrix(terms.score) * modelled, terms.row_weights()
    used = np.array([at == 0 or len(columns) > 0 for at, columns in enumerate(layout.columns)])
    multiples = semidefinite(information.sum(axis=-1) / weights.sum()) * np.outer(used, used)
    if layout.segments:
        h, rest = layout.h, slice(layout.ends[0], None)
        scaled = fit.information * weights.sum() / sample.weights.sum()
        curvature = scaled[rest, rest] + fit.prior.precision[rest, rest]
        moves = solve(curvature, scaled[rest, h])
        precision = semidefinite(scaled[h, h] - scaled[h, rest] @ moves)
        pulls = np.concatenate(list(map(np.take, scores @ basis.root, layout.columns)))
        score = terms.score[h] - pulls @ moves
        padded = np.vstack([np.zeros_like(precision), moves])
        low_rank = _low_rank(np.stack(list(map(of_columns, padded.T)), axis=-1), cross_products)
        parts = cross_products, estimates, Parameters(score, scores), precision, multiples
        return Summary(margin, means, means, *parts, *low_rank), weights
    # Logistic regression, whose information is exactly a weighted cross-product.
    weights = information[0, 0] / multiples[0, 0]
    moved, score = weights @ B / weights.sum(), terms.score[:1]
    scores[0] += moved * modelled * score
    return Summary(
        margin,
        means,
        means + moved,
        _cross_products(B - moved, weights),
        replace(estimates, h=estimates.h - moved @ estimates.slopes[0]),
        Parameters(score, scores),
        np.array([[information[0, 0].sum()]]),
        multiples,
        np.zeros((len(means), 0)),
        np.zeros((3, 0, 1)),
    ), weights


def level_only(B: Array, margin: Margin) -> Summary:
    """For a site that says of its events only that there are a few. No outcome is read."""
    means, slopes = B.mean(axis=0), np.zeros((3, B.shape[1]))
    score, information = _few_events(margin, len(B), margin.logits[0])
    return Summary(
        margin,
        means,
        means,
        _cross_products((B - means) * (np.ptp(B, axis=0) > 0), np.ones(len(B))),
        Parameters(margin.logits, slopes),
        Parameters(np.array([score]), slopes),
        np.array([[information]]),
        np.zeros((3, 3)),
        np.zeros((len(means), 0)),
        np.zeros((3, 0, 1)),
    )


def _few_events(margin: Margin, patients: int, log_odds: float) -> tuple[float, float]:
    """The score and information of a binomial count that is known only to lie in a range.

    The range starts at one, and the margin's share is at its middle.
    """
    share, risk = float(margin.shares[0]), float(expit(log_odds))
    few = np.arange(1, max(round(2 * patients * min(share, 1 - share)), 2))
    counts = few if share < 0.5 else patients - few
    chances = softmax(counts * log_odds - gammaln(counts + 1) - gammaln(patients - counts + 1))
    mean = chances @ counts
    information = patients * risk * (1 - risk) - chances @ np.square(counts - mean)
    return mean - patients * risk, max(information, 0.0)


def _informing(sample: Observations, root: Array, parameters: int) -> Observations:
    """Enough of a large site's rows to fit on. The scores and cross-products still take them all.

    They are evenly spaced in the outcome, so the order of the rows does not matter.
    """
    wanted = max(_INFORMING_ROWS, 10 * parameters)
    if len(sample.B) <= 3 * wanted or not sample.layout.segments:
        return sample
    outcomes = (sample.basis[:2].sum(axis=(0, 2)) + 9 * sample.counts[1] - sample.signs[-1]).round(
        9
    )
    order = np.argsort(outcomes)
    same = np.diff(outcomes[order]) == 0
    at = np.flatnonzero(np.r_[same, False] | np.r_[False, same])
    distances = np.square(sample.B[order[at]] @ root).sum(axis=1).round(6)  # to break the ties
    order[at] = order[at][np.lexsort([distances, outcomes[order[at]]])]
    return sample.take(order[((np.arange(wanted) + 0.5) * len(order) / wanted).astype(int)])


def _cross_products(B: Array, weights: Array) -> Array:
    rooted = B if (weights == 1).all() else B * np.sqrt(weights)[:, None]
    return rooted.T @ rooted


def _cells(rows: Rows, margin: Margin, known: Lattice) -> tuple[Array, Array]:
    """Beyond an outer knot that gives h no slope, an outcome is known only to be beyond it."""
    y, knots = rows.scale.recorded(rows.y), margin.knots
    floor = max(known.low, 0.0) if margin.nonnegative else known.low
    low, high = Lattice(margin.step, floor, known.high).cells(y, rows.censored)
    low, high = margin.fenced(low, high)
    heaps = margin.heaps[[0, -1]] if margin.spline.segments else [True, True]
    slack = margin.step / 4
    if heaps[0] or margin.floor_share:
        under = (high <= knots[0] + slack) & ((y < knots[0]) | (y == margin.extremes[0]))
        low, high = np.where(under, -np.inf, low), np.where(under, knots[0], high)
    if heaps[1] or knots[-1] >= margin.extremes[1] - margin.step:
        over = (low >= knots[-1] - slack) & ((y > knots[-1]) | (y == margin.extremes[1]))
        low, high = np.where(over, knots[-1], low), np.where(over, np.inf, high)
    return low, high


def _low_rank(moves: Array, cross_products: Array) -> tuple[Array, Array]:
    """A direction and a coupling whose product is near ``moves``, which is (3, columns, h)."""
    values, vectors = np.linalg.eigh(moves[0].T @ cross_products @ moves[0])
    vectors = vectors[:, values > 1e-9][:, -1:]
    directions = moves[0] @ vectors * np.where(vectors.sum(axis=0) < 0, -1, 1)  # one sign, always
    weighted = directions.T @ cross_products
    return directions, np.linalg.solve(weighted @ directions, weighted @ moves)
