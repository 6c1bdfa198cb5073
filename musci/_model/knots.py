"""A site's outcomes without regard to covariates, and the knots of h that follow from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import expit, logit

from musci._base import Array
from musci._censoring import shares_below
from musci._disclosure import MIN_CELL, dominated, rows_for
from musci._model.spline import Spline
from musci._patients import among, patient_weights, patients_in
from musci._scores.lattice import Lattice, common_step, unit_of

# The quantiles that get a knot, in the order in which they are granted.
KNOT_LEVELS = np.array([0.5, 0.75, 0.25, 0.9, 0.1, 0.98, 0.02])
FEW_VALUES = 12  # up to here, h is free between each two values
HEAP = 0.08  # a value with this share of the outcomes gets a jump of its own
SHIFT = 0.1  # of a middling outcome: enough for zeros, and small beside the rest
FENCE = 1.0  # times the knots' range: an outcome farther beyond them is wild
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
    plain: bool = False  # whether a mass must do without slopes of its own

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

    @cached_property
    def has_one_value(self) -> bool:
        return len(self.knots) == 1 and (abs(self.extremes - self.knots) <= self.step).sum() == 1

    @cached_property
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
        """Whether the lowest value is common enough to have slopes of its own.

        A short scale has none, and keeps its proportional odds.
        """
        short = np.ptp(self.knots) < (FEW_VALUES - 1) * self.step
        return self.floor_share >= HEAP and not short and not self.plain

    @cached_property
    def fences(self) -> tuple[float, float]:
        """Outcomes beyond these are wild."""
        first, last = self.knots[[0, -1]]
        if not self.spline.segments:
            return -np.inf, np.inf
        return first - FENCE * (last - first), last + FENCE * (last - first)

    def fenced(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Intervals in which a wild outcome counts only as beyond its fence."""
        under, over = high < self.fences[0], low > self.fences[1]
        return (
            np.where(under, -np.inf, np.where(over, self.fences[1], low)),
            np.where(over, np.inf, np.where(under, self.fences[0], high)),
        )

    def below(self, y: Array, before_jump: Array | bool = False) -> Array:
        """The share of the outcomes up to each ``y``."""
        shares = expit(self.spline.at(self.logits, y, before_jump))
        low, high = self.extremes
        above = (y > high) | ((y == high) & np.logical_not(before_jump))
        return np.where(above, 1.0, np.where(y < low, 0.0, shares))


def knot_levels(floor_share: float) -> Array:
    """KNOT_LEVELS, among the outcomes above the lowest value if that is a heap."""
    return KNOT_LEVELS + (1 - KNOT_LEVELS) * floor_share * (floor_share >= HEAP)


def margin_of(
    y: Array, censored: Array | None, groups: Array | None, known: Lattice, min_cell: int
) -> Margin | None:
    """A site's own, or None if its finished outcomes allow no knot.

    Every segment holds no patient or at least ``min_cell``. A knot is the mean of that many
    neighbouring outcomes, or lies beside a value that so many share.
    """
    finished = np.full(len(y), True) if censored is None else ~censored
    if not finished.any():
        return None
    step = known.step or common_step(y[finished], rows_for(min_cell, among(groups, finished)))
    lattice, outlasted = Lattice(step), (y[~finished] >= y[finished].max()).any()
    if patients_in(~finished, groups) < min_cell:  # or patients less the shares' counts are a few
        finished, censored = np.full(len(y), True), None
    ordered, patients = lattice.snapped(np.sort(y[finished])), among(groups, finished)
    least = rows_for(min_cell, patients)
    cell = max(least, min(MIN_CELL, len(ordered) // 2), 1)
    starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
    values, counts = ordered[starts], np.diff(starts, append=len(ordered))
    piles = counts[[0, -1]] * (counts[[0, -1]] >= least)
    piles[1] *= not outlasted
    lower: list[Cut] = []
    upper: list[Cut] = []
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
        if min_cell <= 1 or not _wild(y[finished], patients, min_cell, cell):
            lower, upper = _tails(cuts, ordered, lattice, cell, min_cell > 1)
    times, weights, at = lattice.snapped(y), patient_weights(groups, len(y)), cuts
    if censored is not None and min_cell > 1:
        times = _life_table(times, censored, cuts, rows_for(min_cell, among(groups, censored)))
        at = [(float(number), False) for number in range(len(cuts))]
    # Each patient counts once: shares of rows, beside the patients, would count repeats.
    shares = shares_below(times, censored, weights, *_parts(at))
    # Few patients lie beyond a knot in a tail, so it gets half of the tail whatever their number.
    shares = np.r_[[shares[0] / 2] * len(lower), shares, [(1 + shares[-1]) / 2] * len(upper)]
    places, before = _parts(lower + cuts + upper)
    return Margin(
        places + np.where(before, -step, step) / 2,
        increasing(shares, weights.sum()),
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
    quantiles = lattice.below(_window_means(ordered, knot_levels(counts[0] / len(ordered)), cell))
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
    cuts: list[Cut], ordered: Array, lattice: Lattice, cell: int, wide: bool
) -> tuple[list[Cut], list[Cut]]:
    """A further knot in each tail whose outcomes vary, for the slope at which h carries on.

    A ``wide`` segment has two steps or more. The rise over one would count the few beyond it.
    """
    low, high = lattice.below(_window_means(ordered, np.array([0.0, 1.0]), cell)).tolist()
    (first, below), (last, before), step = cuts[0], cuts[-1], lattice.step
    gap = 0.5 + wide
    lower = low < first - (gap + below) * step and (cell == 1 or ordered[cell - 1] > ordered[0])
    upper = high > last + (gap - before) * step and (cell == 1 or ordered[-cell] < ordered[-1])
    return [(low, False)] * bool(lower), [(high, False)] * bool(upper)


def _window_means(ordered: Array, levels: Array, width: int) -> Array:
    """Quantiles as means of neighbouring values, without the two extremes if they can be spared."""
    ordered = ordered[1:-1] if len(ordered) >= 2 * width + 2 else ordered
    centres = levels * (len(ordered) - 1)
    starts = np.clip(np.round(centres - (width - 1) / 2).astype(int), 0, len(ordered) - width)
    windows = ordered[starts[:, None] + np.arange(width)]
    return np.clip(windows.mean(axis=1), windows[:, 0], windows[:, -1])


def _wild(y: Array, groups: Array | None, min_cell: int, width: int) -> bool:
    """Whether a few patients dominate the outcomes that ``_window_means`` averages."""
    rows = np.argsort(y, kind="stable")
    rows = rows[1:-1] if len(y) >= 2 * width + 2 else rows
    return dominated(y[rows], min_cell, None, among(groups, rows))


def _parts(cuts: list[Cut]) -> tuple[Array, Array]:
    return np.array([value for value, _ in cuts]), np.array([before for _, before in cuts])


def _life_table(y: Array, censored: Array, cuts: list[Cut], cell: int) -> Array:
    """Each row's segment. Unfinished stays leave at a segment's end, ``cell`` or more together.

    Exact times would let the shares be solved for the few who leave between two knots.
    """
    places, before = _parts(cuts)
    segments = np.where(before, y[:, None] >= places, y[:, None] > places).sum(axis=1)
    rows = np.flatnonzero(censored)[np.argsort(y[censored], kind="stable")]
    for block in np.array_split(rows, max(len(rows) // cell, 1)):
        middle = block[len(block) // 2]
        ended = y[~censored & (segments == segments[middle])]
        segments[block] = segments[middle] - (2 * (ended > y[middle]).sum() > len(ended))
    return 1.0 * segments


def increasing(shares: Array, size: float) -> Array:
    """Strictly so, and inside (0, 1), by half a patient in each segment."""
    parts = size * np.maximum(np.diff(shares, prepend=0.0, append=1.0), 0) + 0.5
    return np.cumsum(parts)[:-1] / parts.sum()


# From the sites' own knots to the network's and the target's, and to the outcome's range.

_MANY = 1e4  # patients, as which a mixture of margins counts when it is made to increase


def within_range(margins: Sequence[Margin]) -> list[bool]:
    """False for a site with one value, which it wrongly took for a limit.

    A site whose outcomes are all 1 takes them for events. The others may show a coding of 1 and 2.
    """
    if not any(sole := [margin.has_one_value for margin in margins]):
        return [True] * len(margins)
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


def lattice_of(margins: Sequence[Margin], known: Lattice, y: Array, censored: bool) -> Lattice:
    """The values that the outcome can take, from the sites' margins and the target's ``y``.

    The lowest or the highest outcome is a limit if it is piled up at some site, or if there are
    only two values. If some stays are ``censored``, a pile at the top is where follow-up ends.
    """
    step = known.step or unit_of(y, [margin.step for margin in margins])
    seen = Lattice(step).snapped(y)
    extremes = np.reshape([margin.extremes for margin in margins], (-1, 2))
    piled = np.reshape([margin.piled for margin in margins], (-1, 2)).astype(bool)
    values = np.unique(np.r_[seen, extremes[~np.isnan(extremes)]])
    nonnegative = all(margin.nonnegative for margin in margins) and bool((y >= 0).all())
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
    return Lattice.of(y, step, *limits)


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
    at_knots = Margin(knots, knots, lattice.step, lattice.low >= 0, extremes, reached)
    shares = _mixture(margins, knots, at_knots.before_jump)
    return replace(at_knots, shares=increasing(np.maximum.accumulate(shares), _MANY))


def _merged(knots: Array, exact: Array) -> Array:
    """Knots that differ by rounding error alone are one. The ``exact`` ones stay as they are."""
    close = partial(np.isclose, rtol=1e-9, atol=1e-12 * np.ptp(knots))
    free = knots[~np.any(close(knots[:, None], exact), axis=1)]
    return np.union1d(free[~close(free, np.r_[np.nan, free[:-1]][: len(free)])], exact)


def _mixture(margins: Sequence[Margin], y: Array, before_jump: Array | bool = False) -> Array:
    return np.mean([margin.below(y, before_jump) for margin in margins], axis=0)
