"""From the sites' own knots to the network's and the target's, and to the outcome's range."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from musci._base import Array
from musci._model.knots import FEW_VALUES, PILE, Margin, increasing, knot_levels
from musci._scores.lattice import Lattice, unit_of

_MANY = 1e4  # patients, as which a mixture of margins counts when it is made to increase


def within_range(margins: Sequence[Margin]) -> list[bool]:
    """False for a site with one value, which it wrongly took for a limit.

    A site whose outcomes are all 1 takes them for events. The others may show a coding of 1 and 2.
    """
    sole = [len(m.knots) == 1 and (abs(m.extremes - m.knots) <= m.step).sum() == 1 for m in margins]
    known = [
        m.extremes if one else np.r_[m.extremes, m.knots]
        for m, one in zip(margins, sole, strict=True)
    ]
    values = np.concatenate([np.empty(0), *known])
    values = np.unique(values[~np.isnan(values)])
    return [
        not one or len(values) < 2 or bool(values[0] <= margin.knots[0] <= values[-1])
        for margin, one in zip(margins, sole, strict=True)
    ]


def lattice_of(margins: Sequence[Margin], known: Lattice, own: Array, censored: bool) -> Lattice:
    """The values that the outcome can take, from the sites' margins and the target's ``own``.

    The lowest or the highest outcome is a limit if it is piled up at some site, or if there are
    only two values. If some stays are ``censored``, a pile at the top is where follow-up ends.
    """
    step = known.step or unit_of(own, [margin.step for margin in margins])
    seen = Lattice(step).snapped(own)
    extremes = np.reshape([margin.extremes for margin in margins], (-1, 2))
    piled = np.reshape([margin.piled for margin in margins], (-1, 2)).astype(bool)
    values = np.unique(np.r_[seen, extremes[~np.isnan(extremes)]])
    nonnegative = all(margin.nonnegative for margin in margins) and bool((own >= 0).all())
    limits = [max(known.low, 0.0) if nonnegative else known.low, known.high]
    if not censored and len(values) == 1 and all(len(margin.knots) == 1 for margin in margins):
        if step == 1 and values[0] in (0, 1):  # an event that nobody, or everybody, has had
            return Lattice(step, 0.0, 1.0)
        return Lattice(step, values[0], values[0])
    everything = np.concatenate([values, *(margin.knots for margin in margins)])
    ends = [everything.min(), everything.max()]
    two = len(values) == 2 and all(len(margin.knots) == 1 for margin in margins)
    for side, end in enumerate(ends[:1] if censored else ends):
        shared = piled[extremes[:, side] == end, side].any() or (seen == end).sum() >= PILE
        if shared or (two and end in values):
            limits[side] = float(end)
    return Lattice.of(own, step, *limits)


def pooled_margin(margins: Sequence[Margin], lattice: Lattice) -> Margin:
    """The network's, in which sites count equally. A heap must be one at half of the sites."""
    knots = np.unique(np.concatenate([margin.knots for margin in margins]))
    heaps, sites = np.unique(_heaps(margins, lattice), return_counts=True)
    if len(knots) > FEW_VALUES:
        levels = knot_levels(float(_mixture(margins, lattice.top(np.array([lattice.low])))[0]))
        knots = np.r_[knots[[0, -1]], np.interp(levels, _mixture(margins, knots), knots)]
    return _margin_at(knots, heaps[2 * sites >= len(margins)], margins, lattice)


def joint_margin(margins: Sequence[Margin], lattice: Lattice) -> Margin:
    """The target's, with every knot and heap of the network's margin and of its own."""
    knots = np.concatenate([margin.knots for margin in margins])
    return _margin_at(knots, np.unique(_heaps(margins, lattice)), margins, lattice)


def _heaps(margins: Sequence[Margin], lattice: Lattice) -> Array:
    return lattice.snapped(np.concatenate([m.knots[:-1][m.heaps] + m.step / 2 for m in margins]))


def _margin_at(knots: Array, heaps: Array, margins: Sequence[Margin], lattice: Lattice) -> Margin:
    """The mixture of ``margins``, with these knots and a knot on each side of these heaps."""
    half, limits = lattice.step / 2, np.array([lattice.low, lattice.high])
    reached = np.array([any(m.extremes[at] == limits[at] for m in margins) for at in (0, 1)])
    heaps, inner = (
        heaps[(heaps > lattice.low) & (heaps < lattice.high)],
        limits + half * np.array([1, -1]),
    )
    knots = np.clip(np.r_[knots, inner[reached], heaps - half, heaps + half], *inner)
    knots = np.unique(lattice.below(knots) + half)
    if not half:
        knots = np.sort(np.r_[_merged(knots, np.r_[heaps, inner[reached]]), heaps])
    if reached.all() and all(len(margin.knots) == 1 for margin in margins):
        knots = knots[:1]  # two values, however far apart
    extremes = np.where(reached, limits, np.nan)
    found = Margin(knots, knots, lattice.step, lattice.low >= 0, extremes, reached)
    shares = _mixture(margins, knots, found.before_jump)
    return replace(found, shares=increasing(np.maximum.accumulate(shares), _MANY))


def _merged(knots: Array, exact: Array) -> Array:
    """Knots that differ by rounding error alone are one. The ``exact`` ones stay as they are."""
    close = partial(np.isclose, rtol=1e-9, atol=1e-12 * np.ptp(knots))
    free = knots[~np.any(close(knots[:, None], exact), axis=1)]
    return np.union1d(free[~close(free, np.r_[np.nan, free[:-1]][: len(free)])], exact)


def _mixture(margins: Sequence[Margin], y: Array, before_jump: Array | bool = False) -> Array:
    return np.mean([margin.below(y, before_jump) for margin in margins], axis=0)
