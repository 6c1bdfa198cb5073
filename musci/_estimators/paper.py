"""The paper's estimators: federated averages of the sites' thresholds, and pooling."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from musci._base import TINY, Array, MusciError
from musci._data.rows import Rows, stacked
from musci._disclosure import window_quantiles
from musci._estimators.doubly_robust import DoublyRobust, Equation, calibrate, population_of
from musci._estimators.estimate import Contribution, Estimate, Verdict, target_only
from musci._learners.folds import Folds
from musci._learners.linear import effective_size
from musci._patients import among, patients_in
from musci._settings import Settings
from musci._sites.carrier import Carrier, broadcast
from musci._sites.messages import Declined, Means, Reply, ResidualReply, ResidualRequest, Tilt
from musci._sites.source import fold_squares, means_of

# The paper's federated weights.

# Candidate penalties, in units of the target's variance per squared standard error of discrepancy.
PENALTIES = np.array([0.0, 0.01, 0.1, 1.0])
_LEAST_VARIANCE = 1e-9  # of the mean; with none, a site would leave the weights undetermined
# Past these, in the same units, a source has no weight anyway, and the solver would lose precision.
_MOST_DISCREPANCY_SQUARED = 1e4
_MOST_VARIANCE = 1e6
_TIE = 1e-4  # losses this close differ by the solver's rounding, so the smaller penalty is taken


def federated_weights(squares: Array, discrepancies: Array) -> tuple[Array, Array]:
    """The sources' weights on the simplex, and with each capped at one over the number of sites.

    ``squares`` is (sites, folds), the target first: sums of squared influence terms. No row is at
    two sites, so the appendix's loss is a constant plus

        (1 - sum w)^2 V_0 + sum w_k^2 V_k + lambda sum w_k (r_k - r_0)^2.

    The penalty lambda minimises that loss, without its last term, on held-out folds.
    """
    count, folds = len(discrepancies), squares.shape[1]
    # A fixed order makes the solver's rounding independent of the sites' names.
    order = np.lexsort([discrepancies, squares[1:].sum(axis=1)])
    squares = squares[np.r_[0, order + 1]] + _LEAST_VARIANCE * squares.mean() + TINY
    squares = squares / squares[0].sum()
    total = squares.sum(axis=1)
    training = (total[:, None] - squares).T * folds / (folds - 1)
    variances = np.tile(np.vstack([training, total, total]), (len(PENALTIES), 1))
    caps = np.tile(np.r_[np.ones(folds + 1), 1 / (count + 1)], len(PENALTIES))
    gaps = np.minimum(discrepancies[order] ** 2, _MOST_DISCREPANCY_SQUARED)
    costs = np.outer(np.repeat(PENALTIES, folds + 2), gaps)
    solved = _solve(variances, costs, caps).reshape(len(PENALTIES), folds + 2, count)
    trial = solved[:, :folds]
    losses = (1 - trial.sum(axis=2)) ** 2 * squares[0] + (trial**2 * squares[1:].T).sum(axis=2)
    loss = losses.sum(axis=1)
    best = solved[np.argmax(loss <= loss.min() * (1 + _TIE))][:, np.argsort(order)]
    return best[folds], best[folds + 1]


def _solve(variances: Array, costs: Array, caps: Array) -> Array:
    """Every fold and penalty as one programme, because compiling costs more than solving."""
    import cvxpy as cp

    w = cp.Variable((len(costs), 1 + costs.shape[1]), nonneg=True)
    linear = np.column_stack([np.zeros(len(costs)), costs])
    limits = np.column_stack([np.ones(len(costs)), np.broadcast_to(caps[:, None], costs.shape)])
    roots = np.sqrt(np.minimum(variances, _MOST_VARIANCE))
    loss = cp.sum_squares(cp.multiply(roots, w)) + cp.sum(cp.multiply(linear, w))
    problem = cp.Problem(cp.Minimize(loss), [cp.sum(w, axis=1) == 1, w <= limits])
    problem.solve(solver=cp.CLARABEL)
    if w.value is None:
        raise MusciError(f"The weight programme is {problem.status}; try method='adaptive'.")
    solved = np.clip(w.value[:, 1:], 0, limits[:, 1:])
    return solved / np.maximum(solved.sum(axis=1, keepdims=True), 1)


# The paper's estimators that average site-specific thresholds.


def ask_sources(target: DoublyRobust, carrier: Carrier) -> Federation:
    rows, settings = target.rows, target.settings
    described = population_of(rows, settings) & target.folds.fitting
    means = means_of(rows.H[described], settings.min_cell, among(rows.groups, described))
    # r_0 is one patient's score, so the influence terms are taken at the mean of its neighbours.
    scores = target.scores[target.observed]
    rank = np.mean(scores <= target.equation.root(1 - settings.alpha))
    (threshold,) = window_quantiles(scores, np.array([rank]), target.cell)
    draft = ResidualRequest(means, target.series, float(threshold))
    return Federation(target, *broadcast(carrier, draft))


@dataclass(frozen=True)
class Federation:
    """r = sum w_k r_k, where r_0 is the target's own threshold and r_k is the root of

    F_k(t) = mean over the population of m_0(t, X) + sum over site k of W [1(S <= t) - m_k(t, X)]

    at 1 - alpha, with W proportional to the density ratio omega_k(X).
    """

    target: DoublyRobust
    request: ResidualRequest
    replies: dict[str, Reply]

    @cached_property
    def answers(self) -> dict[str, ResidualReply]:
        return {site: r for site, r in self.replies.items() if isinstance(r, ResidualReply)}

    @cached_property
    def alone(self) -> Estimate:
        return target_only(self.target)

    @cached_property
    def roots(self) -> Array:
        """(sites, alphas): r_0, then each r_k."""
        target, levels = self.target, 1 - self.target.alphas
        series = self.request.series
        points = series.grid(target.equation.points)
        modelled, kernel = target.cdf.total(target.population)(points), series.kernel(points)
        # A source's term is mostly noise, so the first of its many crossings would be too low.
        equations = [
            Equation(points, np.sort(modelled + reply.residuals @ kernel))
            for reply in self.answers.values()
        ]
        return np.array([equation.root(levels) for equation in [target.equation, *equations]])

    @cached_property
    def site_thresholds(self) -> Array:
        return self.roots[:, np.searchsorted(self.target.alphas, self.target.settings.alpha)]

    @cached_property
    def solutions(self) -> tuple[Array, Array]:
        target, threshold = self.target, self.request.threshold
        terms = target.weights, target.scores <= threshold, target.cdf.at(threshold)
        weights, covered, modelled = (values[target.observed] for values in terms)
        by_fold = fold_squares(weights, covered, modelled, target.settings, target.groups)
        squares = np.array([by_fold, *(reply.squares for reply in self.answers.values())])
        gaps = np.abs(self.site_thresholds[1:] - self.site_thresholds[0])
        return federated_weights(squares, gaps / (self.alone.threshold_se or target.series.spread))

    def weights(self, method: str) -> Array:
        """The target's weight, then each source's."""
        count = len(self.answers)
        if method == "equal" or not count:
            return np.full(count + 1, 1 / (count + 1))
        free, capped = self.solutions
        sources = {"fed1": free, "fed2": free * count / (count + 1), "fed3": capped}[method]
        return np.r_[max(1 - sources.sum(), 0.0), sources]

    def estimate(self, method: str) -> Estimate:
        weights = self.weights(method)
        size = self._size(weights)
        sources = {
            site: Contribution(note=reply.reason, verdict=Verdict.DECLINED)
            if isinstance(reply, Declined)
            else Contribution()
            for site, reply in self.replies.items()
        }
        for at, (site, reply) in enumerate(self.answers.items(), start=1):
            sources[site] = Contribution(
                weights[at],
                reply.tilt.effective_size,
                self.site_thresholds[at],
                self._error(self._size(np.arange(len(weights)) == at)),
                tilt=reply.tilt,
            )
        return Estimate(
            self.target,
            self.target.tabulate(weights @ self.roots),
            self._error(size),
            size,
            replace(self.alone.target, weight=weights[0]),
            sources,
            partial(self._without, method),
        )

    def _without(self, method: str, site: str) -> Estimate:
        others = {name: reply for name, reply in self.replies.items() if name != site}
        return replace(self, replies=others).estimate(method)

    def _size(self, weights: Array) -> float:
        """The effective rows behind a weighted average.

        Every r_k rests on the target's fitted m_0, so the influence functions alone would
        overstate the precision. Cross-fitted, r_k is r_0 plus noise.
        """
        target = self.target
        sizes = np.array([reply.tilt.effective_size for reply in self.answers.values()])
        fitting = np.array([reply.fitting for reply in self.answers.values()])
        variance = 1 / target.size
        noise = np.maximum(1 / sizes - 1 / fitting, 0)
        if target.folds.split:
            trained = patients_in(target.rows.observed & target.folds.fitting, target.rows.groups)
            variance = weights[0] ** 2 / target.size + (1 - weights[0]) ** 2 / trained
            noise = 1 / sizes + 1 / fitting
        return float(1 / (variance + weights[1:] ** 2 @ noise))

    def _error(self, size: float) -> float:
        return float(self.alone.threshold_se * np.sqrt(self.target.size / size))


# The paper's estimator for sites that share one outcome distribution. It needs every row.


def pooled(target: Rows, sources: Mapping[str, Rows], settings: Settings) -> Estimate:
    """The root of F(t) on every site's observed rows, with W proportional to eta(X) q_0(X).

    eta is the odds of being missing, and q_0 the chance that a missing row is the target's.
    """
    sites = [target, *sources.values()]
    rows = stacked(sites)
    ends = np.cumsum([len(site.y) for site in sites])
    drawn = [Folds.draw(site, settings) for site in sites]
    folds = replace(drawn[0], fold=np.concatenate([part.fold for part in drawn]))
    if not all((rows.observed & part).any() for part in (folds.fitting, folds.calibrating)):
        folds = Folds.draw(rows, settings)  # no site has two outcomes to split
    calibration = calibrate(rows, np.arange(len(rows.y)) < ends[0], folds, settings)

    def contribution(site: Rows, weights: np.ndarray) -> Contribution:
        if not weights.any():
            return Contribution(verdict=Verdict.NO_OUTCOME)
        before = Means(site.H[site.observed].mean(axis=0), np.full(rows.H.shape[1], True))
        tilt = Tilt(before, weights @ site.H / weights.sum(), effective_size(weights, site.groups))
        return Contribution(weights.sum(), tilt.effective_size, tilt=tilt)

    of_target, *others = map(contribution, sites, np.split(calibration.weighting.values, ends[:-1]))
    return replace(
        target_only(calibration),
        target=of_target,
        sources=dict(zip(sources, others, strict=True)),
        without=partial(_without, target, sources, settings),
    )


def _without(target: Rows, sources: Mapping[str, Rows], settings: Settings, site: str) -> Estimate:
    return pooled(target, {name: rows for name, rows in sources.items() if name != site}, settings)
