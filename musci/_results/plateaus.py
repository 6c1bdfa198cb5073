"""Levels that the calibration scores cannot tell apart.

A threshold is a quantile of finitely many weighted scores, so it stays flat while alpha crosses
one row's weight, and stops for good at the largest score. The table of thresholds shows both, so a
saved fit is judged like a new one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from musci._estimators.thresholds import Thresholds


def at_ceiling(thresholds: Thresholds, alphas: Sequence[float]) -> Iterator[str]:
    """A warning if any of ``alphas`` lies past the point where the threshold stops growing."""
    finite = thresholds.values[np.isfinite(thresholds.values)]
    if thresholds.ranks or not len(finite) or _is_tie(thresholds, finite.max()):
        return
    start = thresholds.alphas[thresholds.values == finite.max()].max()
    if past := [a for a in alphas if a < start * (1 - 1e-9) and thresholds.at(a) == finite.max()]:
        yield (
            f"The calibration scores cannot resolve alpha below {start:.3g}, and these intervals "
            f"need {min(past):.3g}. They stop widening at the largest score, which is a limit of "
            "the data and no sign of robustness: they may cover less than stated. Use a larger "
            "alpha or a smaller gamma, or more outcomes at the target."
        )


def unmoved(
    thresholds: Thresholds, gammas: Sequence[float], alphas: Sequence[float]
) -> Iterator[str]:
    """A warning if different ``gammas`` share a threshold only for want of scores between them."""
    values = thresholds.at(np.array(alphas))
    for value in np.unique(values[np.isfinite(values)]):
        same = np.array(gammas, dtype=float)[values == value]
        told = any(at_ceiling(thresholds, np.array(alphas)[values == value].tolist()))
        if np.ptp(same) and not told and not _is_tie(thresholds, value):
            yield (
                f"gamma from {same.min():g} to {same.max():g} gives the same intervals, because "
                "too few distinct calibration scores lie that far out to tell the levels apart. "
                "It is no sign of robustness."
            )
            return


def _is_tie(thresholds: Thresholds, value: float) -> bool:
    """Whether the threshold stays at ``value`` for longer than one row could hold it there.

    Weights w that sum to one have effective size n = 1 / sum(w^2), so none exceeds 1 / sqrt(n).
    A longer plateau is a true mass of tied outcomes. The table is finite from alpha = 1 / (n + 1).
    """
    least = thresholds.alphas[np.isfinite(thresholds.values)].min()
    held = thresholds.alphas[thresholds.values == value]
    mass = held.max() - (held.min() if held.min() > least else 0.0)
    return bool(mass > np.sqrt(least / (1 - least)))
