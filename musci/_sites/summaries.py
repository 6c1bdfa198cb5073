"""A site's answers to the default model, with whatever would describe a few patients withheld."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from musci._base import Array
from musci._data.rows import Rows
from musci._disclosure import MIN_CELL, safe_pairs, thin
from musci._learners.expansion import Expansion
from musci._model.columns import Spreads
from musci._model.knots import Margin, margin_of
from musci._model.summary import Parameters, summarise
from musci._nuisances.censoring import cut_short
from musci._patients import patient_weights, patients_in, rows_for
from musci._scores.lattice import Lattice
from musci._sites.messages import Declined, SpreadsReply, SummaryReply, SummaryRequest
from musci._sites.screening import columns_of, large_outcome, screened, with_curves

_ALIKE = Declined("too few of its outcomes differ from the rest")
_THIN = Declined("a few patients would dominate its summary")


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
    if np.isin(observed.y, observed.y[[observed.y.argmin(), observed.y.argmax()]]).all():
        plain = SummaryRequest(Expansion.plain(len(spreads.means)))
        first = summary_of(observed, plain, min_cell)
    return SpreadsReply(spreads, first if isinstance(first, SummaryReply) else None)


def summary_of(observed: Rows, request: SummaryRequest, min_cell: int) -> SummaryReply | Declined:
    """Withheld columns are blanked before anything is fitted, so nothing sent depends on them."""
    if (margin := own_margin(observed, min_cell)) is None:
        return _ALIKE
    (W, terms), expansion, groups = columns_of(observed), request.expansion, observed.groups
    W, usable = screened(W, min_cell, groups)
    B, cell = expansion(W), rows_for(min_cell, groups)
    usable = with_curves(B, usable, expansion, min_cell, groups)
    B[:, ~usable] = 0.0
    near = None if request.near is None else request.near * usable
    summary, weights = summarise(observed, B, expansion, margin, declared(observed), near)
    if not margin.spline.segments and thin(weights, B, usable & False, min_cell, groups):
        return _THIN
    safe = safe_pairs(W, terms, cell)[np.ix_(expansion.parents, expansion.parents)]

    def shown(values: Array) -> Array:
        return np.where(usable, values, np.nan)

    summary = replace(
        summary,
        means=shown(summary.means),
        centre=shown(summary.centre),
        cross_products=np.where(safe & np.outer(usable, usable), summary.cross_products, np.nan),
        estimates=Parameters(summary.estimates.h, shown(summary.estimates.slopes)),
        scores=Parameters(summary.scores.h, shown(summary.scores.slopes)),
        directions=shown(summary.directions.T).T,
    )
    patients = patients_in(observed.observed, groups)
    if observed.censored is None:
        return SummaryReply(summary, patients, None, None, False)
    finished, unfinished = (patients_in(r, groups) for r in (~observed.censored, observed.censored))
    top = large_outcome(observed.scale.recorded(observed.y), np.ones(1), min_cell, groups)
    if any(0 < count < min_cell for count in (patients - finished, unfinished)):
        return SummaryReply(summary, patients, None, top, None)
    return SummaryReply(summary, patients, finished, top, cut_short(observed, max(cell, MIN_CELL)))
