"""How far to believe a source, from its distance to the target in standard errors."""

from __future__ import annotations

import numpy as np

from musci._base import Array
from musci._estimators.estimate import Verdict

# The distance at which a rating falls to one half: for one source, and for all of them together.
# Narrowing the interval is the dangerous direction.
ALONE = 3.0
_TOGETHER_NARROWER = 1.6
_TOGETHER_WIDER = 2.0
_AGREES = 0.8  # the least rating that is called agreement
GUARD = 1.0  # standard errors of the target's own coverage, by which borrowing may move it
MAX_IMBALANCE = 1.0  # standard deviations of a covariate, after reweighting
_FARTHEST = 1e30  # its fourth power is still finite


def rating(distance: Array, half: float) -> Array:
    """1 / (1 + (distance / half)^4): near one for a distance that chance explains."""
    return 1 / (1 + np.minimum(distance / half, _FARTHEST) ** 4)


def joint_rating(gaps: Array, variance: float) -> float:
    """Sources that each pass may together be clearly off. A positive gap would narrow."""
    half = _TOGETHER_NARROWER if gaps.sum() > 0 else _TOGETHER_WIDER
    return float(rating(np.abs(gaps).max() / np.sqrt(variance), half)) if variance else 1.0


def verdict(alone: float, together: float, gap: float, joint_gap: float) -> Verdict:
    """From the two ratings. A gap is positive where the sources' errors are the larger."""
    if np.isnan(gap):
        return Verdict.NO_OVERLAP
    if alone < 0.5:
        return Verdict.LARGER if gap > 0 else Verdict.SMALLER
    if together < 0.5:
        return Verdict.TOGETHER_LARGER if joint_gap > 0 else Verdict.TOGETHER_SMALLER
    if alone * together > _AGREES:
        return Verdict.AGREES
    return Verdict.PERHAPS_LARGER if gap > 0 else Verdict.PERHAPS_SMALLER
