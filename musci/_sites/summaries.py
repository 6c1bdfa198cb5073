"""A site's answers to the default model, with whatever would describe a few patients withheld."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from musci._base import Array
from musci._censoring import ends_early
from musci._data.rows import Rows
from musci._disclosure import MIN_CELL, dominated, rows_for, safe_pairs, thin
from musci._model.codes import LevelSums, fit_codes
from musci._model.columns import Expansion, Spreads, narrow_columns
from musci._model.knots import Margin, margin_of
from musci._model.site_summary import Parameters, level_only, summarise
from musci._patients import patient_weights, patients_in
from musci._scores.lattice import Lattice
from musci._sites.messages import Declined, SpreadsReply, SummaryReply, SummaryRequest
from musci._sites.withholding import (
    apart_from_event,
    columns_of,
    common_codes,
    large_outcome,
    screened,
    tabulates,
    with_curves,
    without_small_cells,
)

ALIKE = Declined("too few of its outcomes differ from the rest")
_THIN = Declined("a few patients would dominate its summary")
_CROWDED = Declined("too few patients for so many terms")
_FENCE = 5.0  # in log odds, beyond those of one row: an ordinary site seldom has an outcome there
_NO_KNEE = 1e100


def declared(rows: Rows) -> Lattice:
    """What the outcome's type and ``bounds`` say of its values."""
    return Lattice(rows.scale.step, *rows.scale.limits)


def own_margin(observed: Rows, min_cell: int) -> Margin | None:
    y = observed.scale.recorded(observed.y)
    return margin_of(y, observed.censored, observed.groups, declared(observed), min_cell)


def column_spreads(rows: Rows, min_cell: int) -> Spreads:
    """Of the same columns as a summary, and each patient once: the two must differ by nobody."""
    W, usable = screened(columns_of(rows)[0], min_cell, rows.groups)
    return Spreads.of(W, patient_weights(rows.groups, len(W)), rows.structure, usable)


def spreads_of(observed: Rows, min_cell: int) -> SpreadsReply:
    spreads, first = column_spreads(observed, min_cell), None
    two = np.isin(observed.y, observed.y[[observed.y.argmin(), observed.y.argmax()]]).all()
    if two or _margin_of_few(observed, min_cell):
        untransformed = SummaryRequest(Expansion.plain(len(spreads.means)))
        first = summary_of(observed, untransformed, min_cell)
    if not isinstance(first, SummaryReply):
        return SpreadsReply(spreads, None)
    gone = np.isnan(first.summary.means)  # a file has one set of means for both
    deviations = np.where(gone, np.nan, spreads.deviations)
    return SpreadsReply(
        Spreads(first.summary.means, deviations, spreads.measurements & ~gone), first
    )


def with_codes(observed: Rows, min_cell: int) -> tuple[Rows, tuple[LevelSums, ...]]:
    """The rows with the offsets that their own codes give, and the sums that may leave."""
    if not observed.codes or observed.offsets is not None or _margin_of_few(observed, min_cell):
        return observed, ()
    W, usable = screened(columns_of(observed)[0], min_cell, observed.groups)
    if min_cell > 1 and (margin := own_margin(observed, min_cell)):
        usable = _describable(
            observed, W, W, usable, Expansion.plain(len(usable)), margin, min_cell
        )[0]
    effects, (offsets,) = fit_codes([replace(observed, X=W[:, usable])])
    by_term = []
    for at, term in enumerate(effects.terms):
        common = {*common_codes(observed, at, min_cell)}
        by_term.append(term.of_levels(np.array([level in common for level in term.levels], bool)))
    return replace(observed, offsets=offsets), tuple(by_term)


def summary_of(observed: Rows, request: SummaryRequest, min_cell: int) -> SummaryReply | Declined:
    """With fewer numbers than the values that it describes, which could otherwise be solved for."""
    for curves in (True, False):
        reply = _summary(observed, request, min_cell, curves)
        if isinstance(reply, Declined) or min_cell <= 1:
            return reply
        varying = (np.diag(reply.summary.cross_products) > 0)[request.expansion.degrees == 0].sum()
        if not varying or reply.summary.size < reply.patients * (1 + varying):
            return reply
    return _CROWDED


def _summary(
    observed: Rows, request: SummaryRequest, min_cell: int, curves: bool
) -> SummaryReply | Declined:
    """Withheld columns are blanked before anything is fitted, so nothing sent depends on them."""
    few = _margin_of_few(observed, min_cell)
    if (margin := few or own_margin(observed, min_cell)) is None:
        return ALIKE
    (W, terms), expansion, groups = columns_of(observed), request.expansion, observed.groups
    W, usable = screened(W, min_cell, groups)
    B, cell, rows, shared_margin = expansion(W), rows_for(min_cell, groups), observed, margin
    if few or min_cell <= 1:
        usable = with_curves(B, usable, expansion, min_cell, groups)
    else:
        usable, shared_margin = _describable(observed, W, B, usable, expansion, margin, min_cell)
        if margin.spline.segments:
            rows, logits = _pulled_in(observed, margin)
            if dominated(logits, min_cell, W[:, usable[: W.shape[1]]], groups):
                return _THIN
    usable = usable & (curves | (expansion.degrees == 0))
    B[:, ~usable] = 0.0
    if few:
        summary = level_only(B, margin)
    else:
        with np.errstate(invalid="ignore"):  # absurd slopes in a request leave no row any weight
            summary, weights = summarise(
                rows, B, expansion, shared_margin, declared(observed), request.near
            )
        if not margin.spline.segments and (
            np.isnan(weights).any() or thin(weights, B, usable, min_cell, groups)
        ):
            return _THIN
    safe = safe_pairs(W, terms, cell)[np.ix_(expansion.parents, expansion.parents)]

    def shown(values: Array) -> Array:
        return np.where(usable, values, np.nan)

    summary = replace(
        summary,
        margin=margin,
        means=shown(summary.means),
        centre=shown(summary.centre),
        cross_products=np.where(
            safe & np.outer(usable, usable), _mirrored(summary.cross_products), np.nan
        ),
        precision=_mirrored(summary.precision),
        multiples=_mirrored(summary.multiples),
        estimates=Parameters(summary.estimates.h, shown(summary.estimates.slopes)),
        scores=Parameters(summary.scores.h, shown(summary.scores.slopes)),
        directions=np.ascontiguousarray(shown(summary.directions.T)).T,
    )
    patients = patients_in(observed.observed, groups)
    if observed.censored is None:
        return SummaryReply(summary, patients, None, None, False)
    finished, unfinished = (patients_in(r, groups) for r in (~observed.censored, observed.censored))
    top = large_outcome(observed.scale.recorded(observed.y), np.ones(1), min_cell, groups)
    if any(0 < count < min_cell for count in (patients - finished, unfinished)):
        return SummaryReply(summary, patients, None, top, None)
    return SummaryReply(summary, patients, finished, top, ends_early(observed, max(cell, MIN_CELL)))


def _margin_of_few(observed: Rows, min_cell: int) -> Margin | None:
    """If all but a few outcomes are at a limit, a margin that is the same whichever few are not.

    It takes their count as half of ``min_cell``, the middle of the counts that are withheld.
    """
    y = observed.scale.recorded(observed.y)
    if observed.censored is not None or observed.groups is not None or len(y) < 2 * min_cell:
        return None
    usual = np.full(len(y), np.median(y))
    if not 0 < (y != usual).sum() < min_cell or y.min() < 0:
        return None
    if (margin := margin_of(usual, None, None, declared(observed), min_cell)) is None:
        return None
    top, share = bool(np.isnan(margin.extremes[0])), min_cell / 2 / len(y)
    if (y > usual if top else y < usual).any():  # then it is no limit
        return None
    return replace(margin, shares=np.array([share if top else 1 - share]))


def _mirrored(matrix: Array) -> Array:
    """As a file gives it back, so that not even rounding tells an exchange from one table."""
    return np.tril(matrix) + np.tril(matrix, -1).T


def _describable(
    rows: Rows,
    W: Array,
    B: Array,
    usable: Array,
    expansion: Expansion,
    margin: Margin,
    min_cell: int,
) -> tuple[Array, Margin]:
    """The columns of B that may be fitted, and the margin to fit them with.

    An outcome at or below the first knot is an event, if it has slopes to itself: when there is
    no other knot, or it is a mass. No category's count of events may be small.
    """
    groups, cell = rows.groups, rows_for(min_cell, rows.groups)
    event = Lattice(margin.step).snapped(rows.scale.recorded(rows.y)) <= margin.knots[0]
    if rows.censored is not None:
        event &= ~rows.censored
    if not margin.spline.segments:
        usable = apart_from_event(rows, W, usable, event, min_cell)
        usable = without_small_cells(W, columns_of(rows)[1], usable, cell)
    shown = with_curves(B, usable, expansion, min_cell, groups)
    if margin.spline.segments and not margin.has_mass:
        return shown, margin
    tabled = tabulates(W, usable, event, cell)[expansion.parents] & (expansion.degrees > 0)
    if not margin.spline.segments:
        return shown & ~tabled, margin
    narrow = narrow_columns(expansion, rows.structure)
    sloped = usable & narrow[: len(usable)]
    small = (apart_from_event(rows, W, sloped, event, min_cell) != sloped).any()
    return shown, replace(margin, plain=bool(small or (tabled & shown & narrow).any()))


def _pulled_in(rows: Rows, margin: Margin) -> tuple[Rows, Array]:
    """The rows with far outcomes brought to a fence, and each outcome's marginal log odds.

    The scores grow with an outcome's distance, so a wild one would show its patient's row.
    """
    y, reach = rows.scale.recorded(rows.y), _FENCE + np.log(patients_in(rows.observed, rows.groups))
    fences = margin.spline.inverse(margin.logits, np.array([-reach, reach]), _NO_KNEE)
    # Beyond a heap, an outcome counts only as beyond it.
    low, high = np.where(margin.heaps[[0, -1]], [-np.inf, np.inf], fences)
    near = np.clip(y, low, high)
    logits = margin.spline.at(margin.logits, near)
    ends = np.where(margin.heaps[[0, -1]], margin.logits[[0, -1]] + [-1, 1], [-reach, reach])
    pulled = replace(rows, y=np.where(near == y, rows.y, rows.scale.modelled(near)))
    return pulled, np.clip(logits, *ends)
