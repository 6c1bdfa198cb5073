"""What a site's summaries may describe, so that no small count can be solved from them."""

from __future__ import annotations

import math

import numpy as np

from musci._base import Array
from musci._data.rows import Rows
from musci._disclosure import dominated, rows_for, safe_columns, safe_pairs, window_quantiles
from musci._model.columns import DEGREE, Expansion
from musci._patients import among

# A measurement's sums, with its curves and their products, are this many equations for its counts.
_SOLVABLE = 3 + 3 * DEGREE
_SPANNED = 2 + DEGREE  # with no more values, the curves amount to a column for each value
_CATEGORY = 3  # the values of a factor's column, or of an interaction's, under the usual contrasts


def columns_of(rows: Rows) -> tuple[Array, Array]:
    """The design with any terms of ``balance`` after it, and the term of each column."""
    if rows.H is rows.X:
        return rows.X, rows.terms
    extra = rows.terms.max(initial=0) + 1 + np.arange(rows.H.shape[1])
    return np.hstack([rows.X, rows.H]), np.r_[rows.terms, extra]


def screened(W: Array, min_cell: int, groups: Array | None) -> tuple[Array, Array]:
    """The columns with their rare values merged, and which of them may be described."""
    usable = safe_columns(W, min_cell, groups)
    if min_cell <= 1:
        return W, usable
    merged, cell = W.copy(), rows_for(min_cell, groups)
    for at in np.flatnonzero(usable):
        merged[:, at] = _merged(W[:, at], cell)
    if (merged != W).any():
        usable &= (np.ptp(merged, axis=0) > 0) | (np.ptp(W, axis=0) == 0)
        usable[usable] = safe_columns(merged[:, usable], min_cell, groups)
    return merged, usable


def with_curves(
    B: Array, usable: Array, expansion: Expansion, min_cell: int, groups: Array | None
) -> Array:
    """The columns of B that may be described. A curve is given up before a straight line is."""
    offered = usable[expansion.parents]
    if min_cell <= 1:
        return offered
    straight = offered & (expansion.degrees == 0)
    tabled = _in_a_small_cell(B[:, : len(usable)], usable, rows_for(min_cell, groups))
    offered &= straight | ~tabled[expansion.parents]
    for degree in range(DEGREE, 0, -1):
        kept = offered & (expansion.degrees <= degree)
        kept[kept] = safe_columns(B[:, kept], min_cell, groups)
        if kept[straight].all():
            return kept
    return straight


def apart_from_event(rows: Rows, W: Array, usable: Array, event: Array, min_cell: int) -> Array:
    """Those of the ``usable`` columns whose table against ``event`` has no small cell.

    A logistic regression's estimates and scores give each category's count of events.
    """
    categories = np.array([len(np.unique(column)) <= _CATEGORY for column in W.T], dtype=bool)
    for term in rows.structure:
        categories[term.columns] |= term.contrasts is not None
    categories &= usable
    kept = categories.copy()
    for side in (event, ~event):
        if side.any():
            kept[kept] = safe_columns(W[side][:, kept], min_cell, among(rows.groups, side))
    return usable & (kept | ~categories)


def common_codes(rows: Rows, term: int, min_cell: int) -> list[str]:
    """The levels of one ``(1 | code)`` that may be named, each with its score and information.

    Those count a level's patients, and among them its events, finished stays or nonzero costs.
    """
    assert rows.codes is not None
    levels, places = rows.codes.levels[term], rows.codes.places[:, term].astype(np.int64)
    values, ties = np.unique(rows.y, return_counts=True)
    counted = [np.full(len(places), True), *([] if rows.censored is None else [~rows.censored])]
    counted += [rows.y != values[at] for at in (0, -1) if ties[at] >= min_cell or len(ties) == 2]
    counted += [rows.y == values[at] for at in np.flatnonzero(2 * ties > len(places))]
    patients = np.arange(len(places)) if rows.groups is None else rows.groups

    def few(kinds: Array, among: Array) -> Array:
        """For each of the ``kinds``, whether its rows ``among`` these give a small count."""
        size, pairs = kinds.max() + 1, kinds + (kinds.max() + 1) * patients
        by_outcome = [
            np.bincount(np.unique(pairs[among & part]) % size, minlength=size) for part in counted
        ]
        return np.max([(counts > 0) & (counts < min_cell) for counts in by_outcome], axis=0)

    sizes = np.bincount(places)
    shown = (sizes > 0) & ~few(places, counted[0])
    # A total less its named levels' would describe the rest: the site's, or that of a category
    # which holds whole levels, as a specialty holds its diagnoses.
    blocks = [rows.X[:, t.columns] for t in rows.structure] + [*rows.codes.places.T[..., None]]
    totals = [0 * places, *(np.unique(b, axis=0, return_inverse=True)[1].ravel() for b in blocks)]
    while min_cell > 1 and shown.any():
        named, exposed = shown[places], np.full(len(places), False)
        for kinds in totals:
            if len(np.unique((kinds * len(sizes) + places)[named])) == shown.sum():
                exposed |= named & few(kinds, ~named)[kinds]
        if not exposed.any():
            break
        shown[min(np.unique(places[exposed]), key=lambda at: (sizes[at], levels[at]))] = False
    return [levels[at] for at in np.flatnonzero(shown)]


def tabulates(W: Array, usable: Array, event: Array, cell: int) -> Array:
    """Which columns have curves that would count a small cell of their table against ``event``."""
    return _in_a_small_cell(np.column_stack([W, event]), np.r_[usable, True], cell)[:-1]


def without_small_cells(W: Array, terms: Array, usable: Array, cell: int) -> Array:
    """The ``usable`` columns, less the rarest of each cross-table that has a small cell.

    For logistic regression. Its weights follow from its estimates, so each weighted sum is an
    equation for the cells' counts, and to withhold a cross-product would not hide it.
    """
    usable = usable.copy()
    unusual = np.array([len(W) - np.unique(c, return_counts=True)[1].max() for c in W.T])
    while len(at := np.flatnonzero(usable & (unusual > 0))):
        unsafe = (~safe_pairs(W[:, at], terms[at], cell)).sum(axis=0) > 0
        if not unsafe.any():
            if not _solvable(W[:, at], terms[at], cell):
                break
            unsafe[:] = True
        usable[at[unsafe & (unusual[at] == unusual[at][unsafe].min())]] = False
    return usable


def _solvable(W: Array, terms: Array, cell: int) -> bool:
    """Whether the table of all the terms has a small cell, and no more cells than equations."""
    cells = math.prod(len(np.unique(W[:, terms == term], axis=0)) for term in np.unique(terms))
    if cells > (W.shape[1] + 1) * (W.shape[1] + 2):
        return False
    return bool(np.unique(W, axis=0, return_counts=True)[1].min() < cell)


def large_outcome(y: Array, levels: Array, min_cell: int, groups: Array | None) -> float:
    """The mean of the outcomes around these quantiles, unless that would show a few of them."""
    cell = rows_for(min_cell, groups)
    if dominated(y, min_cell, None, groups):
        levels = np.array([0.5])
    # The site's mean is sent too, and with it a window shows the rows that are left over.
    elif min_cell > 1 and len(y) < 2 * cell:
        return float(y.mean())
    return float(window_quantiles(y, levels, cell).mean())


def _merged(column: Array, cell: int) -> Array:
    """If there are few values, a rare one and its nearest neighbour give way to their median.

    Their mean would do less harm to a slope, but it would give the rare one's count.
    """
    values, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(values) > _SOLVABLE or counts.min() >= cell:
        return column
    while len(values) > 1 and counts.min() < cell:
        # Ward's criterion: the merger, of those that take in a rare value, that moves rows least.
        costs = np.diff(values) ** 2 / (1 / counts[:-1] + 1 / counts[1:])
        costs = np.where(np.minimum(counts[:-1], counts[1:]) < cell, costs / costs.max(), np.inf)
        codes = codes - (codes > costs.round(9).argmin())
        counts = np.bincount(codes)
        values = np.bincount(codes, column) / counts
    middles = np.cumsum(counts) - 1 - counts // 2
    return np.sort(column)[middles][codes]


def _in_a_small_cell(W: Array, usable: Array, cell: int) -> Array:
    """Which columns of few values have a small cell in their table against another such."""
    coded = {at: np.unique(W[:, at], return_inverse=True)[1] for at in np.flatnonzero(usable)}
    coded = {at: codes for at, codes in coded.items() if codes.max() < _SPANNED}
    in_small = np.full(len(usable), False)
    for at, values in coded.items():
        if values.max() > 1:
            tables = (np.bincount(values * _SPANNED + other) for other in coded.values())
            in_small[at] = any(counts[counts > 0].min() < cell for counts in tables)
    return in_small
