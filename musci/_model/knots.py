"""A site's outcomes without regard to covariates, and the knots of h that follow from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from musci._base import Array
from musci._disclosure import MIN_CELL, dominated
from musci._model.spline import Spline
from musci._patients import among, patients_in, rows_for
from musci._scores.lattice import Lattice, common_step

# The quantiles that get a knot, in the order in which they are granted.
KNOT_LEVELS = np.array([0.5, 0.75, 0.25, 0.9, 0.1, 0.98, 0.02])
FEW_VALUES = 12  # up to here, h is free between each two values
HEAP = 0.08  # a value with this share of the outcomes gets a jump of its own
SHIFT = 0.1  # of a middling outcome: enough for zeros, and small beside the rest
PILE = 5  # so many patients at the lowest or highest outcome show that none lies beyond
Cut = tuple[float, bool]  # a value, and whether the knot is below it rather than above


@dataclass(frozen=True)
class Margin:
    """The marginal distribution of an outcome, at the knots."""

    knots: Array
    shares: Array  # of the outcomes up to each knot
    step: float  # the unit of rounding; zero for none
    nonnegative: bool
    extremes: Array  # the lowest and the highest outcome; NaN if withheld or unknown
    piled: Array  # whether PILE patients share each

    @cached_property
    def spline(self) -> Spline:
        positive = self.knots > self.step / 2
        shift = 0.0
        if self.nonnegative and positive.any():
            middle = (1 + self.shares[~positive].max(initial=0)) / 2
            shift = SHIFT * float(np.interp(middle, self.shares[positive], self.knots[positive]))
        return Spline(self.knots, shift, int(np.abs(self.shares - 0.5).round(9).argmin()))

    @cached_property
    def logits(self) -> Array:
        return logit(self.shares)

    @property
    def heaps(self) -> Array:
        """Which segments hold one value."""
        return np.diff(self.knots) <= self.step * (1 + 1e-6)

    @property
    def before_jump(self) -> Array:
        """Which knots stand just below their value."""
        return np.r_[np.diff(self.knots) == 0, self.knots[-1] == self.extremes[1]]

    @property
    def floor_share(self) -> float:
        """The share of the outcomes at the lowest value, if the first knot sets them apart."""
        apart = self.knots[0] <= self.extremes[0] + self.step * (0.5 + 1e-6)
        return float(self.shares[0]) if apart else 0.0

    @property
    def has_mass(self) -> bool:
        """Whether the lowest value is common enough to have slopes of its own."""
        return self.floor_share >= HEAP

    def below(self, y: Array, before_jump: Array | bool = False) -> Array:
        """The share of the outcomes up to each ``y``."""
        shares = expit(self.spline.at(self.logits, y, before_jump))
        low, high = self.extremes
        above = (y > high) | ((y == high) & np.logical_not(before_jump))
        return np.where(above, 1.0, np.where(y < low, 0.0, shares))


def margin_of(
    y: Array, censored: Array | None, groups: Array | None, known: Lattice, min_cell: int
) -> Margin | None:
    """A site's own, or None if its finished outcomes allow no knot.

    Every segment holds no patient or at least ``min_cell``. A knot is the mean of that many
    neighbouring outcomes, or lies beside a value that so many share.
    """
    finished = np.full(len(y), True) if censored is None else ~censored
    ordered, patients = np.sort(y[finished]), among(groups, finished)
    if not len(ordered):
        return None
    least = rows_for(min_cell, patients)
    cell = max(least, min(MIN_CELL, len(ordered) // 2), 1)
    step = known.step or common_step(ordered, least)
    lattice = Lattice(step)
    ordered = lattice.snapped(ordered)
    values, counts = np.unique(ordered, return_counts=True)
    piles = counts[[0, -1]] * (counts[[0, -1]] >= least)
    piles[1] *= censored is None or not (y[censored] >= values[-1]).any()
    outer = [False, False]
    if len(values) == 1:  # such as no death: that says something only if the value is a limit
        top = values[0] == known.high or (values[0] == 1 and known.low < 1)
        if not top and values[0] != max(known.low, 0):
            return None
        piles[int(not top)], cuts = 0, [(values[0], top)]
    elif len(values) == 2 and piles.all():
        cuts = [(values[0], False)]
    else:
        cuts = _cuts(ordered, values, counts, lattice, cell)
        if not (cuts := cuts or _cuts(ordered, values, counts, lattice, cell := least)):
            return None
        if not dominated(_axis(ordered), min_cell, None, patients):
            lower, upper = _tails(cuts, ordered, lattice, cell)
            cuts, outer = lower + cuts + upper, [bool(lower), bool(upper)]
    places, before = (np.array(part) for part in zip(*cuts, strict=True))
    if censored is not None and patients_in(censored, groups) < min_cell:
        y, censored = y[finished], None  # or the shares would give the count of a few
    shares = _shares_below(lattice.snapped(y), censored, places, before)
    # Few patients lie beyond a knot in a tail, so it gets half of the tail whatever their number.
    shares[0] = shares[1] / 2 if outer[0] else shares[0]
    shares[-1] = (1 + shares[-2]) / 2 if outer[1] else shares[-1]
    return Margin(
        places + np.where(before, -step, step) / 2,
        increasing(shares, len(y)),
        step,
        bool(y.min() >= 0),
        np.where(piles > 0, values[[0, -1]], np.nan),
        piles >= PILE,
    )


def _cuts(ordered: Array, values: Array, counts: Array, lattice: Lattice, cell: int) -> list[Cut]:
    """Beside the heaps and then at the quantiles, wherever that leaves no small segment."""
    common = counts >= cell
    heaped = common & ((counts >= HEAP * len(ordered)) | (len(values) <= FEW_VALUES))
    heaped[[0, -1]] = common[[0, -1]]
    heaped &= counts >= PILE
    order = np.argsort(-counts[heaped], kind="stable")
    wanted = [(v, before) for v in values[heaped][order] for before in (True, False)]
    quantiles = lattice.below(_window_means(ordered, KNOT_LEVELS, cell))
    ranks, step = [0, len(ordered)], lattice.step
    cuts: dict[tuple[float, bool], Cut] = {}  # by place, which two cuts may share
    for number, (value, before) in enumerate([*wanted, *((q, False) for q in quantiles)]):
        rank = int(np.searchsorted(ordered, value, "left" if before else "right"))
        apart = [abs(rank - other) for other in ranks]
        # Two heaps may have no outcome between them.
        empty = number < len(wanted) and min(apart) == 0 and 0 < rank < len(ordered)
        if min(apart) >= cell or empty:
            ranks.append(rank)
            place = (round(value / step) - before, True) if step else (value, not before)
            cuts[place] = (float(value), before)
    return [cuts[place] for place in sorted(cuts)]


def _tails(
    cuts: list[Cut], ordered: Array, lattice: Lattice, cell: int
) -> tuple[list[Cut], list[Cut]]:
    """A further knot in each tail whose outcomes vary, for the slope at which h carries on."""
    low, high = lattice.below(_window_means(ordered, np.array([0.0, 1.0]), cell)).tolist()
    (first, below), (last, before), step = cuts[0], cuts[-1], lattice.step
    lower = low < first - (below + 0.5) * step and (cell == 1 or ordered[cell - 1] > ordered[0])
    upper = high > last + (0.5 - before) * step and (cell == 1 or ordered[-cell] < ordered[-1])
    return [(low, False)] * bool(lower), [(high, False)] * bool(upper)


def _window_means(ordered: Array, levels: Array, width: int) -> Array:
    """Quantiles as means of neighbouring values, without the two extremes if they can be spared."""
    ordered = ordered[1:-1] if len(ordered) >= 2 * width + 2 else ordered
    centres = levels * (len(ordered) - 1)
    starts = np.clip(np.round(centres - (width - 1) / 2).astype(int), 0, len(ordered) - width)
    windows = ordered[starts[:, None] + np.arange(width)]
    return np.clip(windows.mean(axis=1), windows[:, 0], windows[:, -1])


def _axis(ordered: Array) -> Array:
    if ordered[0] < 0:
        return ordered
    return np.log(ordered + SHIFT * np.median(ordered[ordered > 0]))


def _shares_below(y: Array, censored: Array | None, places: Array, before: Array) -> Array:
    """Kaplan and Meier's estimate."""
    cut = np.full(len(y), False) if censored is None else censored
    order = np.argsort(y) if censored is None else np.lexsort([cut, y])
    y, at_risk = y[order], np.arange(len(y), 0, -1)
    shares = np.r_[0.0, 1 - np.cumprod(1 - ~cut[order] / at_risk)]
    return shares[np.where(before, *(np.searchsorted(y, places, s) for s in ("left", "right")))]


def increasing(shares: Array, size: float) -> Array:
    """Strictly so, and inside (0, 1), by half a patient in each segment."""
    parts = size * np.maximum(np.diff(shares, prepend=0.0, append=1.0), 0) + 0.5
    return np.cumsum(parts)[:-1] / parts.sum()
