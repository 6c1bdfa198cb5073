"""The paper's estimators that average site-specific thresholds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from musci._base import Array
from musci._disclosure import window_quantiles
from musci._estimators.doubly_robust import DoublyRobust, population_of
from musci._estimators.estimate import Contribution, Estimate, Verdict, target_only
from musci._estimators.federated_weights import federated_weights
from musci._estimators.thresholds import Equation
from musci._patients import among, patients_in
from musci._sites.aggregates import means_of
from musci._sites.carrier import Carrier, broadcast
from musci._sites.messages import Declined, Reply, ResidualReply, ResidualRequest
from musci._sites.source import fold_squares


def consult(target: DoublyRobust, carrier: Carrier) -> Federation:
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
        own = fold_squares(weights, covered, modelled, target.settings, target.groups)
        squares = np.array([own, *(reply.squares for reply in self.answers.values())])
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
