"""Run any method on one target and one set of sources, sharing work between methods."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from musci._base import MusciError
from musci._data.rows import Rows
from musci._disclosure import wild_outcomes
from musci._estimators.adaptive import adaptive
from musci._estimators.calibration import Calibration, calibrate, population_of
from musci._estimators.estimate import Estimate, target_only
from musci._estimators.federated import Federation, consult
from musci._estimators.pooled import pooled
from musci._learners.folds import Folds
from musci._parallel import one_thread
from musci._patients import patients_in
from musci._settings import METHODS, Settings, require_one_of
from musci._sites.carrier import Carrier, InMemory

FEWEST_OUTCOMES = 2


@dataclass
class Analysis:
    name: str
    target: Rows
    carrier: Carrier
    settings: Settings
    offered: tuple[str, ...] = METHODS  # the methods whose questions the carrier can put
    _estimates: dict[str, Estimate] = field(default_factory=dict)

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
        observed = _with_outcome(self.target)
        grouped = self.target.groups is not None
        if method == "pooled":
            total = observed + sum(map(_with_outcome, self._sources.values()))
            what = "patients with an outcome" if grouped else "observed outcomes"
            few = f"The sites have {total} {what} in all: too few for any method."
            return few if total < FEWEST_OUTCOMES else None
        if observed < FEWEST_OUTCOMES:
            what = "patient with an outcome and" if grouped else "observed outcome with"
            return (
                f"The target {self.name!r} has {'one' if observed else 'no'} {what} "
                "complete covariates. Only method='pooled' can serve it, by assuming that outcomes "
                "follow one distribution at every site."
            )
        if method != "target" and self.carrier.sites and self.settings.min_cell > 1:
            return self._too_small_to_describe()
        return None

    def _too_small_to_describe(self) -> str | None:
        folds, least = Folds.draw(self.target, self.settings), self.settings.min_cell
        part = " in a part of the split" if folds.split else ""
        groups = self.target.groups
        start = f"The target {self.name!r} has fewer than min_cell = {least}"
        start += "" if groups is None else " patients with"
        if (
            min(
                patients_in(self.target.observed & p, groups)
                for p in (folds.fitting, folds.calibrating)
            )
            < least
        ):
            return f"{start} observed outcomes{part}, so it cannot ask; use method='target'."
        if patients_in(population_of(self.target, self.settings) & folds.fitting, groups) < least:
            return f"{start} missing outcomes{part}, too few to describe; use population='all'."
        seen = self.target.take(self.target.observed)
        if wild_outcomes(seen.y, seen.X, least, seen.groups):
            return (
                f"A few patients dominate the outcomes of the target {self.name!r}, so its "
                "requests would show them. Correct any error, or transform the outcome."
            )
        return None

    def _compute(self, method: str) -> Estimate:
        if method == "adaptive":
            return adaptive(self.target, self.carrier, self.settings)
        if method == "pooled":
            return pooled(self.target, self._sources, self.settings)
        if method == "target":
            return target_only(self._calibration)
        return self._federation.estimate(method)

    @property
    def _sources(self) -> dict[str, Rows]:
        if not isinstance(self.carrier, InMemory):
            raise MusciError("method='pooled' needs every site's rows in one table.")
        return {site: source.rows for site, source in self.carrier.sources.items()}

    @cached_property
    def _calibration(self) -> Calibration:
        folds = Folds.draw(self.target, self.settings)
        return calibrate(self.target, np.full(len(self.target.y), True), folds, self.settings)

    @cached_property
    def _federation(self) -> Federation:
        return consult(self._calibration, self.carrier)


def _with_outcome(rows: Rows) -> int:
    return patients_in(rows.observed, rows.groups)
