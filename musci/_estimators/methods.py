"""Run any method on one target and one set of sources, sharing work between methods."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from musci._base import MusciError, tell
from musci._data.rows import Rows
from musci._disclosure import wild_outcomes
from musci._estimators.adaptive import adaptive
from musci._estimators.borrowing.estimator import FEWEST_OUTCOMES, TooSmall, estimate_distribution
from musci._estimators.borrowing.rehearsal import FEWEST_SITES
from musci._estimators.doubly_robust import Calibration, calibrate, population_of
from musci._estimators.estimate import Estimate, target_only
from musci._estimators.federated import Federation, consult
from musci._estimators.pooled import pooled
from musci._learners.folds import Folds
from musci._parallel import one_thread
from musci._patients import patients_in
from musci._settings import FEDERATED, METHODS, Settings, require_one_of
from musci._sites.carrier import Carrier, InMemory


@dataclass
class Methods:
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
            for message in self._cautions(method):
                tell(message)
        return self._estimates[method]

    def settings_for(self, method: str) -> Settings:
        """With the score that ``method`` takes unless the user chose one."""
        modelled = method == "adaptive" or self.target.censored is not None
        settings = self.settings.scored("distribution" if modelled else "cqr")
        return replace(settings, population="all") if self._widens(method, settings) else settings

    def obstacle(self, method: str) -> str | None:
        """Why ``method`` cannot be used, if it cannot."""
        if method not in self.offered:
            return f"The sites were not asked for what {method!r} needs; start a study for it."
        if reason := self._mismatch(method):
            return reason
        observed, modelled = _with_outcome(self.target), self._modelled(method)
        if method == "pooled":
            total = observed + sum(map(_with_outcome, self._sources.values()))
            what = "observed outcomes" if self.target.groups is None else "patients with an outcome"
            few = f"The sites have {total} {what} in all: too few for any method."
            return few if total < FEWEST_OUTCOMES else None
        served = modelled and method == "adaptive" and len(self.carrier.sites) >= FEWEST_SITES
        if observed < FEWEST_OUTCOMES and not served:
            return self._too_small()
        if (
            method != "target"
            and not modelled
            and self.carrier.sites
            and self.settings.min_cell > 1
        ):
            return self._too_small_to_describe()
        return None

    def _widens(self, method: str, settings: Settings) -> bool:
        """Whether requests must describe the whole target, its missing outcomes being too few."""
        asks = method not in ("target", "pooled") and bool(self.carrier.sites)
        if not asks or settings.score == "distribution" or settings.min_cell == 1:
            return False
        described = population_of(self.target, settings) & Folds.draw(self.target, settings).fitting
        return patients_in(described, self.target.groups) < settings.min_cell

    def _cautions(self, method: str) -> Iterator[str]:
        """What keeping to the rules between sites has changed."""
        settings = self.settings
        if self.settings_for(method).population != settings.population:
            yield (
                f"The target has fewer than min_cell = {settings.min_cell} missing outcomes to "
                "describe to the sources, so the intervals are calibrated for its whole population."
            )
        apart = settings.min_cell > 1 or not isinstance(self.carrier, InMemory)
        borrows = method == "adaptive" and self._modelled(method) and self.carrier.sites
        if apart and borrows and settings.learner is not None:
            yield (
                "Rows stay at their sites, so the learner was fitted on the target's alone. The "
                "sources lent the default model, against which it had to earn its share."
            )

    def _modelled(self, method: str) -> bool:
        return self.settings_for(method).score == "distribution"

    def _mismatch(self, method: str) -> str | None:
        """Choices that cannot be made valid together."""
        own = method in ("adaptive", "target")
        if self.target.censored is not None and not (own and self._modelled(method)):
            return (
                "Surv() needs score='distribution' with method='adaptive' or 'target': the other "
                "scores and methods would take the time so far for the whole stay."
            )
        if self._modelled(method) and not own:
            return (
                f"method={method!r} is the paper's, and cannot use score='distribution'. Leave "
                "out score=, or use method='adaptive' or 'target'."
            )
        if self.target.strata is not None and not own:
            return f"method={method!r} has one threshold for all, so it cannot serve within=."
        return None

    def _too_small(self) -> str:
        what = (
            "observed outcome with" if self.target.groups is None else "patient with an outcome and"
        )
        return (
            f"The target {self.name!r} has {'one' if _with_outcome(self.target) else 'no'} {what} "
            f"complete covariates. The default method and score can serve it if {FEWEST_SITES} or "
            "more sources have enough outcomes. Otherwise only method='pooled' can, by assuming "
            "that outcomes follow one distribution at every site."
        )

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
        seen = self.target.take(self.target.observed)
        if wild_outcomes(seen.y, seen.X, least, seen.groups):
            return (
                f"A few patients dominate the outcomes of the target {self.name!r}, so its "
                "requests would show them. Correct any error, or transform the outcome."
            )
        return None

    def _compute(self, method: str) -> Estimate:
        settings = self.settings_for(method)
        if self._modelled(method):
            carrier = self.carrier if method == "adaptive" else InMemory({})
            try:
                return estimate_distribution(self.target, carrier, settings)
            except TooSmall:
                raise MusciError(self._too_small()) from None
        if method == "adaptive":
            return _with_strata(adaptive(self.target, self.carrier, settings))
        if method == "pooled":
            return pooled(self.target, self._sources, settings)
        if method == "target":
            return _with_strata(target_only(self._calibration))
        return self._federation.estimate(method)

    @property
    def _sources(self) -> dict[str, Rows]:
        if not isinstance(self.carrier, InMemory):
            raise MusciError("method='pooled' needs every site's rows in one table.")
        return {site: source.rows for site, source in self.carrier.sources.items()}

    @cached_property
    def _calibration(self) -> Calibration:
        return self._calibrated(self.settings_for("target"))

    def _calibrated(self, settings: Settings) -> Calibration:
        everyone = np.full(len(self.target.y), True)
        return calibrate(self.target, everyone, Folds.draw(self.target, settings), settings)

    @cached_property
    def _federation(self) -> Federation:
        settings = self.settings_for(FEDERATED[0])
        shared = settings.population == self.settings.population
        return consult(self._calibration if shared else self._calibrated(settings), self.carrier)


def _with_outcome(rows: Rows) -> int:
    return patients_in(rows.observed, rows.groups)


def _with_strata(estimate: Estimate) -> Estimate:
    calibration, strata = estimate.calibration, estimate.calibration.rows.strata
    if strata is None or not isinstance(calibration, Calibration):
        return estimate
    groups = (strata == at for at in range(strata.max() + 1))
    return replace(estimate, strata=[calibration.within(g, estimate.thresholds) for g in groups])
