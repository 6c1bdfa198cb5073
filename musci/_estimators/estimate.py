"""What every estimator returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from musci._base import Array, MusciError
from musci._estimators.doubly_robust import DoublyRobust, HeldOut, Thresholds
from musci._model.distribution import CumulativeModel, Curves
from musci._model.meta_analysis import MetaAnalysis
from musci._model.posterior import Posterior, Target
from musci._sites.messages import Tilt


class TooSmall(MusciError):
    """The target has too few outcomes, and there are too few sources to stand in for it."""


class Verdict(Enum):
    """What was found of a source. The words for it are made from this, and saved fits name it."""

    USED = auto()  # by a method that does not judge its sources
    NOT_ASKED = auto()
    DECLINED = auto()  # the note has its reason
    NO_OUTCOME = auto()  # among the rows that pooling calibrates on
    NOT_COMPARED = auto()  # it shaped the model, and then gave no scores; the note has its reason
    NO_OVERLAP = auto()  # it shaped the model, but its errors could not be compared
    AGREES = auto()
    PERHAPS_SMALLER = auto()
    PERHAPS_LARGER = auto()
    SMALLER = auto()
    LARGER = auto()
    PERHAPS_DIFFERENT = auto()  # these two: larger in one part of their range, smaller in another
    DIFFERENT = auto()
    TOGETHER_SMALLER = auto()  # alone it passes, but the sources together do not
    TOGETHER_LARGER = auto()
    TOGETHER_DIFFERENT = auto()  # the same, for a source that does not lean their way
    STANDS_IN = auto()  # for a target too small to be compared with it


@dataclass(frozen=True)
class Contribution:
    """What one site gave to the threshold, and why."""

    weight: float = 0.0
    effective_size: float = np.nan
    threshold: float = np.nan
    threshold_se: float = np.nan
    rating: float = np.nan
    note: str = ""  # the reason that the site itself gave
    tilt: Tilt | None = None
    verdict: Verdict = Verdict.USED


@dataclass(frozen=True)
class Fitted:
    """The default model at the target, and the meta-analysis behind it."""

    model: CumulativeModel
    held_out: Curves  # for the observed rows
    predictors: tuple[Array, Array]  # their held-out linear predictors, and the location's variance
    posterior: Posterior
    target: Target
    network: MetaAnalysis | None
    sites: list[str | None]  # those of the network; None is the target

    @property
    def borrows(self) -> bool:
        """False if there are no sources, or they were set aside."""
        return len(self.posterior.influence) > 0


@dataclass(frozen=True)
class Estimate:
    calibration: HeldOut
    thresholds: Thresholds
    threshold_se: float
    effective_size: float
    target: Contribution
    sources: dict[str, Contribution] = field(default_factory=dict)
    without: Callable[[str], Estimate] | None = None  # the same, with one source left out
    unguarded: float | None = None  # the threshold before the guard, if the guard moved it
    # Under within=, each level's thresholds and the effective outcomes that it has.
    strata: list[tuple[Thresholds, float]] = field(default_factory=list)
    reliance: float = 1.0  # on the target's own outcomes; for the rest, the sources stand in
    # The share of the target's own residuals in the calibration, if that is not its weight.
    own_share: float | None = None
    cautions: list[str] = field(default_factory=list)  # for the user
    fitted: Fitted | None = None
    calibrating: Array | None = None  # under exact=True, the rows whose ranks were taken


def target_only(calibration: DoublyRobust) -> Estimate:
    """The paper's r_0: the least t with F(t) >= 1 - alpha, for W proportional to eta_0(X)."""
    alpha, size, equation = calibration.settings.alpha, calibration.size, calibration.equation
    thresholds = calibration.tabulate(equation.root(1 - calibration.alphas))
    error = equation.standard_error(alpha, size)
    target_part = Contribution(1.0, size, float(thresholds.at(alpha)), error)
    return Estimate(calibration, thresholds, error, size, target_part)


def with_strata(estimate: Estimate) -> Estimate:
    """With a threshold for each level of ``within=``, if there is one."""
    calibration, strata = estimate.calibration, estimate.calibration.rows.strata
    if strata is None or not isinstance(calibration, DoublyRobust):
        return estimate
    groups = (strata == at for at in range(strata.max() + 1))
    return replace(estimate, strata=[calibration.within(g, estimate.thresholds) for g in groups])
