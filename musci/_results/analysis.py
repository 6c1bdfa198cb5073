"""One target's rows and sources, and how an estimate from them becomes a record."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from musci._base import Array, MusciError
from musci._data import table
from musci._data.checks.support import Support
from musci._data.network import Network
from musci._estimators.doubly_robust import population_of
from musci._estimators.estimate import Contribution, Estimate, Verdict
from musci._estimators.methods import Methods
from musci._results import notes, statuses
from musci._results.record import Description, Record, SiteRecord, Status
from musci._scores.distribution import Distribution
from musci._settings import LEARNER_ROLES, Settings
from musci._sites.carrier import Carrier

FEWEST_MISSING = 5


@dataclass(frozen=True)
class Analysis:
    formula: str
    site: str
    network: Network
    methods: Methods
    widened: bool  # whether the whole target stands in for too few missing rows

    @classmethod
    def start(
        cls, formula: str, site: str, network: Network, carrier: Carrier, settings: Settings
    ) -> Analysis:
        rows = network.rows[network.target]
        widened = settings.population == "missing" and (~rows.observed).sum() < FEWEST_MISSING
        if widened:
            settings = replace(settings, population="all")
        return cls(
            formula, site, network, Methods(network.target, rows, carrier, settings), widened
        )

    def record(self, method: str) -> Record:
        estimate, network = self.methods.estimate(method), self.network
        settings, model, within = (
            estimate.calibration.settings,
            estimate.calibration.model,
            network.recipe.within,
        )
        levels = network.recipe.design.levels[within.source] if within else []
        own = isinstance(settings.score, str)
        description = Description(
            self.formula,
            self.site,
            method,
            settings.score if own else type(settings.score).__name__,
            settings.side,
            settings.population,
            float(settings.alpha),
            int(settings.folds),
            None if settings.split is None else float(settings.split),
            int(settings.random_state),
            None if settings.learner is None else type(settings.learner).__name__,
            model.learner_share(self.methods.target.X) if isinstance(model, Distribution) else None,
            [role for role in LEARNER_ROLES if getattr(settings, role) is not None],
        )
        sites = [self._target_record(estimate)] + [
            self._source_record(site, estimate, method)
            for site in network.counts
            if site != network.target
        ]
        return Record(
            description,
            network.recipe.outcome,
            network.recipe.design,
            network.seen,
            Support() if method == "pooled" else self._support,
            model,
            estimate.thresholds,
            estimate.threshold_se,
            estimate.effective_size,
            sites,
            network.basis,
            list(notes.warnings(network, estimate, method, self.widened)),
            list(notes.remarks(network, estimate, method, sites)),
            network.recipe.groups,
            within,
            {level: own for level, (own, _) in zip(levels, estimate.strata, strict=False)},
            estimate.reliance,
            estimate.unguarded,
        )

    @property
    def settings(self) -> Settings:
        return self.methods.settings

    @cached_property
    def alone(self) -> Estimate | None:
        """The target's own estimate, if it has one. Nobody asked for its learners' warnings."""
        with warnings.catch_warnings(action="ignore"):
            try:
                return self.methods.estimate("target")
            except MusciError:
                return None

    @cached_property
    def _support(self) -> Support:
        network = self.network
        seen = network.target_complete & ~network.target_missing
        return Support.of(network.recipe.design, network.target_frame[seen])

    @cached_property
    def _reference(self) -> tuple[Array, Array]:
        rows = self.methods.target
        mean, spread = rows.H[population_of(rows, self.settings)].mean(axis=0), rows.H.std(axis=0)
        return mean, np.where(spread > 1e-9 * np.abs(mean), spread, np.nan)

    def _standardised(self, means: Array, usable: Array | bool = True) -> Array:
        mean, spread = self._reference
        return np.where(usable, (means - mean) / spread, np.nan)

    def _target_record(self, estimate: Estimate) -> SiteRecord:
        rows, part = self.methods.target, estimate.target
        weights = estimate.calibration.weighting.values[: len(rows.y)]
        before = after = None
        if weights.any():
            before = self._standardised(rows.H[rows.observed].mean(axis=0))
            after = self._standardised(weights @ rows.H / weights.sum())
        return self._site_record(
            self.network.target, part, Status(part.verdict, part.note), before, after
        )

    def _source_record(self, site: str, estimate: Estimate, method: str) -> SiteRecord:
        part = estimate.sources.get(site) or Contribution(verdict=Verdict.NOT_ASKED)
        if np.isinf(estimate.thresholds.at(self.settings.alpha)):
            # A source's threshold would lie beyond the target's scores, where nothing resolves it.
            part = replace(part, threshold=np.nan, threshold_se=np.nan)
        before = after = None
        status = statuses.of_source(part, estimate.target.threshold)
        if tilt := part.tilt:
            before = self._standardised(tilt.before.values, tilt.before.usable)
            after = self._standardised(tilt.after, tilt.before.usable)
            if method != "pooled":  # pooling balances the sites together, not one by one
                # Rows are no measure for a size in patients.
                rows = None if self.network.recipe.groups else self.network.counts[site].observed
                status = statuses.with_tilt(status, tilt, after, rows, self.network.basis)
        return self._site_record(site, part, status, before, after)

    def _site_record(
        self, site: str, part: Contribution, status: Status, before: Any, after: Any
    ) -> SiteRecord:
        label = self.network.labels[site]
        return SiteRecord(
            label if type(label) in (int, float) else table.label(label),
            self.network.counts[site],
            float(part.effective_size),
            float(part.threshold),
            float(part.threshold_se),
            float(part.rating),
            float(part.weight),
            statuses.words(status),
            before,
            after,
            status,
        )
