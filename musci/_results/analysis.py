"""One target's rows and sources, on which any method can be run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from musci._base import ROUNDING, Array, MusciError
from musci._data.checks import support, units
from musci._data.checks.support import Support
from musci._data.network import Network
from musci._data.rows import Rows
from musci._disclosure import MIN_CELL
from musci._estimators import methods
from musci._estimators.adaptive import adaptive
from musci._estimators.default import estimate_distribution
from musci._estimators.doubly_robust import DoublyRobust, calibrate, population_of
from musci._estimators.estimate import Estimate, TooSmall, target_only, with_strata
from musci._estimators.exact import estimate_exact
from musci._estimators.paper import Federation, ask_sources, pooled
from musci._learners.folds import Folds
from musci._learners.predictors import require_in_range
from musci._parallel import one_thread
from musci._settings import FEDERATED, METHODS, Settings, require_one_of
from musci._sites.carrier import Carrier, InMemory, Memory, Remembering, once
from musci._sites.messages import SummaryReply

FEWEST_MISSING = 5  # fewer rows do not describe a population


@dataclass
class Analysis:
    """Each estimate is made once, and methods share the work that they have in common."""

    formula: str
    site: str
    network: Network
    carrier: Carrier
    settings: Settings
    widened: bool  # whether the whole target stands in for too few missing rows
    offered: tuple[str, ...] = METHODS  # the methods whose questions the carrier can put
    # A stored study is worked out by the model that it began with.
    default: Callable[[Rows, Carrier, Settings], Estimate] = estimate_distribution
    keeps_score: bool = True  # a study of release 0.2.0 or earlier gives each method its own
    replies: Mapping[str, Any] = field(default_factory=dict)  # of an exchange, in place of rows
    _score: Any = None  # of the method that was fitted first
    _estimates: dict[str, Estimate] = field(default_factory=dict)

    @classmethod
    def start(
        cls, formula: str, site: str, network: Network, carrier: Carrier, settings: Settings
    ) -> Analysis:
        for name, site_rows in network.rows.items() if settings.check_range else ():
            require_in_range(settings.learner, site_rows.y, name)
        rows = network.rows[network.target]
        widened = settings.population == "missing" and (~rows.observed).sum() < FEWEST_MISSING
        if widened:
            settings = replace(settings, population="all")
        return cls(formula, site, network, carrier, settings, widened)

    @property
    def target(self) -> Rows:
        return self.network.rows[self.network.target]

    def estimate(self, method: str) -> Estimate:
        require_one_of("method", method, METHODS)
        if reason := self.obstacle(method):
            raise MusciError(reason)
        if method not in self._estimates:
            with one_thread():
                self._estimates[method] = self._compute(method)
        return self._estimates[method]

    def obstacle(self, method: str) -> str | None:
        """Why ``method`` cannot be used, if it cannot."""
        if method not in self.offered:
            return f"The sites were not asked for what {method!r} needs; start a study for it."
        name = self.network.target
        return methods.obstacle(method, self.target, self.carrier, self._chosen(method), name)

    def cautions(self, *used: str) -> list[str]:
        """What keeping to the rules between sites has changed for these methods, each once."""
        by_method = (methods.cautions(m, self.target, self.carrier, self._chosen(m)) for m in used)
        return list(dict.fromkeys(message for messages in by_method for message in messages))

    def keep_score_of(self, method: str) -> None:
        """Later methods take this one's score if they can, so that only the method differs."""
        if self.keeps_score and self._score is None:
            self._score = self._settings_for(method).score

    def with_score_of(self, method: str) -> Analysis:
        """An analysis in which the target alone has ``method``'s score."""
        score = self._settings_for(method).score
        if score == self._settings_for("target").score:
            return self
        return replace(self, settings=replace(self.settings, score=score), _estimates={})

    def each_without(self, method: str) -> Iterator[Estimate | None]:
        """For each source in turn, the estimate without it; None if there would be none."""
        with_all, memory = self.estimate(method), Memory()
        for site in (site for site in self.network.counts if site != self.network.target):
            try:
                if isinstance(self.carrier, InMemory) and method not in ("target", *FEDERATED):
                    others = {name: s for name, s in self.carrier.sources.items() if name != site}
                    carrier = Remembering(others, self.carrier.n_jobs, memory)
                    yield replace(self, carrier=carrier, _estimates={}).estimate(method)
                else:
                    yield with_all.without(site) if with_all.without else with_all
            except MusciError:
                yield None

    @cached_property
    def support(self) -> Support:
        network = self.network
        seen = network.target_complete & ~network.target_missing
        if seen.any() or network.target_complete.sum() < MIN_CELL:
            return Support.of(network.recipe.design, network.target_frame[seen])
        return Support.of(network.recipe.design, network.target_frame).of_ranges()

    @cached_property
    def limits(self) -> dict[str, float] | None:
        """Those that the outcome seems to have, judging by every site."""
        outcome = self.network.recipe.outcome
        if not units.has_units(outcome):
            return None
        sites = list(self.network.rows.values())

        def seeming() -> dict[str, float] | None:
            y = [rows.scale.recorded(rows.y[rows.observed]) for rows in sites]
            for reply in (r for r in self.replies.values() if isinstance(r, SummaryReply)):
                # A sample with the site's quantiles, less any tail whose extreme was withheld.
                margin, levels = reply.summary.margin, np.linspace(0, 1, min(reply.patients, 1_000))
                y.append(np.interp(levels, margin.shares, margin.knots, *margin.extremes))
            return support.apparent_limits(np.concatenate(y), outcome) or None

        return once(self.carrier, "limits", sites, seeming)

    @cached_property
    def _reference(self) -> tuple[Array, Array]:
        rows = self.target
        mean, spread = rows.H[population_of(rows, self.settings)].mean(axis=0), rows.H.std(axis=0)
        return mean, np.where(spread > ROUNDING * np.abs(mean), spread, np.nan)

    def standardised(self, means: Array, usable: Array | bool = True) -> Array:
        """Differences from the population's means, in the target's standard deviations."""
        mean, spread = self._reference
        return np.where(usable, (means - mean) / spread, np.nan)

    def _settings_for(self, method: str) -> Settings:
        return methods.settings_for(method, self.target, self.carrier, self._chosen(method))

    def _chosen(self, method: str) -> Settings:
        kept = self.settings.scored(self._score)
        barred = methods.obstacle(method, self.target, self.carrier, kept, self.network.target)
        return self.settings if barred else kept

    def _compute(self, method: str) -> Estimate:
        settings = self._settings_for(method)
        if settings.score == "distribution":
            carrier = self.carrier if method == "adaptive" else InMemory({})
            try:
                estimator = estimate_exact if settings.exact else self.default
                return estimator(self.target, carrier, settings)
            except TooSmall:
                raise MusciError(methods.too_small(self.target, self.network.target)) from None
        if method == "adaptive":
            return with_strata(adaptive(self.target, self.carrier, settings))
        if method == "pooled":
            return pooled(self.target, methods.rows_of(self.carrier), settings)
        if method == "target":
            return with_strata(target_only(self._calibration))
        return self._federation.estimate(method)

    @cached_property
    def _calibration(self) -> DoublyRobust:
        return self._calibrated(self.settings.scored("cqr"))

    def _calibrated(self, settings: Settings) -> DoublyRobust:
        everyone = np.full(len(self.target.y), True)
        return calibrate(self.target, everyone, Folds.draw(self.target, settings), settings)

    @cached_property
    def _federation(self) -> Federation:
        settings = self._settings_for(FEDERATED[0])
        shared = settings.population == self.settings.population
        return ask_sources(
            self._calibration if shared else self._calibrated(settings), self.carrier
        )
