"""What every estimator returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from musci._estimators.calibration import Calibration
from musci._estimators.thresholds import Thresholds
from musci._sites.messages import Tilt


@dataclass(frozen=True)
class Contribution:
    """What one site gave to the threshold, and why."""

    weight: float = 0.0
    effective_size: float = np.nan
    threshold: float = np.nan
    threshold_se: float = np.nan
    rating: float = np.nan
    note: str = ""
    tilt: Tilt | None = None


@dataclass(frozen=True)
class Estimate:
    calibration: Calibration
    thresholds: Thresholds
    threshold_se: float
    effective_size: float
    target: Contribution
    sources: dict[str, Contribution] = field(default_factory=dict)
    without: Callable[[str], Estimate] | None = None  # the same, with one source left out
    unguarded: float | None = None  # the threshold before the guard, if the guard moved it


def target_only(calibration: Calibration) -> Estimate:
    """The paper's r_0."""
    alpha, size, equation = calibration.settings.alpha, calibration.size, calibration.equation
    thresholds = calibration.tabulate(equation.root(1 - calibration.alphas))
    error = equation.standard_error(alpha, size)
    own = Contribution(1.0, size, float(thresholds.at(alpha)), error)
    return Estimate(calibration, thresholds, error, size, own)
