"""Keep tied scores tied."""

from __future__ import annotations

import numpy as np

from musci._base import Array


def rejoin_ties(held_out: Array, final: Array) -> Array:
    """Give rows that the final model scores alike one score, no lower than the final model's.

    With discrete data the fold models split each tie. A threshold that fell inside one would then
    leave out, under the final model, the whole group that it was counted as partly covering.
    """
    order = np.argsort(final, kind="stable")
    ordered = final[order]
    group = np.empty(len(final), dtype=np.intp)
    group[order] = np.cumsum(np.diff(ordered, prepend=ordered[0]) > resolution(final) / 10)
    sizes = np.bincount(group)
    means = np.bincount(group, held_out) / sizes
    return np.where(sizes[group] > 1, np.maximum(means[group], final), held_out)


def resolution(scores: Array) -> float:
    """The difference between two scores that is only rounding or a solver's tolerance."""
    return 1e-7 * float(np.minimum(np.abs(scores), 10 * np.quantile(np.abs(scores), 0.9)).mean())
